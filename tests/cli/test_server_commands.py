"""The commands that talk to a server, against a real one."""

import csv
import io
import json
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import grpc
import pytest
from grpc_health.v1.health import HealthServicer
from grpc_health.v1.health_pb2 import HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import add_HealthServicer_to_server

from allocator import limits
from allocator.cli.remote import Remote
from allocator.errors import Unavailable
from tests.certificates import write_certificates
from tests.harness import Server

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples" / "programs"
SEARCH = """
program_id = "titles"
default_payload = { title = "Usual" }
[search]
prior.beta = { a = 2, b = 8 }
target.above = 0.3
horizon = 200
candidate_cost = 20
max_running = 1
"""


@pytest.fixture
def search(ok, write):
    ok("programs", "create", write("titles.toml", SEARCH))


@pytest.fixture
def decided(search, ok, service, write):
    """The log: "=bad" is rejected, "good" is discovered, and "spare" is withdrawn."""
    rows = "id,title\n=bad,Dull\ngood,[bold]Bright\nspare,Spare\n"
    ok("candidates", "submit", "titles", write("titles.csv", rows))
    for value in (0, 1):
        visit(service, "titles", [f"{value}-{n}" for n in range(40)], lambda _, value=value: value)
    ok("candidates", "withdraw", "titles", "spare")


def visit(service, program_id, visitors, value_of):
    got = service.send("BatchAssign", program_id=program_id, visitor_ids=visitors).assignments
    outcomes = [{"assignment_id": a.assignment_id, "value": value_of(a)} for a in got]
    service.send("BatchReportOutcomes", program_id=program_id, outcomes=outcomes)


def test_a_programs_life(search, ok, refused):
    assert "titles search active" in ok("programs", "list")
    assert "target above 30%, alpha 5%, horizon 200" in ok("programs", "get", "titles")
    assert "state paused" in ok("programs", "pause", "titles")
    assert "reason paused" in ok("assign", "titles", "ada")
    assert "state active" in ok("programs", "resume", "titles")
    assert "state archived" in ok("programs", "archive", "titles", "--yes")
    assert ok("programs", "list") == "No programs."
    assert len(ok("programs", "list", "--archived", "--json")["programs"]) == 1
    actions = [event["action"] for event in ok("audit", "titles", "--json")["events"]]
    assert actions == [f"{verb}_program" for verb in ("create", "pause", "resume", "archive")]
    assert "anonymous create_program titles" in ok("audit", "--limit", 1)
    assert "nope" in refused("programs", "get", "nope")


def test_update(search, ok, refused, write):
    update = "programs", "update", "titles"
    changes = "--set", "search.alpha=0.01", "--set", "outcome_window=2h", "--set", "description=Hi"
    got = ok(*update, *changes, "--unset", "search.max_running", "--json")
    assert (got["outcome_window"], got["description"]) == ("7200s", "Hi")
    assert (got["search"]["alpha"], got["search"]["horizon"]) == (0.01, 200)
    assert got["search"].get("max_running") != 1
    assert ok(*update, write("titles.toml", SEARCH), "--json")["search"]["alpha"] == 0.05
    restored = ok(*update, write("saved.json", json.dumps(got)), "--json")
    assert restored["search"] == got["search"]

    assert "did you mean 'search.alpha'" in refused(*update, "--set", "search.alhpa=0.1")
    assert "did you mean 'search.horizon'" in refused(*update, "--unset", "search.horizn")
    assert "search.alpha" in refused(*update, "--set", "search.alpha=7")
    assert ok(*update, "--set", "traffic_share=50%", "--json")["traffic_share"] == 0.5
    assert "not a number" in refused(*update, "--set", "traffic_share=NaN")
    assert "make it a string" in refused(*update, "--set", f"default_payload={2**64 + 1}")
    assert "a JSON object" in refused(*update, "--set", "search=5")
    assert "no setting 'state'" in refused(*update, "--set", "state=2")
    assert "FIELD=VALUE" in refused(*update, "--set", "alpha")
    assert "changed twice" in refused(*update, "--set", "search.alpha=0.1", "--unset", "search")
    assert "not 'other'" in refused("programs", "update", "other", write("titles.toml", SEARCH))


def test_a_servers_thresholds_are_those_of_its_file(search, cli, ok, write):
    def table(*arguments):
        header, *rows = csv.reader(io.StringIO(cli(*arguments).stdout))
        return header, [list(map(float, row)) for row in rows]

    header, rows = table("programs", "thresholds", "titles")
    assert (header, rows) == table("thresholds", write("titles.toml", SEARCH))
    assert len(rows) == len(ok("programs", "thresholds", "titles", "--json")["accept_at"]) == 200


def test_the_queue(search, ok, refused, write):
    submit = "candidates", "submit", "titles"
    file = write("ideas.csv", "ID;title;Priority\r\n007;Café;0\r\nb;Tea;5\r\n", "utf-16")
    reply = ok(*submit, file, "--owner", "ada", "--json")
    assert reply == {"queued": 2, "duplicates": 0, "warnings": []}
    assert ok(*submit, file, "--json") == {"queued": 0, "duplicates": 2, "warnings": []}
    assert "candidate c queued 1" in ok(
        *submit, "--id", "c", "--payload", '{"title": "\\u001b[2J"}'
    )

    def queue():
        listed = ok("candidates", "list", "titles", "--state", "queued", "--json")["candidates"]
        return [each["candidate_id"] for each in listed]

    assert queue() == ["b", "007", "c"]
    assert "place 3" in ok("candidates", "reprioritise", "titles", "b", -1)
    assert 'payload {"title": "Café"} owner ada' in ok("candidates", "get", "titles", "007")
    assert "\x1b" not in ok("candidates", "list", "titles")

    assert "007" in refused(*submit, write("clash.csv", "id,title\nnew,New\n007,Other\n"))
    assert "row 3" in refused(*submit, write("hole.csv", "id,title\nnew,New\n,Other\n"))
    assert "--payload" in refused(*submit, "--payload", '{"title": ')
    assert "either a file" in refused(*submit)
    assert queue() == ["007", "c", "b"]


def test_payloads_are_printed_as_submitted_whatever_the_encoding(search, cli, ok, monkeypatch):
    ok("candidates", "submit", "titles", "--id", "a", "--payload", '{"n": 2, "t": "新"}')
    assert '"n": 2,' in cli("candidates", "get", "titles", "a", "--json").stdout.replace("\n", ",")
    with monkeypatch.context() as patch, io.TextIOWrapper(io.BytesIO(), "ascii") as terminal:
        patch.setattr("sys.stdout", terminal)
        ok("candidates", "list", "titles")
        assert rb'"t": "\u65b0"' in terminal.buffer.getvalue()


def test_listings_run_over_pages(search, ok, write):
    count = limits.PAGE_SIZE + 5
    file = write("many.csv", "id,title\n" + "".join(f"c{n},T{n}\n" for n in range(count)))
    ok("candidates", "submit", "titles", file)
    listed = ok("candidates", "list", "titles", "--json")["candidates"]
    assert [each["candidate_id"] for each in listed] == [f"c{n}" for n in range(count)]
    table = ok("candidates", "list", "titles")
    assert table.startswith("Candidate State")
    assert table.endswith('c1004 queued, place 1,005 {"title": "T1004"}')
    assert len(ok("candidates", "list", "titles", "--limit", 3, "--json")["candidates"]) == 3


def test_assign_and_report(search, ok, refused):
    ok("candidates", "submit", "titles", "--id", "a", "--payload", "Plain text")
    assignment = ok("assign", "titles", "007", "--json")["assignment"]
    assert (assignment["candidate_id"], assignment["payload"]) == ("a", {"title": "Plain text"})
    assert ok("report", "titles", "007") == "result recorded"
    assert ok("report", "titles", "--assignment", assignment["assignment_id"]) == "result duplicate"
    assert "conflict" in refused("report", "titles", "007", "--value", 0)
    assert "takes 0 or 1" in refused("report", "titles", "007", "--value", 2)
    assert "unknown assignment" in refused("report", "titles", "7")
    assert "observations 1, with a total of 1" in ok("candidates", "get", "titles", "a")
    for command in (("assign", "titles"), ("candidates", "get", "titles")):
        assert "not valid Unicode" in refused(*command, "caf\udce9")


def test_decisions(decided, cli, ok, refused):
    def listed(*filters):
        decisions = ok("decisions", "list", "titles", *filters, "--json")["decisions"]
        return [each["candidate_id"] for each in decisions]

    assert listed() == listed("--since", "2001-01-01") == ["=bad", "good", "spare"]
    assert listed("--verdict", "discovered") == listed("--candidate", "good") == ["good"]
    assert listed("--newest-first", "--limit", 1) == ["spare"]
    assert listed("--until", "2001-01-01T09:30+01:00") == listed("--until", "9000d") == []
    assert "discovered Discovered after" in ok("decisions", "list", "titles")
    assert "good: " in ok("decisions", "watch", "titles", "--after", 1, "--limit", 1)
    assert "--since is 'soon'" in refused("decisions", "list", "titles", "--since", "soon")

    bad, good, spare = csv.DictReader(
        io.StringIO(cli("decisions", "list", "titles", "--csv").stdout)
    )
    assert (bad["candidate_id"], bad["verdict"], spare["posterior_mean"]) == (
        "'=bad",
        "rejected",
        "",
    )
    n = int(good["observations"])
    assert float(good["posterior_mean"]) == pytest.approx((2 + n) / (10 + n))


def test_a_watch_resumes_after_a_restart_without_a_gap(decided, cli, ok, service, monkeypatch):
    ok("candidates", "submit", "titles", "--id", "last", "--payload", "Last")
    stream = Remote.stream

    def restart():
        service.restart()
        service.send("WithdrawCandidate", program_id="titles", candidate_id="last")

    restarting = threading.Thread(target=restart)

    def restart_after_the_third(*arguments, **fields):
        for decision in stream(*arguments, **fields):
            yield decision
            if decision.sequence == 3:
                restarting.start()

    monkeypatch.setattr(Remote, "stream", restart_after_the_third)
    done = cli("decisions", "watch", "titles", "--after", 1, "--limit", 3, "--json")
    restarting.join()
    lines = [json.loads(line) for line in done.stdout.splitlines() if '"sequence"' in line]
    assert [each["candidate_id"] for each in lines] == ["good", "spare", "last"]


def test_confirm_promote_and_demote(decided, ok, refused, service):
    assert "being confirmed" in ok("candidates", "confirm", "titles", "good", "--alpha", "5%")
    visit(service, "titles", [f"fresh{n}" for n in range(400)], lambda each: int(not each.control))
    assert "discovered, confirmed" in ok("candidates", "list", "titles")
    assert "The test is over" in ok("programs", "results", "titles", "good")
    assert "promoted good" in ok("candidates", "promote", "titles", "good")
    assert "[bold]Bright" in ok("assign", "titles", "newcomer")
    assert 'default payload {"title": "Usual"}' in ok("candidates", "demote", "titles", "good")
    assert "=bad" in refused("candidates", "promote", "titles", "=bad")


def test_fit_prior_changes_the_program_only_when_told(search, ok, service, write):
    ids = "id,title\n" + "".join(f"c{n},T{n}\n" for n in range(40))
    ok("candidates", "submit", "titles", write("many.csv", ids))
    draws = random.Random(1)
    for n in range(40):
        visitors, rate = [f"{n}-{each}" for each in range(100)], 0.1 if n % 3 else 0.6
        visit(service, "titles", visitors, lambda _, rate=rate: int(draws.random() < rate))
    fit = ok("programs", "fit-prior", "titles", "--json")
    assert ok("programs", "get", "titles", "--json")["search"]["prior"] == {
        "beta": {"a": 2, "b": 8}
    }
    ok("programs", "fit-prior", "titles", "--apply")
    assert ok("programs", "get", "titles", "--json")["search"]["prior"] == fit["prior"]


class TestOutcomeImport:
    @pytest.fixture(autouse=True)
    def _visitors(self, ok, service, monkeypatch):
        assert "goals purchase, spend, refund" in ok(
            "programs", "create", EXAMPLES / "checkout.toml"
        )
        service.send("BatchAssign", program_id="checkout", visitor_ids=list("abcde"))
        monkeypatch.setattr(limits, "BATCH_ITEMS", 2)

    @pytest.fixture
    def stored(self, service):
        return lambda: service.send("GetProgram", program_id="checkout").status.outcomes

    @pytest.fixture
    def importing(self, write):
        header = "visitor_id,goal,value\n"
        return lambda rows: ("outcomes", "import", "checkout", write("out.csv", header + rows))

    def test_a_file_is_stored_once(self, ok, importing, stored):
        command = importing("a,purchase,yes\na,spend,19.50\nb,,1\nb,purchase,1\n")
        assert ok(*command, "--dry-run") == "rows 4 would be recorded 3 duplicate 1"
        assert stored() == 0
        assert ok(*command) == "rows 4 recorded 3 duplicate 1"
        assert (ok(*command, "--json")["duplicate"], stored()) == (4, 3)
        assert "place-order: running" in ok("programs", "results", "checkout")

    @pytest.mark.parametrize(
        ("row", "cause"),
        [
            ("d,purchase,2", "row 5: value is 2.0, but a binary metric takes 0 or 1"),
            ("d,sale,1", "row 5: goal_id is 'sale'"),
            ("z,purchase,1", "row 5: the program has no such assignment"),
            ("a,,0", "row 5: row 2 gives this visitor another value"),
            ("d,spend,lots", "row 5"),
        ],
    )
    def test_one_bad_row_in_the_last_batch_stores_nothing(
        self, refused, importing, stored, row, cause
    ):
        assert cause in refused(*importing(f"a,purchase,1\nb,purchase,1\nc,purchase,1\n{row}\n"))
        assert stored() == 0

    def test_a_long_list_of_faults_is_cut_short(self, refused, importing):
        message = refused(*importing("".join(f"z{n},,1\na,,{n + 2}\n" for n in range(25))))
        assert "38, 40 and 5 more: the program has no such assignment" in message
        assert "and 6 more problems; --json lists them all" in message

    def test_rows_are_skipped_only_when_told(self, ok, refused, importing, stored, service):
        service.advance(2 * 86_400)
        ok("assign", "checkout", "f")
        command = importing("a,purchase,1\nf,purchase,1\nz,purchase,1\n")
        assert "--skip unknown --skip late" in refused(*command)
        report = ok(*command, "--skip", "unknown", "--skip", "late", "--json")
        assert ([each["row"] for each in report["problems"]], stored()) == ([2, 4], 1)

    def test_an_interrupted_import_is_completed_by_running_it_again(
        self, ok, refused, importing, stored, monkeypatch
    ):
        command, call = importing("a,,1\nb,,1\nc,,1\n"), Remote.call

        def lose_the_second_batch(server, method, **fields):
            if fields.get("validate_only") is False and stored():
                raise Unavailable("the server went away")
            return call(server, method, **fields)

        with monkeypatch.context() as patch:
            patch.setattr(Remote, "call", lose_the_second_batch)
            assert "at least 2 of 3 rows stored" in refused(*command, status=1)
        assert (ok(*command), stored()) == ("rows 3 recorded 1 duplicate 2", 3)


def test_health_needs_no_key_and_the_rest_do(ok, refused, service, monkeypatch):
    router, admin = service.create_key("router", "router"), service.create_key("admin", "admin")
    assert ok("health") == "status serving"
    assert "ALLOCATOR_API_KEY" in refused("programs", "list")
    monkeypatch.setenv("ALLOCATOR_API_KEY", router)
    assert router not in refused("audit")
    monkeypatch.setenv("ALLOCATOR_API_KEY", admin)
    assert ok("programs", "list") == "No programs."


def test_health_fails_for_a_server_that_answers_but_is_not_ready(cli):
    unready, mock = HealthServicer(), grpc.server(ThreadPoolExecutor(1))
    unready.set("", HealthCheckResponse.NOT_SERVING)
    add_HealthServicer_to_server(unready, mock)
    port = mock.add_insecure_port("127.0.0.1:0")
    mock.start()
    done = cli("health", "--server", f"127.0.0.1:{port}")
    mock.stop(0).wait()
    assert (done.returncode, done.stdout.split()) == (1, ["status", "not_serving"])


def test_mutual_tls(ok, refused, service, tmp_path):
    settings, ca, key = write_certificates(tmp_path), tmp_path / "ca.pem", tmp_path / "client.key"
    identity = "--client-cert", tmp_path / "client.pem", "--client-key", key
    service.stop()
    with closing(Server(service.database_url, tls_client_ca=ca, **settings)) as secure:
        health = "health", "--server", secure.address
        assert ok(*health, "--tls-ca", ca, *identity, "--json") == {"status": "SERVING"}
        assert "over TLS" in refused(*health, "--tls-ca", ca, status=1)
        assert "without TLS" in refused(*health, status=1)
        assert "as a PEM CA" in refused(*health, "--tls-ca", key)


def test_a_server_that_is_down_exits_1(refused, service):
    service.stop()
    for command in (("health",), ("programs", "list"), ("decisions", "watch", "titles")):
        assert f"the server at {service.address} is unavailable" in refused(*command, status=1)
    assert "`allocator serve`" in refused("health", status=1)
    for address in (f"http://{service.address}", *service.address.split(":")):
        assert "HOST:PORT" in refused("health", "--server", address)


def test_a_numeric_import_needs_its_values_named(server, cli, tmp_path):
    prior = {"normal": {"mean": 0, "sd": 1, "observation_sd": 1}}
    server.create(candidates=["a"], search={"prior": prior})
    server.assign("v")
    (tmp_path / "sales.csv").write_text("visitor_id,takings\nv,12.5\n")
    command = "outcomes", "import", "p", tmp_path / "sales.csv", "--server", server.address
    refusal = cli(*command)
    assert (refusal.returncode, "numeric" in refusal.stderr) == (2, True)
    assert cli(*command, "--value", "takings").returncode == 0
    assert server.report("v", 12.5) == "DUPLICATE"
