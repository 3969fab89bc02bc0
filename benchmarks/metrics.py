"""False discoveries and false alarms of searches on spend and on counts, through the engine.

Candidates' true lifts are normal, 0 ± 20%, and the target is 5% above the baseline. A lift moves
the share of visitors who buy, or with --order-sizes the size of their orders. A discovery is false
if its uncapped lift is under the target. Standard errors are taken across independent runs, and
every discovery counts, those made before the sd was learned too. The misfit warning is
checked after every tenth candidate, in each stretch of 200 that started one after another, with
the sd that the run had learned by its end.

    python benchmarks/metrics.py DATA_FOLDER --running 16
"""

import argparse
import csv
import math
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from public_data import add_data_argument

from allocator.engine.metrics.base import Results
from allocator.engine.search.refitting import prior_trouble
from allocator.engine.settings import Program
from allocator.simulation.memory_backend import MemoryBackend
from allocator.simulation.site import Ruling, Site
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import Truth
from allocator.stats.priors import Floats

SPREAD, TARGET = 0.2, 0.05
STRETCH = 200
LOOKS = range(10, STRETCH + 1, 10)
# A window holds 1,000 visitors, and the queue never runs dry.
TRAFFIC = Traffic(visitors_per_week=168_000, conversions_only=True)


@dataclass(frozen=True)
class Shop:
    """A share of the visitors buy, and each buyer's outcome is drawn from `orders`."""

    rate: float
    orders: Floats
    aggregation: str = "sum"
    order_sizes: bool = False

    @property
    def mean(self) -> float:
        return self.rate * float(self.orders.mean())

    @property
    def sd(self) -> float:
        return math.sqrt(self.rate * float((self.orders**2).mean()) - self.mean**2)

    def draw(self, rng: np.random.Generator, means: Floats) -> Floats:
        ratios = means / self.mean
        sizes, chances = (ratios, self.rate) if self.order_sizes else (1, self.rate * ratios)
        return (rng.random(len(means)) < chances) * sizes * rng.choice(self.orders, len(means))


def shops(data: Path | None, order_sizes: bool) -> Iterator[tuple[str, Shop]]:
    orders = np.random.default_rng(0).lognormal(3.5, 1, 100_000)
    yield "log-normal", Shop(0.3, orders, order_sizes=order_sizes)
    if data is None:
        return
    later: dict[str, list[float]] = defaultdict(list)
    with (data / "cdnow.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            later[row["customer_id"]] += [float(row["value"])] * (row["date"] >= "1997-10")
    buyers = [each for each in later.values() if each]
    rate = len(buyers) / len(later)
    yield "CDNOW", Shop(rate, np.array([sum(each) for each in buyers]), order_sizes=order_sizes)
    if not order_sizes:
        yield "CDNOW counts", Shop(rate, np.array([float(len(each)) for each in buyers]), "count")


def searches(shop: Shop) -> Iterator[tuple[str, dict[str, Any]]]:
    metric = {"metric": {"event": "purchase", "aggregation": shop.aggregation}}
    lift, above = {"target": {"lift": TARGET}}, {"target": {"above": (1 + TARGET) * shop.mean}}
    for name, factor in (("right", 1), ("30% low", 0.7), ("not stated", None)):
        sd = {"observation_sd": factor and factor * shop.sd}
        normal = {"mean": shop.mean, "sd": SPREAD * shop.mean} | sd
        yield (
            f"absolute, sd {name}",
            above | {"prior": {"normal": normal}} | ({} if factor else metric),
        )
        if factor == 1:
            continue
        baseline = {"baseline": factor and shop.mean}
        stated = lift | baseline | {"prior": {"lift": {"spread": SPREAD} | sd}}
        yield f"lift, sd {name}", stated | metric
        yield f"pairs, sd {name}", lift | baseline | {"prior": {"normal": normal | {"mean": 0}}}
    yield "lift, no prior", lift | metric


class RecordingBackend(MemoryBackend):
    """It keeps each candidate's evidence, by the order in which they started."""

    def __init__(self, program: Program, seed: int) -> None:
        super().__init__(program, seed)
        self.results: dict[int, Results] = {}

    def read_log(self) -> list[Ruling]:
        for each in self._unread:
            assert each.policy
            conditions = self.policies[each.policy.number - 1].conditions
            evidence = each.observations, each.total, each.squares
            self.results[each.run or 0] = conditions.results(*evidence)
        return super().read_log()


def run(shop: Shop, search: dict[str, Any], discoveries: int, seed: int) -> tuple[int, ...]:
    """The discoveries, the false ones, the visitors, the stretches, and those with a warning."""
    rng = np.random.default_rng([seed, 3])
    lifts = iter(lambda: max(rng.normal(0, SPREAD), -0.95), None)
    truths = (Truth("", shop.mean * (1 + each), shop.mean) for each in lifts)
    program = TRAFFIC.adapt(Program.parse({"search": search}))
    backend = RecordingBackend(program, seed)
    site = Site(program, truths, TRAFFIC, backend, seed, shop.draw)
    found = site.history.discoveries
    while len(found) < discoveries:
        site.step(1000)
    false = sum((each.truth.lift or 0) < TARGET for each in found)

    results = [backend.results[number] for number in sorted(backend.results)]
    starts = range(0, len(results) - STRETCH + 1, STRETCH) if "prior" in search else ()
    warned = sum(
        any(prior_trouble(backend.state, results[start : start + count]) for count in LOOKS)
        for start in starts
    )
    return len(found), false, site.history.arrived, len(starts), warned


def ratio(above: Floats, below: Floats) -> tuple[float, float]:
    """The ratio of two sums over independent runs, and its standard error."""
    value = above.sum() / below.sum()
    return value, (above - value * below).std(ddof=1) * math.sqrt(len(above)) / below.sum()


def share(hits: Floats, trials: Floats) -> str:
    """A few runs may agree by luck, so the error is never less than the binomial one."""
    if not trials.sum():
        return "-"
    value, error = ratio(hits, trials)
    least = math.sqrt(max(value * (1 - value), 1 / trials.sum()) / trials.sum())
    return f"{value:.1%} ± {max(error, least):.1%} of {trials.sum():,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser, required=False)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--discoveries", type=int, default=170, help="in each run")
    parser.add_argument("--only", default="", help="a pattern for 'outcomes | search'")
    parser.add_argument("--running", type=int, help="candidates at once; unset, the engine chooses")
    parser.add_argument("--order-sizes", action="store_true")
    options = parser.parse_args()
    print("| outcomes | search | false discoveries | visitors a discovery | misfit warnings |")
    print("| --- | --- | --- | --- | --- |")
    for shop_name, shop in shops(options.data, options.order_sizes):
        for name, search in searches(shop):
            if re.search(options.only, row := f"{shop_name} | {name}"):
                stated = search | {"max_running": options.running}
                # Each row has seeds of its own, so that the rows can be pooled.
                seeds = [zlib.crc32(f"{row} {n}".encode()) for n in range(options.runs)]
                runs = [run(shop, stated, options.discoveries, seed) for seed in seeds]
                found, false, visitors, stretches, warned = np.array(runs, float).T
                cost = "{:,.0f} ± {:,.0f}".format(*ratio(visitors, found))
                alarms = share(warned, stretches)
                print(f"| {row} | {share(false, found)} | {cost} | {alarms} |", flush=True)


if __name__ == "__main__":
    main()
