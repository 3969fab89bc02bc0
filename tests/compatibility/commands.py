"""Runs every command that has `--json`, on small inputs, and lists the keys that each prints."""

import io
import json
import os
import random
from contextlib import chdir, closing, redirect_stdout
from importlib.metadata import entry_points
from unittest import mock

from tests.harness import SEARCH, Server

_COUNTS = "past.csv --successes clicks --trials views"
_SUPPLY = "--visitors-per-week 2000 --candidates-per-week 20"
WITHOUT_A_SERVER = [
    "demo",
    "plan search.json",
    f"plan search.json {_SUPPLY}",
    "thresholds search.json",
    f"fit-prior {_COUNTS} --family beta",
    f"fit-prior {_COUNTS} --components 2",
    "fit-prior visitors.csv --candidate group --value spend",
    f"simulate search.json {_COUNTS}",
    f"simulate search.json {_COUNTS} --in-flight 5 --discoveries 20",
    f"replay search.json {_COUNTS} --discoveries 20",
    f"compare {_COUNTS} --above 0.5 --horizon 50 --size 20",
    "analyze test.csv",
    "analyze totals.csv",
    "fit-mixing totals.csv",
    "design miller --lift 0.5",
    "design girshick --baseline 0.1 --lift 0.5",
    "design fixed --baseline 0.1 --lift 0.5",
]
WITH_A_SERVER = [
    "health",
    "programs create search.json",
    "candidates submit search --payload 1 --id first",
    "candidates submit search --payload 2 --id second",
    "candidates reprioritise search second 5",
    "assign search visitor",
    "report search visitor",
    "assign search other",
    "outcomes import search outcomes.csv --skip unknown",
    "candidates get search second",
    "candidates withdraw search first",
    "candidates list p",
    "candidates confirm p found",
    "candidates promote p found",
    "candidates demote p found",
    "decisions list p",
    "decisions list test",
    "decisions watch p --after 0 --limit 1",
    "programs get p",
    "programs get test",
    "programs list",
    "programs thresholds p",
    "programs results test",
    "programs fit-prior many",
    "programs update search --set search.alpha=0.1",
    "programs pause search",
    "programs resume search",
    "programs archive search --yes",
    "audit",
]
ON_THE_DATABASE = [
    "verify",
    "keys create ops --role team --program p",
    "keys list",
    "prune --retention-days 3000",
    "copy POSTGRES",
]


def run(*arguments):
    """Run the installed `allocator` command in this process, and return its output."""
    [script] = entry_points(group="console_scripts", name="allocator")
    with mock.patch("sys.argv", ["allocator", *arguments]), redirect_stdout(io.StringIO()) as out:
        try:
            script.load()()
        except SystemExit as stop:
            assert not stop.code, f"`allocator {' '.join(arguments)}` exited with {stop.code}"  # noqa: PT017
    return out.getvalue()


def _paths(value, path=""):
    """Each key's path and JSON type. Warnings come and go, so only their list is a promise."""
    if isinstance(value, dict):
        return {each for key in value for each in _paths(value[key], f"{path}.{key}")} | {path}
    if isinstance(value, list) and not path.endswith(".warnings"):
        return {each for item in value for each in _paths(item, f"{path}[]")} | {path}
    kind = {bool: "boolean", int: "number", float: "number", str: "string"}.get(type(value))
    return {path, f"{path}: {kind}"} if kind else {path}


def _write_inputs(folder):
    rng = random.Random(0)
    rates = [rng.betavariate(*rng.choice([(20, 60), (60, 20)])) for _ in range(100)]
    arms = [("control", 0.2), ("blue", 0.6)] * 200
    files = {
        "past.csv": ["clicks,views", *(f"{round(500 * rate)},500" for rate in rates)],
        "visitors.csv": ["group,spend"]
        + [f"g{index % 20},{rng.gauss(index % 20, 3):.2f}" for index in range(400)],
        "test.csv": ["visitor_id,variant,bought"]
        + [f"v{index},{arm},{int(rng.random() < p)}" for index, (arm, p) in enumerate(arms)],
        "totals.csv": ["test_id,time,count_c,count_t,mean_c,mean_t,variance_c,variance_t"]
        + [f"t{index},1,900,900,5,{rng.gauss(5, 0.3):.3f},1,1" for index in range(30)],
        "outcomes.csv": ["visitor_id,value", "other,1", "nobody,1"],
        "search.json": [json.dumps({"program_id": "search", "search": SEARCH})],
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n")


def _fill(server):
    server.create("p", ["found", "lost", "running", "queued"])
    server.play("v", [1, 1, 1, 1, 0, 1])
    server.create("many", [f"c{index}" for index in range(60)], {"fixed_sample": {"size": 20}})
    for index in range(40):
        visitor_ids = [f"{index}-{each}" for each in range(20)]
        server.assign_all(visitor_ids, "many")
        server.report_all({v: int(k <= index % 18) for k, v in enumerate(visitor_ids)}, "many")
    server.create("test", ab_test={"variants": [{"candidate_id": "b", "payload": "b"}]})
    shown = server.assign_all([f"v{index}" for index in range(400)], "test")
    values = {f"v{i}": int((i % 10 == 0) == each.control) for i, each in enumerate(shown)}
    server.report_all(values, "test")


def json_keys(folder, postgres_url):
    """Map each command line to the keys of its `--json`. The PostgreSQL database must be empty."""

    def keys(lines):
        found = {}
        for line in lines:
            document = json.loads(run(*line.replace("POSTGRES", postgres_url).split(), "--json"))
            found[line] = sorted(_paths(document) - {""})
        return found

    _write_inputs(folder)
    url = f"sqlite:///{folder / 'allocator.db'}"
    with chdir(folder):
        # A short demo has the same keys.
        with mock.patch.multiple("allocator.simulation.showcase", _WEEKS=1, _AUTOPILOT_VISITORS=1):
            found = keys(WITHOUT_A_SERVER)
        with (
            closing(Server(url, http_listen="off")) as server,
            mock.patch.dict(os.environ, ALLOCATOR_SERVER=server.address),
        ):
            _fill(server)
            found |= keys(WITH_A_SERVER)
        with mock.patch.dict(os.environ, ALLOCATOR_DATABASE=url):
            return found | keys(ON_THE_DATABASE)
