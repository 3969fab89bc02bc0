"""Conjugate distributions of a candidate's true mean, before and after its observations."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from allocator import limits
from allocator.errors import InvalidInput
from allocator.stats.checks import check_between, check_within

Floats = NDArray[np.float64]

# Past this, adding one observation to a Beta parameter is lost in rounding.
_MAX_SHAPE = 1e15
# Squares and ratios of scales in this range neither overflow nor underflow.
_MIN_SD = 1e-50
_MAX_SD = 1e50


@dataclass(frozen=True, slots=True)
class Beta:
    """A distribution of the rate of 0-or-1 outcomes.

    It holds what would be known after `a` successes and `b` failures. Both must be above 0.

    >>> Beta(3, 97).update(n=100, total=7).mean
    0.05
    """

    a: float
    b: float

    def __post_init__(self) -> None:
        check_between("a", self.a, 0, _MAX_SHAPE)
        check_between("b", self.b, 0, _MAX_SHAPE)

    @classmethod
    def from_mean_sd(cls, mean: float, sd: float) -> Self:
        """Make the Beta with this mean and standard deviation, such as 0.03 and 0.005."""
        check_between("mean", mean, 0, 1)
        widest = math.sqrt(mean * (1 - mean))
        check_between("sd", sd, widest / math.sqrt(_MAX_SHAPE), widest)
        strength = (widest / sd) ** 2 - 1
        return cls(mean * strength, (1 - mean) * strength)

    @property
    def mean(self) -> float:
        """The average rate."""
        return self.a / (self.a + self.b)

    @property
    def sd(self) -> float:
        """The standard deviation of the rate."""
        strength = self.a + self.b
        return math.sqrt(self.a / strength * self.b / strength / (strength + 1))

    def update(self, n: int, total: float) -> "Beta":
        """Return the posterior after `total` successes in `n` observations."""
        check_within("total", total, 0, n)
        return Beta(self.a + total, self.b + (n - total))

    def mirrored(self) -> "Beta":
        """Return the distribution of one minus the rate."""
        return Beta(self.b, self.a)

    def cdf(self, x: float) -> float:
        """Return the chance that the rate is at most `x`."""
        return float(special.betainc(self.a, self.b, min(max(x, 0.0), 1.0)))

    def sf(self, x: float) -> float:
        """Return the chance that the rate is above `x`."""
        return self.mirrored().cdf(1 - x)

    def quantile(self, p: float) -> float:
        """Return the rate that a share `p` of candidates fall below."""
        check_within("p", p, 0, 1)
        return float(special.betaincinv(self.a, self.b, p))

    def pdf(self, x: ArrayLike) -> Floats:
        """Return the density at each rate in `x`."""
        rates = np.asarray(x, dtype=np.float64)
        inside = np.clip(rates, 0, 1)
        log_kernel = special.xlogy(self.a - 1, inside) + special.xlog1py(self.b - 1, -inside)
        return np.where(rates == inside, np.exp(log_kernel - special.betaln(self.a, self.b)), 0.0)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw `size` rates with the generator `rng`."""
        return rng.beta(self.a, self.b, size)


@dataclass(frozen=True, slots=True)
class BetaMixture:
    """A distribution of a rate that is drawn from one of several Betas.

    There are up to 8 `components`, each with one of the `weights`, which are scaled to sum to 1.

    >>> mixture = BetaMixture(weights=(9, 1), components=(Beta(30, 970), Beta(8, 92)))
    >>> mixture.weights, round(mixture.mean, 3)
    ((0.9, 0.1), 0.035)
    """

    weights: tuple[float, ...]
    components: tuple[Beta, ...]

    def __post_init__(self) -> None:
        count = len(self.components)
        if not 1 <= count <= limits.MIXTURE_COMPONENTS or len(self.weights) != count:
            raise InvalidInput(
                f"a mixture needs 1 to {limits.MIXTURE_COMPONENTS} components and a weight for "
                f"each (got {count} components and {len(self.weights)} weights)",
                field="components",
            )
        for weight in self.weights:
            check_within("weight", weight, 0, _MAX_SHAPE)
        scale = math.fsum(self.weights)
        check_between("the sum of the weights", scale, 0)
        # Weights already scaled stay as they are, so that a stored mixture reads back equal.
        if math.isclose(scale, 1, rel_tol=1e-14):
            scale = 1.0
        object.__setattr__(self, "weights", tuple(float(w) / scale for w in self.weights))
        object.__setattr__(self, "components", tuple(self.components))

    @classmethod
    def of(cls, prior: "Beta | BetaMixture") -> "BetaMixture":
        """Return either kind of prior on a rate as a mixture, so that the same code serves both."""
        return prior if isinstance(prior, BetaMixture) else cls((1.0,), (prior,))

    @property
    def parts(self) -> list[tuple[float, Beta]]:
        """The pairs of a weight and its component, leaving out those with no weight."""
        return [part for part in zip(self.weights, self.components, strict=True) if part[0] > 0]

    @property
    def mean(self) -> float:
        """The average rate."""
        return sum(weight * beta.mean for weight, beta in self.parts)

    @property
    def sd(self) -> float:
        """The standard deviation of the rate."""
        mean = self.mean
        return math.sqrt(
            sum(weight * (beta.sd**2 + (beta.mean - mean) ** 2) for weight, beta in self.parts)
        )

    def update(self, n: int, total: float) -> "BetaMixture":
        """Return the posterior after `total` successes in `n` observations."""
        posteriors = tuple(beta.update(n, total) for beta in self.components)
        log_weights = [
            math.log(weight) + special.betaln(new.a, new.b) - special.betaln(old.a, old.b)
            if weight > 0
            else -math.inf
            for weight, old, new in zip(self.weights, self.components, posteriors, strict=True)
        ]
        largest = max(log_weights)
        return BetaMixture(tuple(math.exp(each - largest) for each in log_weights), posteriors)

    def mirrored(self) -> "BetaMixture":
        """Return the distribution of one minus the rate."""
        return BetaMixture(self.weights, tuple(beta.mirrored() for beta in self.components))

    def cdf(self, x: float) -> float:
        """Return the chance that the rate is at most `x`."""
        return min(1.0, sum(weight * beta.cdf(x) for weight, beta in self.parts))

    def sf(self, x: float) -> float:
        """Return the chance that the rate is above `x`."""
        return min(1.0, sum(weight * beta.sf(x) for weight, beta in self.parts))

    def quantile(self, p: float) -> float:
        """Return the rate that a share `p` of candidates fall below."""
        # The components' quantiles bracket the answer: Newton's method, bisecting if it strays.
        brackets = [beta.quantile(p) for _, beta in self.parts]
        low, high = min(brackets), max(brackets)
        rate = (low + high) / 2
        while low < rate < high:
            excess = self.cdf(rate) - p
            if abs(excess) <= 1e-11 * min(p, 1 - p):
                break
            low, high = (low, rate) if excess > 0 else (rate, high)
            step = rate - excess / max(float(self.pdf(rate)), 1e-300)
            rate = step if low < step < high else (low + high) / 2
        return rate

    def pdf(self, x: ArrayLike) -> Floats:
        """Return the density at each rate in `x`."""
        return np.asarray(sum(weight * beta.pdf(x) for weight, beta in self.parts))

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw `size` rates with the generator `rng`."""
        shapes = np.array([(beta.a, beta.b) for beta in self.components])
        chosen = rng.choice(len(shapes), size, p=self.weights)
        return rng.beta(shapes[chosen, 0], shapes[chosen, 1], size)


@dataclass(frozen=True, slots=True)
class Normal:
    """A distribution of the true mean of numeric outcomes.

    Candidates' true means average `mean`, and differ with the standard deviation `sd`. Single
    outcomes scatter around their candidate's mean with the known `observation_sd`.

    >>> Normal(mean=40, sd=2, observation_sd=20).update(n=100, total=4400).mean
    42.0
    """

    mean: float
    sd: float
    observation_sd: float

    def __post_init__(self) -> None:
        check_between("mean", self.mean, -_MAX_SD, _MAX_SD)
        check_between("sd", self.sd, _MIN_SD, _MAX_SD)
        check_between("observation_sd", self.observation_sd, _MIN_SD, _MAX_SD)

    @property
    def strength(self) -> float:
        """The number of observations that this knowledge is worth."""
        return (self.observation_sd / self.sd) ** 2

    def update(self, n: int, total: float) -> "Normal":
        """Return the posterior after `n` observations that sum to `total`."""
        check_within("n", n, 0, _MAX_SD)
        check_between("total", total, -_MAX_SD, _MAX_SD)
        strength = self.strength + n
        mean = self.mean + (total - n * self.mean) / strength
        return Normal(mean, self.observation_sd / math.sqrt(strength), self.observation_sd)

    def mirrored(self) -> "Normal":
        """Return the distribution of minus the mean."""
        return Normal(-self.mean, self.sd, self.observation_sd)

    def cdf(self, x: float) -> float:
        """Return the chance that the true mean is at most `x`."""
        return float(special.ndtr((x - self.mean) / self.sd))

    def sf(self, x: float) -> float:
        """Return the chance that the true mean is above `x`."""
        return float(special.ndtr((self.mean - x) / self.sd))

    def quantile(self, p: float) -> float:
        """Return the true mean that a share `p` of candidates fall below."""
        check_within("p", p, 0, 1)
        return self.mean + self.sd * float(special.ndtri(p))

    def pdf(self, x: ArrayLike) -> Floats:
        """Return the density at each true mean in `x`."""
        scores = (np.asarray(x, dtype=np.float64) - self.mean) / self.sd
        return np.asarray(np.exp(-(scores**2) / 2) / (self.sd * math.sqrt(2 * math.pi)), np.float64)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw `size` true means with the generator `rng`."""
        return rng.normal(self.mean, self.sd, size)


Prior = Beta | BetaMixture | Normal
"""Any distribution of candidates' true means. `Normal` is for numeric outcomes."""
