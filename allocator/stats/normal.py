"""The model of numeric outcomes with a known spread, under a Normal prior.

Inside, a state is x = (total - n * threshold) / observation_sd: a random walk with unit steps
whose drift is positive for a winner. Expectations are Gauss-Legendre sums over the band between
the thresholds, taken backwards from the horizon.

The first hundred observations are single steps. Later ones are taken about 2% at a time, so that
the work grows only with the logarithm of the horizon. A walk that is checked less often overshoots
more, and Siegmund's correction makes up for it by drawing both thresholds in. It then still
stops a quarter of a step late on average, which is taken off its clock.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from allocator.errors import InvalidInput
from allocator.stats.jit import kernel
from allocator.stats.optimal import Sweep
from allocator.stats.outlook import knots
from allocator.stats.priors import Floats, Normal

# The mean overshoot of a Gaussian walk, in steps: -zeta(1/2) / sqrt(2 pi).
_OVERSHOOT = 0.5825971579390106
# A panel of 8 nodes spans 4 standard deviations of a step, and a step reaches 9 either way.
_NODES, _WEIGHTS = (np.ascontiguousarray(each) for each in np.polynomial.legendre.leggauss(8))
_PANEL_SDS = 4.0
_STEP_SDS = 9.0
# States further out than this, in standard deviations, count as the nearest one kept.
_STATE_SDS = 13.0
_MAX_PANELS = 5e6
# Keeps a total that equals `accept_at` a discovery, whatever rounding and storage do to it.
_MARGIN = 1e-8
_NO_PROBES = np.empty((0, 0))


class NormalModel:
    """See `Model` for what each method gives."""

    tolerance = 1e-6

    def __init__(self, prior: Normal, threshold: float, alpha: float) -> None:
        self.threshold = float(threshold)
        self.observation_sd = float(prior.observation_sd)
        self._alpha = alpha
        self._drift = (prior.mean - threshold) / prior.observation_sd
        self._strength = prior.strength
        self._accept_score = _MARGIN - float(special.ndtri(alpha))

    def accept_at(self, horizon: int) -> Floats:
        n = _counts(horizon)
        return self._totals(n, self._state_at(self._accept_score, n))

    def extremes(self, horizon: int) -> tuple[Floats, Floats]:
        return np.full(horizon, np.inf), np.full(horizon, -np.inf)

    def unlikely_below(self, probability: float, horizon: int) -> Floats:
        n = _counts(horizon)
        return self._totals(n, self._state_at(float(special.ndtri(probability)), n))

    def implausible_below(self, lookahead: int, level: float, horizon: int) -> Floats:
        n = _counts(horizon)
        mode = self._accept_score / np.sqrt(self._strength + n + lookahead)
        return self._totals(n, n * mode + special.ndtri(level) * np.sqrt(n))

    def likelihood_bounds(self, mixing_sd: float, horizon: int) -> tuple[Floats, Floats]:
        n = _counts(horizon)
        strength = Normal(0, mixing_sd, self.observation_sd).strength
        reach = np.sqrt((strength + n) * (np.log1p(n / strength) - 2 * math.log(self._alpha)))
        return self._totals(n, reach), self._totals(n, -reach)

    def chance_at(self, horizon: int) -> float:
        n = np.array(float(horizon))
        shortfall = self._state_at(self._accept_score, n) - n * self._drift
        return float(special.ndtr(-shortfall / np.sqrt(n + n * n / self._strength)))

    def cells(self, horizon: int) -> float:
        return 0.0

    def sweep(self, horizon: int, value: float) -> Sweep:
        n = knots(horizon).astype(np.float64)
        accept = self._state_at(self._accept_score, n)
        tally, reject = self._induct(n, accept, np.full(len(n), -np.inf), value=value)

        def reject_below() -> Floats:
            counts = _counts(horizon)
            return self._totals(counts, np.interp(counts, n, reject))

        return Sweep(value, float(tally[1]), float(tally[0]), reject_below)

    def tally(self, accept: Floats, reject: Floats) -> Floats:
        return self._induct(*self._at_knots(accept, reject))[0]

    def tally_by_truth(self, accept: Floats, reject: Floats) -> Callable[[float], Floats]:
        rows = self._at_knots(accept, reject)
        return lambda truth: self._induct(*rows, truth=truth)[0]

    def remaining(
        self, accept: Floats, reject: Floats, counts: NDArray[np.int64], totals: Floats
    ) -> Floats:
        probes = (totals - counts[:, None] * self.threshold) / self.observation_sd
        self._induct(*self._at_knots(accept, reject), probes=probes)
        return probes

    def _totals(self, n: Floats, states: Floats) -> Floats:
        return n * self.threshold + self.observation_sd * states

    def _state_at(self, score: float, n: Floats) -> Floats:
        """Where the posterior mean is `score` of its standard deviations above the threshold."""
        return score * np.sqrt(self._strength + n) - self._strength * self._drift

    def _at_knots(self, accept: Floats, reject: Floats) -> tuple[Floats, Floats, Floats]:
        n = knots(len(accept))
        upper, lower = (
            (totals[n - 1] - n * self.threshold) / self.observation_sd
            for totals in (accept, reject)
        )
        return n.astype(np.float64), upper, lower

    def _induct(
        self,
        n: Floats,
        accept: Floats,
        reject: Floats,
        *,
        value: float = 0.0,
        truth: float | None = None,
        probes: Floats = _NO_PROBES,
    ) -> tuple[Floats, Floats]:
        """The `Tally` of a new candidate, and the rejection thresholds: the best ones if a
        discovery has a `value`. Each probe is replaced by the further observations from it."""
        stride = np.gradient(n)
        inset, clock = _OVERSHOOT * (np.sqrt(stride) - 1), n - (stride - 1) / 4
        reject = reject + inset
        accept = np.maximum(accept - inset, reject)
        if not probes.size:
            decides = np.isfinite(accept) | np.isfinite(reject)
            decides[[0, -1]] = True
            n, accept, reject, clock = (each[decides] for each in (n, accept, reject, clock))
        reject[-1] = accept[-1]

        if truth is None:
            drift, variance = self._drift, 1 / self._strength
            reach = _STATE_SDS * np.sqrt(n + n * n * variance)
        else:
            drift, variance = (truth - self.threshold) / self.observation_sd, 0.0
            reach = _STEP_SDS * np.sqrt(n)
        floor, ceiling = n * drift - reach, n * drift + reach
        steps = np.diff(n, prepend=-1.0)
        end = np.clip(accept, floor, ceiling)
        if truth is None:
            lost, won = self._state_at(-_STATE_SDS, n), self._state_at(_STATE_SDS, n)
            floor = np.where(np.isfinite(reject), floor, np.clip(lost, floor, end))
            ceiling = np.where(np.isfinite(accept), ceiling, np.clip(won, floor, ceiling))
            # False discoveries depend on the overshoot, so the nodes go on past `accept`.
            top = np.clip(accept, floor, ceiling)
            growth = steps / (self._strength + n - steps.clip(0, n))
            start = np.maximum(top, np.roll(top, 1))
            beyond = start + growth * np.abs(start + self._strength * drift)
            beyond += _STEP_SDS * np.sqrt(steps * (1 + growth))
            end = np.clip(np.minimum(beyond, won), top, ceiling)
        elif np.isinf(reject[1:-1]).all():
            # With no rejections, states that cannot reach a later `accept` are all alike.
            ahead = n[:, None] - n
            starts = accept[:, None] - drift * ahead - _STEP_SDS * np.sqrt(np.abs(ahead) + 1)
            floor = np.clip(starts.min(axis=0, where=ahead >= 0, initial=np.inf), floor, ceiling)
            end = np.maximum(end, floor)
        panel = _PANEL_SDS * np.sqrt(np.minimum(steps, np.append(steps[1:], steps[-1])))
        if ((end - np.clip(reject, floor, end)) / panel).sum() > _MAX_PANELS:
            raise InvalidInput(
                "these thresholds are too far apart to evaluate; shorten the horizon or bring "
                "them nearer the target"
            )
        tally = np.empty(5)
        rows = np.array([n, accept, reject, floor, ceiling, end, panel, clock])
        _step_back(rows, drift, variance, float(value), probes, tally)
        return tally, rows[2] - inset if value else reject


def _counts(horizon: int) -> Floats:
    return np.arange(1.0, horizon + 1)


@kernel
def _step_back(
    rows: Floats, drift: float, variance: float, value: float, probes: Floats, out: Floats
) -> None:
    """Leave the `Tally` of a new candidate in `out`.

    `rows` holds, for each knot: n, the two thresholds, the least and greatest states kept, where
    the nodes end, the widest panel, and the clock. With a `value`, `reject` is filled in.

    `grid` holds a line for each node of the next row: its x, its weight and its tally. The first
    and last lines stand for everything below and above the nodes, and hold those edges as x.
    """
    grid = np.empty((2, 7))
    for i in range(rows.shape[1] - 1, -1, -1):
        n, accept, reject, floor = rows[0, i], rows[1, i], rows[2, i], rows[3, i]
        ceiling, end, widest = rows[4, i], rows[5, i], rows[6, i]
        after, clock = min(i + 1, rows.shape[1] - 1), rows[7, i]
        step, wait = rows[0, after] - n, rows[7, after] - clock
        # From x, the next state is Normal with mean x * stretch + shift.
        spread = variance / (1 + n * variance)
        stretch, shift = 1 + step * spread, step * drift / (1 + n * variance)
        sd = math.sqrt(step * stretch)
        if i < len(probes):
            for j in range(probes.shape[1]):
                _expect(grid, probes[i, j] * stretch + shift, sd, out)
                probes[i, j] = out[1] + wait
        if i == 0:
            _expect(grid, shift, sd, out)
            out[1] += wait
            return

        top = min(max(accept, floor), ceiling)
        if value > 0 and step > 0:
            low, high = floor, top
            for _ in range(28):
                x = (low + high) / 2
                _expect(grid, x * stretch + shift, sd, out)
                low, high = (low, x) if value * out[0] > out[1] + wait else (x, high)
            reject = rows[2, i] = high
        bottom = min(max(reject, floor), top)

        inside = math.ceil((top - bottom) / widest)
        panels = inside + math.ceil((end - top) / widest)
        fresh = np.empty((8 * panels + 2, 7))
        for j in range(len(fresh)):
            panel, node = (j - 1) // 8, (j - 1) % 8
            if j == 0 or j == len(fresh) - 1:
                x = floor if j == 0 else ceiling
                fresh[j, 0] = bottom if j == 0 else end
            else:
                if panel < inside:
                    start, width = bottom, (top - bottom) / inside
                else:
                    start, width, panel = top, (end - top) / (panels - inside), panel - inside
                x = start + width * (panel + (1 + _NODES[node]) / 2)
                fresh[j, 0], fresh[j, 1] = x, width * _WEIGHTS[node] / 2
            if reject <= x < accept:
                _expect(grid, x * stretch + shift, sd, out)
                out[1] += wait
            else:
                won = 1.0 if x >= accept else 0.0
                mean = (drift + variance * x) / (1 + n * variance)
                miss = math.erfc(mean / math.sqrt(2 * spread)) / 2 if variance else 0.0
                out[0], out[1], out[2] = won, 0.0, won * miss
                out[3], out[4] = clock * clock, won * clock
            for column in range(5):
                fresh[j, 2 + column] = out[column]
        grid = fresh


@kernel
def _expect(grid: Floats, mean: float, sd: float, out: Floats) -> None:
    """The mean of the grid's tallies under a Normal distribution."""
    last = len(grid) - 1
    under = math.erfc((mean - grid[0, 0]) / (sd * math.sqrt(2))) / 2
    over = math.erfc((grid[last, 0] - mean) / (sd * math.sqrt(2))) / 2
    mass = under + over
    for column in range(5):
        out[column] = under * grid[0, 2 + column] + over * grid[last, 2 + column]
    j, high = 1, last
    while j < high:
        middle = (j + high) // 2
        j, high = (middle + 1, high) if grid[middle, 0] < mean - _STEP_SDS * sd else (j, middle)
    scale = 1 / sd
    while j < last and grid[j, 0] < mean + _STEP_SDS * sd:
        z = (grid[j, 0] - mean) * scale
        weight = grid[j, 1] * math.exp(-z * z / 2) * (scale / math.sqrt(2 * math.pi))
        mass += weight
        for column in range(5):
            out[column] += weight * grid[j, 2 + column]
        j += 1
    for column in range(5):
        out[column] /= mass
