"""A live A/B test's statistics, as `allocator programs results` prints them."""

from typing import TYPE_CHECKING, Any

from allocator import units
from allocator.cli.messages import enum_text, optional
from allocator.cli.output import print_line, print_table

if TYPE_CHECKING:
    from allocator.engine.metrics import Metric
    from allocator.engine.settings import Program


def print_results(test: Any, program: "Program") -> None:
    goal_ids = [goal.goal_id for goal in program.ab_test.goals] if program.ab_test else []
    metrics = dict(zip(goal_ids, program.metrics, strict=False))
    standings = {arm.candidate_id: _standing(arm) for arm in test.arms}
    rows = (
        [
            row.candidate_id,
            row.goal_id,
            *_figures(row, metrics.get(row.goal_id, program.metrics[0])),
            "yes" if row.significant else "no",
            standings.pop(row.candidate_id, ""),
        ]
        for row in test.comparisons
    )
    figures = ("Observations", "Control", "Mean", "Lift", "Difference", "q-value")
    print_table(("Variant", "Goal", *figures, "Significant", "Variant is"), rows)
    state = "over" if test.finished else "running"
    print_line(f"The test is {state}. A dash means not enough data, or none under its rule.")


def _figures(row: Any, metric: "Metric") -> list[str]:
    means = (optional(row, field) for field in ("control_mean", "mean"))
    low, high = (
        units.estimate(metric.difference_scale * end, signed=True)
        for end in (row.difference_low, row.difference_high)
    )
    difference = f"{low} to {high} {metric.difference_unit}".rstrip()
    return [
        units.count(row.observations),
        *(units.UNKNOWN if mean is None else metric.show(mean) for mean in means),
        units.lift(optional(row, "lift")),
        difference if row.HasField("difference_low") else units.UNKNOWN,
        units.p_value(optional(row, "q_value")),
    ]


def _standing(arm: Any) -> str:
    parts = [enum_text(arm, "cause") or "running"]
    if arm.HasField("lead"):
        parts.append(f"lead {arm.lead:+,}")
    if arm.HasField("progress") and not arm.cause:
        parts.append(f"{units.share(arm.progress)} done")
    return ", ".join(parts)
