"""How many candidates take visitors at once, and how large their control is.

More of them strand fewer visitors each, and spread the cost of a shared control. But each then
takes more days. So of the numbers that are within a tenth of the best in visitors, the least wins.
"""

import math

from allocator import limits
from allocator.engine.meter import Meter
from allocator.engine.search.policy import USUAL_PLACES, Conditions, SolvedPolicy
from allocator.engine.search.settings import Search, Supply

# Each is about 1.4 times the one before.
_PLACES = [round(USUAL_PLACES * 2 ** (step / 2)) for step in range(11)]
_FIRST_SHARED_PLACES = 64
_WORTHWHILE_SAVING = 0.1
_FEWEST_REJECTIONS = 30
_WEEKS_UNDER_WAY = 2
_FEWEST_SHARED_PLACES = 8
# The optimum is flat, so the number must be wrong by this factor to be worth a solve.
_TOLERANCE = 1.8
# Among a few candidates it matters even less, and their number changes with every decision.
_SLACK = 4


def lay_out(
    search: Search, meter: Meter, supply: Supply | None, on_hand: int, old: SolvedPolicy | None
) -> Conditions:
    """The places and the control for later candidates, of which `on_hand` are queued or running."""
    places = search.max_running or _choose_places(search, meter, supply, old)
    if not search.observer.shares_control:
        return Conditions(places=places)
    sharing = min(places, on_hand) or places
    # The benchmark policies count their sizes in the conversions of an even split.
    ratio = round(math.sqrt(sharing)) if search.policy_name in ("optimal", "heuristic") else 1
    return Conditions(places=places, sharing=sharing, control_ratio=ratio)


def has_moved(then: Conditions, now: Conditions) -> bool:
    """Whether the layout that is wanted now is far from the one that was solved for."""
    pairs = (then.places, now.places), (then.sharing, now.sharing)
    return any(max(pair) + _SLACK > _TOLERANCE * (min(pair) + _SLACK) for pair in pairs)


def best_places(most: int, shared: bool, observed: float, cost: float, in_flight: float) -> int:
    """The fewest places, up to `most`, that need within a tenth of the visitors that `most` would.

    A candidate is `observed` for so many visitors, using one up is worth `cost` more, and a
    rejection strands `in_flight` visitors divided by the places.
    """

    def overhead(places: int) -> float:
        """The visitors that evidence costs, for each that a known baseline would need."""
        return (1 + 1 / math.sqrt(places)) ** 2 if shared else 1

    def saving(places: int) -> float:
        saved = observed * (1 - overhead(most) / overhead(places))
        saved += in_flight / places - in_flight / most
        return saved / (observed + max(cost, in_flight / places))

    enough = (each for each in _PLACES if each < most and saving(each) < _WORTHWHILE_SAVING)
    return next(enough, most)


def most_places(search: Search, supply: Supply | None) -> int:
    """More would need more ideas than the team has, or keep it waiting long for any verdict."""
    if supply is None:
        return limits.RUNNING_CANDIDATES
    fewest = _FEWEST_SHARED_PLACES if search.observer.shares_control else USUAL_PLACES
    weeks_worth = round(_WEEKS_UNDER_WAY * supply.candidates_per_week)
    return min(max(weeks_worth, fewest), limits.RUNNING_CANDIDATES)


def _choose_places(
    search: Search, meter: Meter, supply: Supply | None, old: SolvedPolicy | None
) -> int:
    shared, most = search.observer.shares_control, most_places(search, supply)
    scale = old and old.observer.visitors_seen_per_observation(meter.conversion_rate)
    if not (old and scale and meter.rejections >= _FEWEST_REJECTIONS):
        return min(_FIRST_SHARED_PLACES if shared else USUAL_PLACES, most)
    observed = scale * old.solution.performance.observations_per_candidate
    return best_places(most, shared, observed, scale * old.solution.candidate_cost, meter.in_flight)
