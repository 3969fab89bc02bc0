"""What holds a search back, and what would bring it more discoveries or sooner ones."""

from collections.abc import Iterator

from allocator import limits, units
from allocator.planning.capacity import Capacity
from allocator.planning.delays import Delays
from allocator.planning.forecast import Bottleneck, Forecaster, in_words
from allocator.planning.throughput import WEEKS_PER_QUARTER

# A change is advised if it adds this much, and is harmless if it keeps this much.
_WORTHWHILE = 1.1
_HARMLESS = 0.97
_SLOW_DAYS = 21
_PLACES = [2**power for power in range(limits.RUNNING_CANDIDATES.bit_length())]
_WINDOWS = {f"{count}-day": count / 7 for count in (28, 14, 7, 3, 2, 1)}
_WINDOWS |= {f"{count}-hour": count / 168 for count in (12, 6, 3, 2, 1)}
_WINDOWS |= {f"{count}-minute": count / 10_080 for count in (30, 10)}
# A window that counts fewer of the conversions would measure something else.
_FEWEST_KEPT = 0.8
_RELIEFS = {
    Bottleneck.IDEAS: "twice the candidates",
    Bottleneck.TRAFFIC: "twice the traffic",
    Bottleneck.WAITING: "half the outcome window",
}


def advise(forecaster: Forecaster) -> str:
    return " ".join([*_diagnose(forecaster), *_tune(forecaster), *_shorten(forecaster)])


def _diagnose(forecaster: Forecaster) -> Iterator[str]:
    pace, gains, bottleneck = forecaster.pace, forecaster.reliefs(), forecaster.bottleneck()
    yield {
        Bottleneck.IDEAS: "Ideas are the limit.",
        Bottleneck.TRAFFIC: "Traffic is the limit.",
        Bottleneck.WAITING: (
            f"Waiting is the limit: {units.share(pace.late_share)} of visitors come too late to "
            "count."
        ),
    }[bottleneck]
    first, second, third = (
        (_RELIEFS[name], _more(gains[name]))
        for name in sorted(Bottleneck, key=lambda name: name is not bottleneck)
    )
    yield f"{first[0].capitalize()} would bring {first[1]} discoveries."
    yield f"{second[0].capitalize()} would bring {second[1]}, and {third[0]} {third[1]}."
    if bottleneck is Bottleneck.WAITING and not pace.capacity.shared:
        yield "Reporting every outcome as soon as it is known, zeros too, also cuts the wait."
    if not (weekly := pace.capacity.supply.candidates_per_week):
        then, now = map(forecaster.days, (pace.capacity.with_more(visitors=2), pace.capacity))
        if (sooner := 1 - then / now) >= _WORTHWHILE - 1:
            yield f"Twice the traffic would bring the first discovery {_roughly(sooner)} sooner."
        return
    if pace.load < 1 / 2:
        yield f"The candidates need only {units.share(pace.load)} of the traffic."
    if pace.load > _WORTHWHILE:
        yield (
            f"Of {units.estimate(weekly, 'candidate')} a week, "
            f"{units.estimate(pace.decided_per_week)} can be tested, so the queue will grow: give "
            "the most promising a priority."
        )
    if (quarterly := pace.discoveries_per_quarter) < 1:
        yield (
            f"Expect {units.days(7 * WEEKS_PER_QUARTER / quarterly)} between discoveries. An "
            "easier target, bolder candidates or a more frequent outcome would shorten that."
        )


def _tune(forecaster: Forecaster) -> Iterator[str]:
    """Advice on the program's own settings, which cost nothing to change."""
    pace, capacity = forecaster.pace, forecaster.pace.capacity
    gain = forecaster.best().discoveries_per_quarter / pace.discoveries_per_quarter
    if gain > _WORTHWHILE:
        yield f"The optimal policy with candidate_cost unset would add {_change(gain)}."
    if capacity.supply.candidates_once:
        return

    def stay(places: int | None) -> float:
        return forecaster.efforts.settle(capacity.with_places(places)).days()

    if not capacity.search.max_running:
        options = [places for places in _PLACES if places < pace.layout.places]
    else:
        options = _PLACES
        if (gain := forecaster.gain(capacity.with_places(None))) > _WORTHWHILE:
            yield (
                f"Leaving max_running unset would add {_change(gain)}, with each candidate running "
                f"for {units.days(stay(None))}."
            )
            return
    if (days := pace.days()) > _SLOW_DAYS:
        harmless = (k for k in options if forecaster.gain(capacity.with_places(k)) >= _HARMLESS)
        if (lean := next(harmless, None)) and stay(lean) <= days / 2:
            yield (
                f"Setting max_running to {lean:,} would cut a candidate's run to "
                f"{units.days(stay(lean))}, for about as many discoveries."
            )


def _shorten(forecaster: Forecaster) -> Iterator[str]:
    """Advice on the window, which needs the delays and a metric that counts conversions."""
    capacity = forecaster.pace.capacity
    delays = Delays.stated(capacity.supply)
    if delays is None or not capacity.search.primary_metric.sd_follows_mean:
        return
    shorter: dict[str, Capacity] = {
        name: capacity.with_window(weeks)
        for name, weeks in _WINDOWS.items()
        if weeks < capacity.window_weeks and capacity.kept(weeks) >= _FEWEST_KEPT
    }
    gains = {name: forecaster.gain(each) for name, each in shorter.items()}
    enough = _HARMLESS * max([1, *gains.values()])
    days = {name: forecaster.days(each) for name, each in shorter.items() if gains[name] >= enough}
    if not days:
        return
    # The longest window that is nearly as quick as any keeps the most conversions.
    name = next(name for name in days if _HARMLESS * days[name] <= min(days.values()))
    sooner, benefits = 1 - days[name] / forecaster.days(capacity), []
    if sooner >= _WORTHWHILE - 1:
        benefits.append(f"find winners {_roughly(sooner)} sooner")
    if gains[name] >= _WORTHWHILE:
        benefits.append(f"add {_change(gains[name])} to the discoveries")
    if not benefits:
        return
    lost = 1 - capacity.kept(shorter[name].window_weeks)
    yield (
        f"90% of conversions come within {in_words(7 * delays.p90)}; a {name} window would "
        f"{' and '.join(benefits)}, counting the {_roughly(lost)} of conversions that it would "
        "lose."
    )
    if lost >= 0.005 and not capacity.search.has_control:
        yield "Every rate would fall by that share, so lower the target and the prior to match."


def _change(gain: float) -> str:
    return _roughly(gain - 1) if gain >= 1.005 else "nothing"


def _more(gain: float) -> str:
    return f"{_roughly(gain - 1) if gain >= 1.005 else 'no'} more"


def _roughly(share: float) -> str:
    """Advice is no surer than a whole percent."""
    return units.share(round(share, 2))
