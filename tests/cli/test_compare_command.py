import csv
import json

import numpy as np
import pytest
from scipy import stats

RATES = np.random.default_rng(0).beta(12, 36, 60).round(4)


@pytest.fixture
def write(tmp_path):
    def write(rates):
        path = tmp_path / "past.csv"
        path.write_text("".join(f"{line}\n" for line in ["rate", *rates]))
        return path, "--rate", "rate"

    return write


def compared(cli, *arguments):
    done = cli("compare", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(("side", "target"), [("above", 0.3), ("below", 0.24)])
def test_a_fixed_test_matches_the_binomial_distribution(cli, write, side, target):
    found = compared(cli, *write(RATES), f"--{side}", target, "--size", 300)
    prior, totals = found["prior"]["beta"], np.arange(301)
    assert stats.beta(prior["a"], prior["b"]).std() == pytest.approx(RATES.std())
    posterior = stats.beta(prior["a"] + totals, prior["b"] + 300 - totals)
    accepted = (posterior.cdf(target) if side == "above" else posterior.sf(target)) < 0.05
    chances = stats.binom.pmf(totals[accepted, None], 300, RATES).sum(axis=0)
    misses = (target > RATES) if side == "above" else (target < RATES)

    results = {each["policy"]: each for each in found["results"]}
    fixed = results["fixed_sample"]
    assert fixed["visitors_per_discovery"] == pytest.approx(300 / chances.mean())
    assert fixed["false_discovery_proportion"] == pytest.approx(chances @ misses / chances.sum())
    assert fixed["power"] == pytest.approx(chances[~misses].mean())
    assert min(results, key=lambda name: results[name]["visitors_per_discovery"]) == "optimal"


def test_the_defaults_draw_all_six_policies(cli, write, tmp_path):
    done = cli("compare", *write(RATES), "--plot", tmp_path / "policies.svg")
    drawn = (tmp_path / "policies.svg").read_text()
    for policy in ("optimal", "heuristic", "bayesian", "msprt", "early", "fixed"):
        assert done.stdout.count(f" {policy}") >= 6
        assert policy in drawn


def test_numeric_means_take_a_normal_prior(cli, write):
    found = compared(
        cli, *write(100 * RATES), "--observation-sd", 40, "--above", 30, "--horizon", 50
    )
    assert found["prior"]["normal"]["mean"] == pytest.approx(100 * RATES.mean())
    assert all(each["visitors_per_discovery"] > 0 for each in found["results"])


def test_a_policy_that_finds_nothing_does_not_stop_the_rest(cli, write):
    results = compared(cli, *write(RATES), "--above", 0.3, "--size", 2)["results"]
    failed = {each["policy"] for each in results if "failure" in each}
    assert failed == {"fixed_sample", "early_stopping"}


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        ([0.1, 0.1, 0.2], (), "three different rates"),
        ([0.1, 0.2, 300], (), "not from 0 to 1"),
        ([0.1, 0.2, 3], (), "only 3 is above 1"),
        ([0.1, 0.2, 3], ("--rate-unit", "fraction"), "not from 0 to 1"),
        (RATES, ("--above", 0.3, "--below", 0.2), "not both"),
        (RATES, ("--above", 0.05), "before any data"),
        (RATES, ("--alpha", 2), "alpha"),
        (RATES, ("--plot", "figure.gif"), ".png"),
    ],
)
def test_bad_input_is_explained(cli, write, rates, options, message):
    done = cli("compare", *write(rates), *options)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_the_optimal_policy_beats_the_published_one_at_every_target(cli, shared_data):
    columns = ("--successes", "H", "--trials", "AB", "--min-trials", 201)
    results = compared(cli, shared_data / "batting.csv", *columns)["results"]
    ours = {(r["policy"], r["target"]["above"]): r["visitors_per_discovery"] for r in results}
    with (shared_data / "baseball_published.csv").open() as file:
        lines = list(csv.DictReader(file))
    theirs = {(r["policy"], float(r["s"])): float(r["visitors_per_discovery"]) for r in lines}

    assert ours["optimal", 0.27] == pytest.approx(1580.5, abs=0.05)
    assert ours["heuristic", 0.27] == pytest.approx(1991, abs=0.5)
    for target in {target for _, target in theirs}:
        assert ours["optimal", target] < theirs["optimal", target]
        assert ours["fixed_sample", target] == pytest.approx(theirs["fixed", target], rel=0.03)
