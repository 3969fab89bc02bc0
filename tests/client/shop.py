"""The program that the clients' tests call, and a way to run a router in a process of its own."""

import os
import subprocess
import sys

import pyarrow as pa

PATIENCE_SECONDS = 60
SHOWN = {"title": "Née 新", "sizes": [1, 2.5], "bold": True, "badge": None}
PROGRAM = {
    "program_id": "shop",
    "default_payload": {"title": "usual"},
    "ab_test": {
        "variants": [{"candidate_id": "new", "payload": SHOWN}],
        "goals": [{"goal_id": "purchase"}, {"goal_id": "spend", "numeric": True}],
        "fixed_horizon": {"visitors_per_arm": 1_000_000},
    },
}
LISTENING = [
    {"goal_id": "orders", "event": "order", "aggregation": "AGGREGATION_COUNT"},
    {"goal_id": "sales", "event": "order", "aggregation": "AGGREGATION_SUM"},
]


def create_listener(service, program_id="shop"):
    """A program that counts and sums the event "order"."""
    service.create(program_id, ab_test=PROGRAM["ab_test"] | {"goals": LISTENING})


def order_totals(service, program_id="shop"):
    """The orders that a program with the `LISTENING` goals has stored, and their sum."""
    reply = service.send("ExportAssignments", program_id=program_id)
    rows = pa.ipc.open_stream(reply.arrow_stream).read_all().to_pydict()
    return [sum(filter(None, rows[f"outcome_{goal['goal_id']}"])) for goal in LISTENING]


def counts(service, program_id="shop"):
    status = service.status(program_id)
    return status.visitors, status.outcomes


def router_environment(**variables):
    """A router has gRPC's usual support for forks, which the test process turns off."""
    inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    inherited.pop("GRPC_ENABLE_FORK_SUPPORT", None)
    return inherited | variables


def run_python(source, *arguments, status=0, **variables):
    """What the source, or the file at that path, prints."""
    program = ["-c", source] if isinstance(source, str) else [source]
    done = subprocess.run(
        [sys.executable, *program, *arguments],
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
        env=router_environment(**variables),
    )
    assert done.returncode == status, done.stderr
    return done.stdout
