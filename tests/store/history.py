"""Fills a server with one of everything that a database can hold."""

import random

WINDOW_SECONDS = 3600
_NORMAL = {"normal": {"mean": 0, "sd": 1, "observation_sd": 1}}
_MIXTURE = [{"weight": 0.7, "a": 2, "b": 5}, {"weight": 0.3, "a": 6, "b": 3}]
_NUMERIC_LIFT = {"lift": {"spread": 0.5, "observation_sd": 1}}
SEARCHES = {
    "rate": {},
    "below": {"target": {"below": 0.5}, "heuristic": {"lookahead": 20}},
    "mixture": {"prior": {"beta_mixture": {"components": _MIXTURE}}},
    "mean": {"prior": _NORMAL, "target": {"above": 0.5}},
    "lift": {"prior": {"lift": {"spread": 1}}, "target": {"lift": 0}},
    "mean-lift": {"prior": _NUMERIC_LIFT, "target": {"lift": 0.1}, "baseline": 1},
}
_GOALS = [{"goal_id": "bought"}, {"goal_id": "spend", "numeric": True, "cap": 3}]
AB_TESTS = {
    "msprt": {"goals": _GOALS},
    "miller": {"miller": {"lift": 1}},
    "girshick": {"girshick": {"baseline": 0.4, "lift": 0.8}},
    "fixed": {"fixed_horizon": {"visitors_per_arm": 60}},
}
PROGRAMS = [*SEARCHES, *AB_TESTS]
_QUALITIES = {"good": 0.95, "poor": 0.05, "fair": 0.4}


def visit(api, program_id, visitor_ids, rng, reported=0.9):
    """Candidates do as their names say, and the control is fair."""
    numeric = program_id.startswith("mean")
    values = {}
    for visitor_id, shown in zip(visitor_ids, api.assign_all(visitor_ids, program_id), strict=True):
        if shown.assignment_id and rng.random() < reported:
            quality = _QUALITIES["fair" if shown.control else shown.candidate_id[:4]]
            mean = 4 * quality - 1
            values[visitor_id] = rng.gauss(mean, 1) if numeric else int(rng.random() < quality)
    api.report_all(values, program_id)
    if program_id == "msprt":
        api.report_all({each: rng.expovariate(1) for each in values}, program_id, "spend")


def fill(server):
    rng = random.Random(1)
    names = [f"{quality}{index}" for index in range(12) for quality in _QUALITIES]
    for program_id, search in SEARCHES.items():
        server.create(program_id, names, search | {"max_running": 3})
    for program_id, test in AB_TESTS.items():
        variants = [{"candidate_id": name, "payload": name} for name in (*names[:3], "fair-spare")]
        server.create(program_id, ab_test=test | {"variants": variants})

    def play(round_number, visitors, reported=0.9):
        for program_id in PROGRAMS:
            count = visitors * (5 if program_id == "msprt" else 3 if program_id in AB_TESTS else 1)
            visitor_ids = [f"{round_number}-{index}" for index in range(count)]
            visit(server, program_id, visitor_ids, rng, reported)

    for round_number in range(4):
        play(round_number, 40)
        if not round_number:
            for program_id in AB_TESTS:
                server.call("WithdrawCandidate", program_id=program_id, candidate_id="fair-spare")
            server.call("WithdrawCandidate", program_id="rate", candidate_id=names[-1])
        server.advance(WINDOW_SECONDS)

    found = server.decisions("rate", verdict="VERDICT_DISCOVERED")
    first, second = (each["candidate_id"] for each in found[:2])
    server.call("ConfirmCandidate", program_id="rate", candidate_id=first, traffic_share=1)
    visit(server, "rate", [f"fresh{index}" for index in range(300)], rng, reported=1)
    server.call("PromoteCandidate", program_id="rate", candidate_id=first)
    server.call("ConfirmCandidate", program_id="rate", candidate_id=second)
    server.call("UpdateProgram", program={"program_id": "lift", "search": {"alpha": 0.1}})
    # These visitors have been seen before, and half of them are left waiting.
    play(0, 20, reported=0.5)
    running = server.call("ListCandidates", program_id="mean", state="CANDIDATE_STATE_RUNNING")
    name = running["candidates"][0]["candidate_id"]
    server.call("WithdrawCandidate", program_id="mean", candidate_id=name)


def snapshot(api):
    """All that the API tells of the history."""
    told = {}
    for program_id in PROGRAMS:
        program = api.call("GetProgram", program_id=program_id)
        status = program.pop("status")
        told[program_id] = {
            "program": program,
            "counts": [status[name] for name in ("visitors", "outcomes", "unresolved_visitors")],
            "candidates": api.call("ListCandidates", program_id=program_id)["candidates"],
            "decisions": api.decisions(program_id),
        }
    return told
