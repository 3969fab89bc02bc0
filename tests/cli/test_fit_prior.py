import json

import numpy as np
import pytest

from allocator.files import csv_line

COUNTS = ("--successes", "clicks", "--trials", "views")


@pytest.fixture
def write(tmp_path):
    def write(**columns):
        path = tmp_path / "past.csv"
        path.write_text("".join(map(csv_line, [columns, *zip(*columns.values(), strict=True)])))
        return path

    return write


@pytest.fixture
def past(write):
    rng = np.random.default_rng(0)
    rates = np.r_[rng.beta(20, 180, 300), rng.beta(90, 210, 100)]
    views = rng.integers(500, 2000, 400)
    return write(clicks=rng.binomial(views, rates), views=views, rate=rates)


def fitted(cli, *arguments):
    done = cli("fit-prior", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("columns", [COUNTS, ("--rate", "rate")])
def test_a_mixture_is_the_default_where_the_data_call_for_one(cli, past, columns):
    low, high = fitted(cli, past, *columns)["beta_mixture"]["components"]
    assert high["weight"] == pytest.approx(0.25, abs=0.01)
    assert low["a"] / (low["a"] + low["b"]) == pytest.approx(0.1, abs=0.005)
    assert fitted(cli, past, *columns, "--components", 1)["beta"].keys() == {"a", "b"}


def test_the_table_notes_and_plot(cli, past, tmp_path):
    done = cli("fit-prior", past, *COUNTS, "--min-trials", 1000, "--plot", tmp_path / "fit.svg")
    assert "weight" in done.stdout
    assert "without at least 1,000 trials" in done.stderr
    assert "prior plus sampling noise" in (tmp_path / "fit.svg").read_text()


def test_visitor_rows_and_their_summaries_give_one_normal_prior(cli, write):
    rng = np.random.default_rng(0)
    values = rng.normal(rng.normal(1e9, 2, (100, 1)), 5, (100, 30))
    visitors = write(shown=np.repeat(range(100), 30), spend=values.ravel())
    prior = fitted(cli, visitors, "--candidate", "shown", "--value", "spend")["normal"]
    assert prior == pytest.approx({"mean": 1e9, "sd": 2, "observation_sd": 5}, abs=0.4)
    summaries = write(n=[30] * 100, mean=values.mean(axis=1), sd=values.std(axis=1, ddof=1))
    same = fitted(cli, summaries, "--rate", "mean", "--trials", "n", "--sd", "sd")["normal"]
    assert same == pytest.approx(prior, abs=1e-4)


def test_visitor_rows_of_yes_and_no_give_the_prior_of_their_counts(cli, write):
    clicks = [1, 9, 4, 15, 2, 7, 12]
    answers = ["yes" if visitor < total else "no" for total in clicks for visitor in range(20)]
    visitors = write(shown=np.repeat(range(7), 20), clicked=answers)
    prior = fitted(cli, visitors, "--candidate", "shown", "--value", "clicked")
    assert prior == fitted(cli, write(clicks=clicks, views=[20] * 7), *COUNTS)


def test_a_lift_is_measured_against_the_first_row_of_each_test(cli, write):
    rng = np.random.default_rng(0)
    baselines, shares = rng.uniform(0.01, 0.1, 200), rng.beta(240, 160, 200)
    views = np.repeat([90_000, 10_000], 200)
    clicks = rng.binomial(views, np.r_[baselines, baselines * shares / (1 - shares)])
    tests = write(test=[*range(200)] * 2, clicks=clicks, views=views)
    a, b = fitted(cli, tests, *COUNTS, "--test", "test")["beta"].values()
    assert a / (a + b) == pytest.approx(0.6, abs=0.005)
    assert "as a lift" in cli("fit-prior", tests, *COUNTS, "--test", "test").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--successes", "views"), "name the columns"),
        (("--rate", "rte"), "did you mean 'rate'"),
        (("--rate", "views"), "row 2, column 'views'"),
        (("--rate", "rate", "--family", "normal"), "--sd"),
        (("--rate", "rate", "--test", "views"), "--test needs"),
        (("--value", "rate"), "--candidate"),
        ((*COUNTS, "--min-trials", 1990), "not enough data"),
        ((*COUNTS, "--plot", "fit.doc"), "must end in .png"),
    ],
)
def test_bad_input_exits_2(cli, past, arguments, message):
    done = cli("fit-prior", past, *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
