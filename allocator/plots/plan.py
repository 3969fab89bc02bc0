"""A plan's trade-off between candidates and visitors, and where a team's supply puts it."""

from matplotlib.figure import Figure

from allocator import units
from allocator.planning.plans import Plan
from allocator.plots.figure import BLUE, RED, count_axis, new_figure


def plot_plan(plan: Plan) -> Figure:
    forecast = plan.forecast
    assert forecast
    figure, (needs, yields) = new_figure(1, 2)
    points = forecast.trade_offs
    candidates = [point.candidates_per_discovery for point in points]
    visitors = [point.visitors_per_discovery for point in points]
    line = "the optimal policy, at each candidate cost"

    needs.plot(candidates, visitors, ".-", color=BLUE, label=line)
    own = plan.candidates_per_discovery, plan.visitors_per_discovery
    needs.plot(*own, "o", color=RED, markersize=8, label="this plan")
    needs.set(
        title="What one discovery takes",
        xlabel="candidates",
        ylabel=f"{plan.unit} observed",
        xscale="log",
        yscale="log",
    )
    count_axis(needs.xaxis)
    count_axis(needs.yaxis)

    costs = [point.candidate_cost for point in points]
    quarterly = forecast.discoveries_per_quarter
    yields.plot(costs, [point.discoveries_per_quarter for point in points], ".-", color=BLUE)
    # A stated cost can lie far outside the useful range, or be 0, which has no logarithm.
    if min(costs) <= plan.candidate_cost <= max(costs):
        yields.plot(plan.candidate_cost, quarterly, "o", color=RED, markersize=8)
    yields.axhline(quarterly, color=RED, linewidth=1, linestyle="--")
    yields.set(
        title=f"{units.estimate(quarterly)} a quarter, limited by {forecast.bottleneck}",
        xlabel=f"candidate cost, in {plan.unit}",
        ylabel="discoveries a quarter",
        xscale="log",
        ylim=(0, 1.1 * yields.get_ylim()[1]),
    )
    count_axis(yields.xaxis)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
