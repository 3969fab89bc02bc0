"""Real servers for tests, on a thread or in a process, and a terse way to call them."""

import json
import pkgutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import grpc
import httpx
import pytest
from google.protobuf import json_format, message_factory
from prometheus_client.parser import text_string_to_metric_families

import allocator.v1
from allocator.server import ServerSettings, background_server
from allocator.store import keys
from allocator.store.schema import open_database
from allocator.v1 import (
    decision_service_pb2_grpc,
    program_service_pb2_grpc,
    router_service_pb2,
    router_service_pb2_grpc,
)

SERVICES = {
    service: getattr(import_module(f"allocator.v1.{name}_grpc"), f"{service.name}Stub")
    for _, name, _ in pkgutil.iter_modules(allocator.v1.__path__)
    if name.endswith("_service_pb2")
    for service in import_module(f"allocator.v1.{name}").DESCRIPTOR.services_by_name.values()
}
METHODS = {method.name: method for service in SERVICES for method in service.methods}

# A candidate is rejected by a first 0, and discovered by four 1s in a row.
SEARCH = {
    "prior": {"beta": {"a": 1, "b": 1}},
    "target": {"above": 0.5},
    "horizon": 50,
    "candidate_cost": 0,
    "max_running": 1,
}


class Api:
    """`call` takes and gives proto JSON. `programs`, `router` and `log` are the plain stubs."""

    def __init__(self, address, key=None, credentials=None):
        self.address = address
        self.metadata = [("authorization", f"Bearer {key}")] if key else []
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.max_reconnect_backoff_ms", 200)]
        self.channel = (
            grpc.secure_channel(address, credentials, options)
            if credentials
            else grpc.insecure_channel(address, options)
        )
        self.programs = program_service_pb2_grpc.ProgramServiceStub(self.channel)
        self.router = router_service_pb2_grpc.RouterServiceStub(self.channel)
        self.log = decision_service_pb2_grpc.DecisionServiceStub(self.channel)
        self._stubs = {service: stub(self.channel) for service, stub in SERVICES.items()}

    def close(self):
        self.channel.close()

    def send(self, name, **fields):
        """The reply as a message, or a stream of them."""
        stub = self._stubs[METHODS[name].containing_service]
        request = message_factory.GetMessageClass(METHODS[name].input_type)()
        json_format.ParseDict(fields, request)
        return getattr(stub, name)(request, metadata=self.metadata, timeout=60)

    def call(self, name, **fields):
        return json_format.MessageToDict(
            self.send(name, **fields),
            preserving_proto_field_name=True,
            always_print_fields_with_no_presence=True,
        )

    def create(self, program_id="p", candidates=(), search=None, **program):
        """A search with `SEARCH`'s settings unless told otherwise, or another kind of program."""
        usual = {"program_id": program_id, "default_payload": "default", "outcome_window": "3600s"}
        program = usual | program
        if not program.keys() & {"ab_test", "autopilot"}:
            program["search"] = SEARCH | (search or {})
        created = self.call("CreateProgram", program=program)
        if candidates:
            self.submit(candidates, program_id)
        return created

    def submit(self, candidate_ids, program_id="p"):
        candidates = [{"candidate_id": each, "payload": {"text": each}} for each in candidate_ids]
        return self.call("SubmitCandidates", program_id=program_id, candidates=candidates)

    def assign(self, visitor_id, program_id="p"):
        return self.call("Assign", program_id=program_id, visitor_id=visitor_id)["assignment"]

    def assign_all(self, visitor_ids, program_id="p"):
        """Messages, not dicts: there may be thousands."""
        request = router_service_pb2.BatchAssignRequest(
            program_id=program_id, visitor_ids=visitor_ids
        )
        return self.router.BatchAssign(request, metadata=self.metadata, timeout=60).assignments

    def report(self, visitor_id, value, program_id="p", **outcome):
        outcome |= {"visitor_id": visitor_id, "value": value}
        reply = self.call("ReportOutcome", program_id=program_id, outcome=outcome)
        return reply["result"].removeprefix("OUTCOME_RESULT_")

    def report_all(self, values, program_id="p", goal_id=""):
        """`values` maps visitor ids to outcomes."""
        outcomes = [{"visitor_id": v, "value": x, "goal_id": goal_id} for v, x in values.items()]
        request = router_service_pb2.BatchReportOutcomesRequest(
            program_id=program_id, outcomes=outcomes
        )
        reply = self.router.BatchReportOutcomes(request, metadata=self.metadata, timeout=60)
        name = router_service_pb2.OutcomeResult.Name
        return [name(result).removeprefix("OUTCOME_RESULT_") for result in reply.results]

    def play(self, prefix, values, program_id="p"):
        """One visitor after another, each reported before the next."""
        for index, value in enumerate(values):
            self.assign(f"{prefix}{index}", program_id)
            self.report(f"{prefix}{index}", value, program_id)

    def decisions(self, program_id="p", **filters):
        found, token = [], ""
        while True:
            fields = {"program_id": program_id, "page_size": 1000, "page_token": token} | filters
            page = self.call("ListDecisions", **fields)
            found += page["decisions"]
            if not (token := page["next_page_token"]):
                return found

    def status(self, program_id="p"):
        return self.send("GetProgram", program_id=program_id).status

    def warnings(self, program_id="p"):
        """Each warning's message, by its kind."""
        found = self.call("GetProgram", program_id=program_id)["status"]["warnings"]
        return {each["kind"].removeprefix("WARNING_KIND_"): each["message"] for each in found}


class Clock:
    def __init__(self):
        self.now_ms = 1_800_000_000_000

    def __call__(self):
        return self.now_ms


class Server(Api):
    """A server on a thread. Its clock stands still until `advance` moves it."""

    def __init__(self, database_url, clock=None, **settings):
        self.database_url = database_url
        self.clock = clock or Clock()
        self._settings = {"http_listen": "127.0.0.1:0", "grace_seconds": 0} | settings
        self._stack = ExitStack()
        self.address = "127.0.0.1:0"
        self.start()

    def start(self):
        """After `stop`, it takes the same gRPC port again."""
        settings = ServerSettings(listen=self.address, database=self.database_url, **self._settings)
        running = self._stack.enter_context(background_server(settings, self.clock))
        self.http_url, self.maintain = running.http_url, running.maintain
        super().__init__(running.address)
        self._stack.callback(self.channel.close)

    def stop(self):
        self._stack.close()

    close = stop

    def restart(self):
        self.stop()
        self.start()

    def advance(self, seconds):
        self.clock.now_ms += round(seconds * 1000)
        self.maintain()

    def create_key(self, name, role, programs=(), rate=None):
        """The secret. From then on, the server requires keys."""
        with closing(open_database(self.database_url)) as database, database.write() as connection:
            secret = keys.create(connection, name, keys.Role(role), programs, self.clock(), rate)
        self.maintain()
        return secret


class ServerProcess(Api):
    """`allocator serve` in a process of its own, on the real clock."""

    def __init__(self, database_url, *arguments, **popen):
        self._folder = TemporaryDirectory()
        self._log_file = Path(self._folder.name) / "log"
        command = [sys.executable, "-m", "allocator", "serve", "--database", database_url]
        command += ["--listen", "127.0.0.1:0", "--http-listen", "127.0.0.1:0", *map(str, arguments)]
        with self._log_file.open("w") as log:
            self.process = subprocess.Popen(command, stderr=log, **popen)
        try:
            serving = eventually(self._serving, seconds=60)
        except BaseException:
            self.process.kill()
            raise
        self.http_url = serving["http"]
        super().__init__(serving["grpc"])

    @property
    def logs(self):
        return self._log_file.read_text()

    def _serving(self):
        assert self.process.poll() is None, self.logs
        lines = self.logs.splitlines(keepends=True)
        return next((json.loads(x) for x in lines if '"serving"' in x and x.endswith("\n")), None)

    def stop(self, number=signal.SIGTERM):
        """The exit status."""
        self.process.send_signal(number)
        return self.process.wait(30)

    def close(self):
        super().close()
        self.stop(signal.SIGKILL)
        self._folder.cleanup()


def metric(server, name, **labels):
    """A series' value, or None if there is no such series. It sends the server's `key`, if any."""
    headers = {"x-api-key": getattr(server, "key", "")}
    text = httpx.get(f"{server.http_url}/metrics", headers=headers, trust_env=False).text
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    return next((s.value for s in samples if (s.name, s.labels) == (name, labels)), None)


def eventually(condition, seconds=20):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


@contextmanager
def refused(code, *words):
    """The call must fail with this status code, and a message that holds these words."""
    with pytest.raises(grpc.RpcError) as caught:
        yield caught
    assert caught.value.code().name == code, caught.value.details()
    for word in words:
        assert word in caught.value.details()
