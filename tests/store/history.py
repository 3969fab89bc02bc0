"""Fills a server with one of everything that a database can hold, and stops mid-flight."""

import random
from unittest import mock

WINDOW_SECONDS = 3600
_NORMAL = {"normal": {"mean": 0, "sd": 1, "observation_sd": 1}}
_MIXTURE = [{"weight": 0.7, "a": 2, "b": 5}, {"weight": 0.3, "a": 6, "b": 3}]
_LIFT = {"prior": {"lift": {"spread": 1}}, "target": {"lift": 0}}
_NUMERIC_LIFT = {"lift": {"spread": 0.5, "observation_sd": 1}}
_SUPPLY = {"candidates_per_week": 50, "visitors_per_week": 1000}
# A program whose id starts with "mean" has a numeric metric.
SEARCHES = {
    "rate": {"optimal": {}},
    "below": {"target": {"below": 0.5}, "heuristic": {"lookahead": 20}},
    "mixture": {"prior": {"beta_mixture": {"components": _MIXTURE}}},
    "mean": {"prior": _NORMAL, "target": {"above": 0.5}},
    "lift": _LIFT,
    "mean-lift": {"prior": _NUMERIC_LIFT, "target": {"lift": 0.1}, "baseline": 1},
    "mean-below": {"prior": _NORMAL, "target": {"below": 0}, "early_stopping": {"size": 12}},
    "mean-normal-lift": {"prior": _NORMAL, "target": {"lift": 0.1}, "baseline": 1},
    "beta-lift": {"target": {"lift": 0.1}, "baseline": 0.4, "bayesian_sequential": {}},
    "fixed-sample": {"fixed_sample": {"size": 12}},
    "sequential": {"msprt": {}},
    "chosen": {
        "prior": {"rate": {"typical": 0.45, "spread": 0.25}},
        "horizon": None,
        "candidate_cost": None,
        "supply": _SUPPLY,
    },
    "silent": {},
    "paused": {},
    "archived": {},
}
_BOUGHT = {"goal_id": "bought", "mixing_sd": 0.3}
_SPEND = {"goal_id": "spend", "numeric": True, "cap": 3}
_REFUND = {"goal_id": "refund", "lower_is_better": True, "guardrail": True}
AB_TESTS = {
    "msprt": {"goals": [_BOUGHT, _SPEND], "msprt": {"max_visitors": 5000}},
    "miller": {"miller": {"lift": 1}},
    "girshick": {"girshick": {"baseline": 0.4, "lift": 0.06}},
    "fixed": {"fixed_horizon": {"visitors_per_arm": 100}},
    "guarded": {"goals": [_BOUGHT, _REFUND]},
    "mean-test": {"goals": [{"goal_id": "minutes", "numeric": True}]},
    "finished": {"fixed_horizon": {"visitors_per_arm": 20}},
}
PROGRAMS = [*SEARCHES, *AB_TESTS]
ENDED = {"archived", "finished"}
_QUALITIES = {"good": 0.95, "poor": 0.05, "fair": 0.4}


def seeded_secrets():
    """While this is entered, programs' salts and keys' secrets are the same in every run."""
    return mock.patch("secrets.token_bytes", random.Random(0).randbytes)


def report(api, program_id, outcomes):
    """Send one batch for each goal, and return the results."""
    results = []
    for goal_id in sorted({each["goal_id"] for each in outcomes}):
        values = {x["visitor_id"]: x["value"] for x in outcomes if x["goal_id"] == goal_id}
        results += api.report_all(values, program_id, goal_id)
    return results


def visit(api, program_id, visitor_ids, rng, reported=1):
    """Assign the visitors, report a share of their outcomes, and return all of the outcomes.

    Candidates do as their names say, and the control is fair. The routers of the program "silent"
    report conversions only, and in "guarded" the fair variant causes refunds.
    """
    outcomes = []
    for visitor_id, shown in zip(visitor_ids, api.assign_all(visitor_ids, program_id), strict=True):
        if not shown.assignment_id:
            continue
        quality = _QUALITIES["fair" if shown.control else shown.candidate_id[:4]]
        numeric = program_id.startswith("mean")
        values = {"": rng.gauss(4 * quality - 1, 1) if numeric else int(rng.random() < quality)}
        if program_id == "msprt":
            values["spend"] = rng.expovariate(1)
        if program_id == "guarded":
            harmful = not shown.control and shown.candidate_id.startswith("fair")
            values["refund"] = int(rng.random() < (0.6 if harmful else 0.1))
        outcomes += [
            {"visitor_id": visitor_id, "goal_id": goal_id, "value": round(value, 3)}
            for goal_id, value in values.items()
            if value or program_id != "silent"
        ]
    report(api, program_id, [each for each in outcomes if rng.random() < reported])
    return outcomes


def fill(server):
    """Return each program's latest outcomes, of which only about half have been reported."""
    rng = random.Random(1)
    names = [f"{quality}{index}" for index in range(12) for quality in _QUALITIES]
    for program_id, search in SEARCHES.items():
        server.create(program_id, names, search | {"max_running": 3})
    for program_id, test in AB_TESTS.items():
        variants = [{"candidate_id": name, "payload": name} for name in (*names[:3], "fair-spare")]
        server.create(program_id, ab_test=test | {"variants": variants})

    def act(action, program_id, candidate_id, **fields):
        server.call(
            f"{action}Candidate", program_id=program_id, candidate_id=candidate_id, **fields
        )

    def play(round_number, in_searches, in_tests, reported):
        outcomes = {}
        for program_id in PROGRAMS:
            count = in_tests if program_id in AB_TESTS else in_searches
            visitor_ids = [f"{round_number}-{index}" for index in range(count)]
            outcomes[program_id] = visit(server, program_id, visitor_ids, rng, reported)
        return outcomes

    def discoveries(program_id):
        found = server.decisions(program_id, verdict="VERDICT_DISCOVERED")
        return [each["candidate_id"] for each in found]

    for round_number in range(4):
        play(round_number, 40, 40, reported=0.9)
        if not round_number:
            for program_id in AB_TESTS:
                act("Withdraw", program_id, "fair-spare")
            act("Withdraw", "rate", names[-1])
        server.advance(WINDOW_SECONDS)

    first, second, *_ = discoveries("rate")
    act("Confirm", "rate", first, traffic_share=1)
    visit(server, "rate", [f"fresh{index}" for index in range(300)], rng)
    act("Promote", "rate", first)
    act("Confirm", "rate", second, max_visitors=20)
    server.call("UpdateProgram", program={"program_id": "lift", "search": {"alpha": 0.1}})
    # The first of these visitors have been seen before.
    outcomes = play(0, 90, 500, reported=0.5)

    running = server.call("ListCandidates", program_id="mean", state="CANDIDATE_STATE_RUNNING")
    act("Withdraw", "mean", running["candidates"][0]["candidate_id"])
    assert server.status("lift").running
    act("Promote", "lift", discoveries("lift")[0])
    server.call("PauseProgram", program_id="paused")
    server.call("ArchiveProgram", program_id="archived")
    return outcomes


def snapshot(api, program_ids=PROGRAMS):
    """All that the API tells of the history, apart from advice and wording."""
    told = {}
    for program_id in program_ids:
        program = api.call("GetProgram", program_id=program_id)
        status = program.pop("status")
        counted = ("visitors", "outcomes", "unresolved_visitors", "promoted_candidate_id")
        decisions = api.decisions(program_id)
        for decision in decisions:
            del decision["summary"]
        events = api.call("ListAuditEvents", program_id=program_id)["events"]
        if "search" in program:
            rule = api.call("GetThresholds", program_id=program_id, policy_number=1, page_size=50)
            del rule["next_page_token"]
        else:
            rule = api.call("GetAbTestResults", program_id=program_id)
        told[program_id] = {
            "program": program,
            "status": {name: status[name] for name in counted},
            "rule": rule,
            "candidates": api.call("ListCandidates", program_id=program_id)["candidates"],
            "decisions": decisions,
            "audit": [each for each in events if each["actor"] == "anonymous"],
        }
    return told


def finish(server, api, outcomes):
    """Ask again what the latest visitors see, deliver their outcomes, and end their windows.

    Nobody new is enrolled, so what comes of it does not depend on how a release steers traffic.
    Only the program "silent" leaves anything to silence, and its conversions never stop.
    """
    api.call("ResumeProgram", program_id="paused")
    answers = {}
    for program_id, latest in outcomes.items():
        visitor_ids = list(dict.fromkeys(each["visitor_id"] for each in latest))
        shown = api.call("BatchAssign", program_id=program_id, visitor_ids=visitor_ids)
        results = report(api, program_id, latest)
        answers[program_id] = {"assignments": shown["assignments"], "results": results}
    server.advance(WINDOW_SECONDS)
    return answers
