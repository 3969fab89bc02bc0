"""Every method answers, or refuses by name, whatever kind of program it is asked about."""

import grpc
import pytest

from tests.harness import METHODS

SPEND = {"event": "purchase", "aggregation": "AGGREGATION_SUM"}
KINDS = {
    "search": {},
    "lift search": {"search": {"prior": None, "target": {"lift": 0.1}, "max_running": 2}},
    "autopilot": {"autopilot": {}},
    "autopilot on spend": {"autopilot": {"metric": SPEND}},
    "A/B test": {"ab_test": {"variants": [{"candidate_id": each} for each in "ab"]}},
}
# These two would leave the others little to work on.
LAST = ["WithdrawCandidate", "ArchiveProgram"]


def failures(server):
    """The methods that failed inside the server, for a request about the candidate "a"."""
    given = {"program_id": "p", "candidate_id": "a", "visitor_id": "v0"}
    for name in [*sorted(METHODS.keys() - {*LAST, "WatchDecisions"}), *LAST]:
        fields = {k: v for k, v in given.items() if k in METHODS[name].input_type.fields_by_name}
        try:
            server.send(name, **fields)
        except grpc.RpcError as error:
            if error.code().name in ("INTERNAL", "UNKNOWN", "UNAVAILABLE"):
                yield name


@pytest.mark.parametrize("visitors", [0, 200])
@pytest.mark.parametrize("kind", KINDS)
def test_no_method_fails_inside_the_server(server, kind, visitors):
    server.create(candidates=[] if "ab_test" in KINDS[kind] else ["a", "b"], **KINDS[kind])
    if visitors:
        server.assign_all([f"v{n}" for n in range(visitors)])
        server.report_all({f"v{n}": 1 for n in range(0, visitors, 3)})
        server.advance(3601)
    assert list(failures(server)) == []
    assert list(failures(server)) == [], "once it has been archived"


def test_an_unset_window_is_a_day_in_an_autopilot_and_else_an_hour(server):
    windows = {}
    for name in ("search", "autopilot", "A/B test"):
        created = server.create(name.replace("/", "")[:2], outcome_window=None, **KINDS[name])
        windows[name] = created["outcome_window"]
    assert windows == {"search": "3600s", "autopilot": "86400s", "A/B test": "3600s"}
