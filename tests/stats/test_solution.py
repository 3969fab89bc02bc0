import base64
import copy
import os
import subprocess
import sys

import numpy as np
import pytest

from allocator.errors import InvalidInput
from allocator.stats import (
    Beta,
    FixedSample,
    Normal,
    Optimal,
    Problem,
    Solution,
    Thresholds,
    solve,
)

# Written by format 1, which every later release must read.
STORED_BINARY = """
QUxUSAEBAQMAAAADAAAAMAAAAJqZmZmZmdk/AAAAAAAA+D8AAAAAAAAIQP///////98/LkMc6+I2uj9VDi2yne/nP9ps38x2
+BBAeF5jYvzPwABHTAxwwMiIYJPH+sDAYE+ezhGky4FEvx4gUX0DiepJdQ8w6ZAESFUPAC+JCPE=
"""
STORED_NUMERIC = """
QUxUSAEAAAMAAAADAAAAMAAAAAAAAAAAAAAAAAAAAAAA+D8AAAAAAAAIQB1uWJIG6MU/FIs8Z5Z3jT9VAEsDVpfVP6HmZBXr
6i9AeF5jYGRkwA5mMTDMYWAQY2DgYWAIYmAI/MAgVc9wgIEBi/h/BgcGnObcYmDIYWC4z8BwhoGhjIHhB4MEB8gYBwcGHyOG
decYFPoY1LYzhB9huMDGYI/DLaPCsBBwIDEogCFNEmggSTUwGklU/5/G6gE/uxe/
"""


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, text=True).strip()


def test_thresholds_are_a_whole_policy():
    thresholds = Thresholds(np.array([2, 2, 2, 3]), np.array([0, 1, 2, 3]))
    assert [thresholds.decide(2, total) for total in range(3)] == [-1, 0, 1]
    assert (thresholds.decide(0, 0), thresholds.decide(5, 5)) == (0, -1)
    assert (thresholds.horizon, thresholds.max_observations) == (4, 3)
    assert (thresholds.bounds(0), thresholds.bounds(2)) == ((1, 0), (2, 1))
    # The band is open at n = 2, but only to totals that were decided at n = 1.
    assert Thresholds(np.array([1, 3, 3]), np.array([0, 2, 3])).max_observations == 2


@pytest.mark.parametrize(
    ("accept", "reject"),
    [
        ([], []),
        ([2, 2], [2]),
        ([1, 2], [2, 2]),
        ([2, 2], [0, 1]),
        ([9, 2], [0, 2]),
        ([np.nan], [0]),
    ],
)
def test_thresholds_that_are_no_policy_are_refused(accept, reject):
    with pytest.raises(InvalidInput):
        Thresholds(np.array(accept), np.array(reject))


@pytest.mark.parametrize("policy", [Optimal(), FixedSample(123_457)])
@pytest.mark.parametrize(
    "problem", [Problem(Beta(30, 2970), 0.009, below=True), Problem(Normal(10, 0.3, 30), 10.2)]
)
def test_a_solution_is_stored_small_and_without_loss(problem, policy):
    solution = solve(problem, policy, horizon=300_000, candidate_cost=5)
    data = solution.to_bytes()
    assert len(data) < 250_000
    for loaded in (Solution.from_bytes(data), copy.deepcopy(solution)):
        assert loaded == solution
        for n in (0, 50, 70_000):
            total = round(n * problem.threshold * 0.99)
            assert loaded.outlook.remaining(n, total) == solution.outlook.remaining(n, total) >= 1


def test_straightened_numeric_thresholds_still_keep_alpha():
    problem = Problem(Normal(10, 0.3, 30), 10.2)
    accept = solve(problem, horizon=300_000, candidate_cost=0).thresholds.accept_at
    for n in range(1, 300_000, 997):
        assert 0.95 < problem.probability(n, accept[n - 1]) < 0.95 + 1e-8


@pytest.mark.parametrize(
    ("stored", "problem"),
    [
        (STORED_BINARY, Problem(Beta(1, 1), 0.6, 0.2, True)),
        (STORED_NUMERIC, Problem(Normal(0, 1, 1), 0)),
    ],
)
def test_format_1_still_loads(stored, problem):
    loaded = Solution.from_bytes(base64.b64decode(stored))
    fresh = solve(problem, FixedSample(3), candidate_cost=1.5)
    assert loaded.expected_cost == pytest.approx(fresh.expected_cost)
    assert loaded.performance.power == pytest.approx(fresh.performance.power)
    assert loaded.outlook.remaining(1, 1) == 2
    for n in (1, 2, 3):
        assert loaded.thresholds.bounds(n) == pytest.approx(fresh.thresholds.bounds(n))


def test_damaged_and_newer_data_are_refused():
    data = base64.b64decode(STORED_BINARY)
    for damaged, message in [
        (b"", "not stored thresholds"),
        (data[:-5], "damaged"),
        (data[:4] + b"\2" + data[5:], "format 2 need a newer release"),
    ]:
        with pytest.raises(InvalidInput, match=message):
            Solution.from_bytes(damaged)


def test_loading_needs_neither_numba_nor_scipy_stats():
    code = f"""
import base64, sys
from allocator.stats import Solution
Solution.from_bytes(base64.b64decode({STORED_BINARY!r}))
print(sorted({{"numba", "scipy.stats"}} & set(sys.modules)))"""
    assert run_python(code) == "[]"


def test_kernels_run_where_no_cache_can_be_written():
    code = """
from allocator.stats import Beta
from allocator.stats.boundaries import likelihood_boundary
print(likelihood_boundary(Beta(1, 1), 0.6, 3))"""
    # Leaves numba one place for its cache, which applies only inside a zip file.
    assert run_python(code, NUMBA_CACHE_LOCATOR_CLASSES="ZipCacheLocator") == "[2 3 3]"
