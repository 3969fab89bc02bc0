"""What an autopilot has earned, as `allocator programs gain` prints it."""

from typing import TYPE_CHECKING, Any

from allocator import units
from allocator.cli.candidate_names import CandidateNames
from allocator.cli.messages import Fields, enum_text, lift_text, optional, outcomes_text, time_text
from allocator.cli.output import command_line, print_fields, print_line, print_table

if TYPE_CHECKING:
    from allocator.engine.settings import Program

_FIRST_DEFAULT = "(first default)"
_CAUSES = {
    "proven": "it beat the champion",
    "approved": "an admin approved it",
    "undone": "an admin undid a promotion",
    "faded": "it beat the champion that had replaced it",
    "guardrail": "the champion harmed a guardrail",
}


def print_gain(gain: Any, program: "Program", names: CandidateNames) -> None:
    print_fields(_describe(gain, program, names))
    print()
    if gain.champions:
        reigns = (
            [
                time_text(each.start_time),
                _name(each.candidate_id, names),
                _CAUSES.get(enum_text(each, "cause"), ""),
            ]
            for each in gain.champions
        )
        print_table(("Since", "Champion", "Because"), reigns, "Changes of the default")
    if gain.traffic:
        headers = (
            "Showing",
            "Role",
            "Share",
            "Visitors",
            "Estimated lift",
            "Chance of being the best",
        )
        rows = (_standing(each, names) for each in gain.traffic)
        print_table(headers, rows, "Where new visitors go now")
        print_line("These estimates steer traffic. Only a test changes the default.")
    for each in gain.traffic:
        if enum_text(each, "role") == "awaiting_approval":
            print_line(f"{names.of(each.candidate_id)} has beaten the champion. To approve it:")
            print_line(command_line("candidates promote", program.program_id, each.candidate_id))


def _describe(gain: Any, program: "Program", names: CandidateNames) -> Fields:
    assert program.autopilot
    metric = program.metrics[0]
    if gain.HasField("lift"):
        yield "gain", f"{lift_text(gain)} over the first default, trials included"
        yield f"extra {metric.total_name}", _extra(gain)
    elif program.autopilot.holdout_share:
        yield "gain", "not enough data yet"
    else:
        yield "gain", "not measured, since there is no holdout"
    holdout = units.count(gain.holdout_visitors)
    yield "measured on", f"{units.count(gain.visitors, 'visitor')}, and {holdout} in the holdout"
    if gain.HasField("outcomes"):
        yield "outcomes", outcomes_text(gain.outcomes)
    if gain.HasField("test"):
        test = gain.test
        rivals = f"{_name(test.candidate_id, names)} against {_name(test.rival_id, names)}"
        yield (
            "open test",
            f"{rivals}: not proven yet, with a p-value of {units.p_value(test.p_value)}",
        )
        alpha = units.share(program.autopilot.alpha, exact=True)
        part = f"this test's part of the {alpha} alpha that all tests share"
        yield "it wins at", f"a p-value of {units.p_value(test.alpha)} or less, {part}"


def _extra(gain: Any) -> str:
    middle, low, high = (
        units.estimate(optional(gain, f"extra_conversions{end}"), signed=True)
        for end in ("", "_low", "_high")
    )
    return f"{middle} ({low} to {high})"


def _name(candidate_id: str, names: CandidateNames) -> str:
    return names.of(candidate_id) if candidate_id else _FIRST_DEFAULT


def _standing(standing: Any, names: CandidateNames) -> list[str]:
    role = enum_text(standing, "role")
    return [
        _name(standing.candidate_id, names),
        role.replace("_", " "),
        units.share(standing.share),
        units.count(standing.visitors),
        lift_text(standing) if standing.candidate_id else "",
        "" if role == "holdout" else units.chance(standing.chance_of_best),
    ]
