import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from allocator.errors import InvalidInput
from allocator.stats.ab.fixed_horizon import design_fixed_horizon, z_interval, z_p_value
from allocator.stats.ab.girshick import design_girshick, evaluate_girshick
from allocator.stats.ab.looks import Moments, two_sample_look
from allocator.stats.ab.miller import design_miller, evaluate_miller
from benchmarks.ab_papers import FIXED_SIZES, MILLER, SIMULATED_PAIRS


def walk(steps, upper, lower, up, down):
    """Step a walk's whole distribution: the chance of each barrier, and the mean length."""
    alive = np.zeros(upper + lower + 1)
    alive[lower] = 1
    top = bottom = length = 0.0
    for _ in range(steps):
        length += alive.sum()
        alive = np.convolve(alive, [down, 1 - up - down, up], "same")
        top, bottom = top + alive[-1], bottom + alive[0]
        alive[0] = alive[-1] = 0
    return top, bottom, length


@pytest.mark.parametrize(("alpha", "power", "lift", "most", "lead", "mean", "doubled"), MILLER)
def test_millers_tables(alpha, power, lift, most, lead, mean, doubled):
    design = design_miller(lift, alpha=alpha, power=power)
    assert (design.max_conversions, design.lead) == (most, lead)
    assert round(design.expected_conversions_if_better) == mean
    assert round(evaluate_miller(most, lead, 2 * lift)[2]) == doubled
    assert design.alpha < alpha
    assert design.power > power


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(("most", "lead", "lift"), [(170, 26, 0.5), (101, 4, 0), (60, 3, -0.3)])
def test_millers_rates_equal_a_stepped_walk(most, lead, lift, two_sided):
    up = (1 + lift) / (2 + lift)
    expected = walk(most, lead, lead if two_sided else most + 1, up, 1 - up)
    assert evaluate_miller(most, lead, lift, two_sided=two_sided) == pytest.approx(expected)


@pytest.mark.parametrize("alpha", [0.3, 0.1, 0.05, 0.001])
@pytest.mark.parametrize("power", [0.5, 0.8, 0.95])
def test_millers_design_is_the_least_of_a_grid_search(alpha, power):
    for lift in (0.4, 0.7, 1, 2, 5, 50):
        design = design_miller(lift, alpha=alpha, power=power)
        steps = np.arange(1, design.max_conversions + 1)
        leads = np.arange(1, design.lead + 10)[:, None]
        size, reach = (
            (leads / steps * stats.binom.pmf((steps + leads) / 2, steps, up)).cumsum(axis=1)
            for up in (0.5, (1 + lift) / (2 + lift))
        )
        least = np.argwhere(((size < alpha) & (reach > power)).T)[0] + 1
        assert tuple(least) == (design.max_conversions, design.lead)


def test_two_sided_miller_spends_alpha_on_both_sides():
    design = design_miller(0.2, two_sided=True)
    wins, losses, _ = walk(design.max_conversions, design.lead, design.lead, 0.5, 0.5)
    assert 0.045 < wins + losses == pytest.approx(design.alpha)
    assert design.alpha < 0.05
    assert design.winner(-design.lead, 100) == -1
    assert design_miller(0.2).winner(-500, 500) is None


def test_bondarenkos_table():
    lifts = np.arange(2, 15) / 10
    sizes = [design_fixed_horizon(0.1, lift).visitors_per_arm for lift in lifts]
    # The third size is a quarter of the first, 882.999, which the paper prints as 884.
    assert sizes == [*FIXED_SIZES[:2], 883, *FIXED_SIZES[3:]]
    # The paper's alpha of 0.05 and beta of 0.2, in this library's terms.
    designs = [design_girshick(0.1, lift, alpha=0.2, power=0.95) for lift in lifts]
    pairs = [design.expected_pairs_if_better for design in designs]
    assert [round(pairs[row], 1) for row in (0, 1, 3, 8, 12)] == [349.0, 176.9, 69.4, 18.1, 12.9]
    assert pairs == pytest.approx(SIMULATED_PAIRS, rel=0.1)


@pytest.mark.parametrize(("control", "variant"), [(0.1, 0.15), (0.3, 0.2), (0.4, 0.4)])
def test_girshicks_rates_equal_a_stepped_walk(control, variant):
    wins, _, pairs = walk(3000, 6, 4, variant * (1 - control), control * (1 - variant))
    assert evaluate_girshick(6, 4, control, variant) == pytest.approx((wins, pairs))


def test_girshick_with_a_falling_rate_mirrors_a_rising_one():
    falling, rising = design_girshick(0.9, -0.02 / 0.9), design_girshick(0.1, 0.2)
    assert vars(falling) == pytest.approx(vars(rising))
    assert evaluate_girshick(10**6, 10**6, 0.9, 0.1) == pytest.approx((0, 10**6 / 0.8))


def test_z_test_equals_the_chi_squared_test():
    look = two_sample_look(Moments.of([1] * 50 + [0] * 450), Moments.of([1] * 75 + [0] * 425))
    expected = stats.chi2_contingency([[50, 450], [75, 425]], correction=False).pvalue
    assert z_p_value(look) == pytest.approx(expected)
    assert z_interval(look, expected) == pytest.approx((0, 0.1))


def test_fixed_design_states_the_power_that_it_has():
    design = design_fixed_horizon(0.1, 0.5, imbalance=3)
    rng, size = np.random.default_rng(0), design.visitors_per_arm
    rejected = 0
    for _ in range(3000):
        rates = [(n, rng.binomial(n, p) / n) for n, p in ((3 * size, 0.1), (size, 0.15))]
        look = two_sample_look(*(Moments.from_summary(n, p, p * (1 - p)) for n, p in rates))
        rejected += z_p_value(look) <= 0.05
    assert rejected / 3000 == pytest.approx(design.power, abs=0.04)
    assert design_fixed_horizon(50, 0.02, observation_sd=10).visitors_per_arm == 1570


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design_miller(math.nan), "lift must be"),
        (lambda: design_miller(1e-9), "raise the lift"),
        (lambda: design_miller(0.1, alpha=0), "alpha must be"),
        (lambda: design_miller(0.1, power=1), "power must be"),
        (lambda: design_girshick(0.6, 1), "lift must be between -1 and 0.66"),
        (lambda: design_girshick(0.1, 0), "too near 0"),
        (lambda: design_fixed_horizon(0.1, 1e-200), "raise it"),
        (lambda: design_fixed_horizon(0, 0.1, observation_sd=1), "baseline x lift"),
        (lambda: design_fixed_horizon(20, 0.1), "baseline must be between 0 and 1"),
    ],
)
def test_impossible_designs_are_refused(call, message):
    with pytest.raises(InvalidInput, match=message):
        call()


def follow(winner, chance_up):
    """The chance of each verdict and the mean length, when a walk is stopped by `winner`."""
    going, verdicts, length, steps = {0: 1.0}, Counter(), 0.0, 0
    while sum(going.values()) > 1e-12:
        length, steps, moved = length + sum(going.values()), steps + 1, Counter()
        for lead, chance in going.items():
            moved[lead + 1] += chance * chance_up
            moved[lead - 1] += chance * (1 - chance_up)
        going = {lead: chance for lead, chance in moved.items() if winner(lead, steps) is None}
        for lead in moved.keys() - going.keys():
            verdicts[winner(lead, steps)] += moved[lead]
    return verdicts, length


@pytest.mark.parametrize("two_sided", [False, True])
def test_millers_rule_has_the_error_rates_that_its_design_states(two_sided):
    design = design_miller(1, two_sided=two_sided)
    equal, length = follow(design.winner, 1 / 2)
    assert equal[1] + equal[-1] == pytest.approx(design.alpha)
    assert length == pytest.approx(design.expected_conversions_if_equal)
    assert follow(design.winner, 2 / 3)[0][1] == pytest.approx(design.power)


def test_girshicks_rule_has_the_error_rates_that_its_design_states():
    design = design_girshick(0.2, 0.5)
    # The lead moves only when exactly one visitor of a pair converts.
    up = 0.3 * 0.8 / (0.3 * 0.8 + 0.7 * 0.2)
    for chance_up, expected in ((up, design.power), (1 - up, design.alpha)):
        verdicts, _ = follow(lambda lead, _: design.winner(lead), chance_up)
        assert verdicts[1] == pytest.approx(expected)
