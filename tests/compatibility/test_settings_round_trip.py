"""Every field of a program's settings is stored, and comes back as it was sent."""

from google.protobuf import json_format

from allocator.v1.program_pb2 import Program

# No value below is its field's default, since a field that was dropped would then pass.
CONDITIONS = [
    {"one_of": ["x"], "negate": True},
    {"starts_with": ["x"]},
    {"at_least": 1, "at_most": 2},
    {"version_at_least": "1.2", "version_below": "2"},
    {"is_true": True},
    {"present": True},
    {"crawler": False},
]
METRIC = {
    "event": "buy",
    "aggregation": "AGGREGATION_SUM",
    "cap": 90,
    "floor": -5,
    "cap_percentile": 99,
}
SHARED = {
    "description": "Every setting",
    "outcome_window": "90.500s",
    "default_payload": {"title": "Today", "sizes": [1.5, None, True]},
    "payload_schema": {"not": {"const": "broken"}},
    "traffic_share": 0.75,
    "new_visitors_only": True,
    "exclusion_group": "home",
    "preview_url": "https://shop.example/",
    "audience": {
        "excluded_visitor_ids": ["sha256:" + "0" * 64],
        "rules": [{"conditions": [{"attribute": "a"} | each for each in CONDITIONS]}],
    },
}
SEARCH = {
    "prior": {"beta": {"a": 2, "b": 3}},
    "target": {"above": 0.45},
    "alpha": 0.1,
    "horizon": 60,
    "candidate_cost": 2.5,
    "max_running": 7,
    "supply": {"candidates_per_week": 12, "visitors_per_week": 3400},
    "silence_value": 1,
    "max_confirmation_share": 0.3,
}
COMPONENTS = [{"weight": 0.25, "a": 2, "b": 5}, {"weight": 0.75, "a": 6, "b": 4}]
FORECAST = {"delay": "2.500s", "delay_p90": "40s", "conversion_rate": 0.05}
SEARCHES = [
    {"optimal": {}},
    {"supply": {"candidates_once": 9, "visitors_per_week": 3400} | FORECAST},
    {"heuristic": {"lookahead": 30, "beta": 0.05}, "target": {"below": 0.35}},
    {"fixed_sample": {"size": 40}, "prior": {"beta_mixture": {"components": COMPONENTS}}},
    {"early_stopping": {"size": 45}, "prior": {"rate": {"typical": 0.4, "spread": 0.2}}},
    {
        "bayesian_sequential": {"beta": 0.12},
        "prior": {"normal": {"mean": 0.2, "sd": 1.5, "observation_sd": 2}},
    },
    {
        "msprt": {"mixing_sd": 0.7},
        "prior": {"lift": {"typical": 0.02, "spread": 0.5, "observation_sd": 2}},
        "target": {"lift": 0.1},
        "baseline": 3,
        "lower_is_better": True,
    },
    {"metric": METRIC, "prior": None, "target": {"lift": 0.1}, "silence_value": None},
]
AB_TEST = {
    "variants": [{"candidate_id": "b", "payload": {"title": "Tomorrow"}, "weight": 2}],
    "control_weight": 2,
    "goals": [{"goal_id": "bought"}],
    "alpha": 0.1,
}
GOAL = {
    "goal_id": "wait",
    "numeric": True,
    "lower_is_better": True,
    "guardrail": True,
    "cap": 30,
    "silence_value": 4,
    "mixing_sd": 0.5,
}
AB_TESTS = [
    {"msprt": {"correction": "CORRECTION_BONFERRONI", "max_visitors": 9000}, "goals": [GOAL]},
    {"miller": {"lift": 0.5, "power": 0.7, "two_sided": True, "baseline": 0.6}},
    {
        "goals": [
            {"goal_id": "spend", "denominator": "orders"} | METRIC,
            {"goal_id": "orders", "covariate": "before"},
        ]
    },
    {"girshick": {"baseline": 0.2, "lift": 0.5, "power": 0.7}},
    {"fixed_horizon": {"visitors_per_arm": 250}},
    {
        "fixed_horizon": {"baseline": 5, "lift": 0.2, "power": 0.7, "observation_sd": 3},
        "goals": [{"goal_id": "spend", "numeric": True}],
    },
]
KINDS = [{"search": SEARCH | each} for each in SEARCHES]
KINDS += [{"ab_test": AB_TEST | each} for each in AB_TESTS]
AUTOPILOT = {
    "expected_visitors": 90_000,
    "holdout_share": 0.1,
    "metric": METRIC,
    "lower_is_better": True,
    "alpha": 0.1,
    "require_approval": True,
    "pinned": True,
    "max_unproven_share": 0.4,
    "guardrails": [{"goal_id": "refunds", "metric": METRIC, "lower_is_better": True}],
}
KINDS.append({"autopilot": AUTOPILOT})
PROGRAMS = [
    json_format.ParseDict({"program_id": f"p{index}"} | SHARED | kind, Program())
    for index, kind in enumerate(KINDS)
]
OUTPUT_ONLY = {"state", "create_time", "status"}


def is_ours(field):
    return field.message_type and field.message_type.file.package == "allocator.v1"


def declared(fields, prefix=""):
    """The path of every field that can be set, however deep."""
    for field in fields:
        yield prefix + field.name
        if is_ours(field):
            yield from declared(field.message_type.fields, f"{prefix}{field.name}.")


def stated(message, prefix=""):
    """Map the path of every field that is set to its values. A message only has to be there."""
    found = {}
    for field, value in message.ListFields():
        path = prefix + field.name
        found[path] = [True if is_ours(field) else value]
        if is_ours(field):
            for part in value if hasattr(value, "extend") else [value]:
                for inner, values in stated(part, f"{path}.").items():
                    found.setdefault(inner, []).extend(values)
    return found


def test_the_programs_here_set_every_field():
    settings = [field for field in Program.DESCRIPTOR.fields if field.name not in OUTPUT_ONLY]
    covered = {path for program in PROGRAMS for path in stated(program)}
    assert sorted(set(declared(settings)) - covered) == [], "set these in one of PROGRAMS"


def test_every_field_survives_a_restart(api):
    for program in PROGRAMS:
        api.send("CreateProgram", program=json_format.MessageToDict(program))
    api.restart()
    for program in PROGRAMS:
        sent, kept = stated(program), stated(api.send("GetProgram", program_id=program.program_id))
        assert {path: kept.get(path) for path in sent} == sent
