"""A live A/B test's statistics, as `allocator programs results` prints them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from allocator import units
from allocator.cli.messages import enum_text, lift_text, optional
from allocator.cli.output import print_line, print_table

if TYPE_CHECKING:
    from allocator.engine.metrics import Metric
    from allocator.engine.settings import Program


def print_results(test: Any, program: "Program") -> None:
    goals = program.ab_test.goals if program.ab_test else ()
    ratios = {goal.goal_id for goal in goals if goal.denominator}
    metrics = dict(zip((goal.goal_id for goal in goals), program.metrics, strict=False))
    headers = ("Goal", "Visitors", "Control", "Variant", "Lift", "Expected lift", "q-value")
    for arm in test.arms:
        rows = [
            [
                row.goal_id,
                *_figures(row, metrics.get(row.goal_id, program.metrics[0]), row.goal_id in ratios),
                "yes" if row.significant else "no",
            ]
            for row in test.comparisons
            if row.candidate_id == arm.candidate_id
        ]
        if rows:
            print_table((*headers, "Significant"), rows, f"{arm.candidate_id}: {_standing(arm)}")
    state = "over" if test.finished else "running"
    print_line(f"The test is {state}. A dash means not enough data, or none under its rule.")
    print_line("The expected lift is pulled towards 0, since tests tend to stop on a lucky day.")
    for remark in _remarks(test):
        print_line(remark)


def _figures(row: Any, metric: "Metric", is_ratio: bool) -> list[str]:
    show = units.estimate if is_ratio else metric.show
    means = (optional(row, field) for field in ("control_mean", "mean"))
    return [
        f"{units.count(row.control_observations)} / {units.count(row.observations)}",
        *(units.UNKNOWN if mean is None else show(mean) for mean in means),
        lift_text(row),
        units.lift(optional(row, "shrunk_lift")),
        units.p_value(optional(row, "q_value")),
    ]


def _remarks(test: Any) -> Iterator[str]:
    for row in test.comparisons:
        subject = f"{row.candidate_id}, {row.goal_id}"
        if row.HasField("difference_low") and not row.HasField("lift_low"):
            low, high = (
                units.estimate(end, signed=True)
                for end in (row.difference_low, row.difference_high)
            )
            yield f"{subject}: the difference is between {low} and {high}."
        if row.HasField("variance_removed"):
            removed = units.share(row.variance_removed)
            unused = row.HasField("p_value") and not row.variance_removed
            advice = " Check that routers send it, as a number." if unused else ""
            yield f"{subject}: the covariate removed {removed} of the variance.{advice}"
    for arm in test.arms:
        for goal in (each for each in arm.goals if each.share_cut):
            ends = (("at least", optional(goal, "floor")), ("at most", optional(goal, "cap")))
            limits = (f"{side} {units.estimate(end)}" for side, end in ends if end is not None)
            yield (
                f"{arm.candidate_id}, {goal.goal_id}: caps have cut off "
                f"{units.share(goal.share_cut)} of the value. An outcome now counts as "
                f"{' and '.join(limits)}."
            )


def _standing(arm: Any) -> str:
    parts = [enum_text(arm, "cause") or "running"]
    if arm.HasField("lead"):
        parts.append(f"lead {arm.lead:+,}")
    if arm.HasField("progress") and not arm.cause:
        parts.append(f"{units.share(arm.progress)} done")
    return ", ".join(parts)
