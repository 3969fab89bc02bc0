"""Rates, which reports write as fractions or as percentages, often without saying which."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from allocator.files import names
from allocator.files.doubt import Ambiguous

if TYPE_CHECKING:
    from allocator.files.table import Table

# A click-through rate that is typically above this is more likely a percentage without its sign.
_HIGHEST_USUAL_CTR = 0.3


def read_rates(
    table: "Table", name: str, unit: str | None = None, rows: NDArray[np.intp] | None = None
) -> NDArray[np.float64]:
    """The column as fractions, with NaN for a missing one. `unit` is "percent" or "fraction"."""
    values, place = table.numbers(name, True, rows=rows), f"{table.name}, column {name!r}"
    known = values[~np.isnan(values)]
    if any("%" in cell for cell in table.column(name).distinct) or not known.any():
        return values
    if unit:
        return values / 100 if unit == "percent" else values
    if known.max() > 1:
        named = names.RATE.within(name)
        amounts = names.MONEY.within(name) or names.DERIVED.within(name)
        # A lone rate above 1 among fractions is more likely a slip than a sign of percentages.
        if known.max() > 100 or known.min() < 0 or (amounts and not named):
            return values
        if not names.PERCENT.within(name) and (known > 1).sum() == 1 < len(known) / 2:
            raise _either_unit(place, f"only {known.max():g} is above 1", float(np.median(known)))
        table.notes.append(f"{place}: read as percentages, since a rate cannot be {known.max():g}")
        return values / 100
    typical = float(np.median(known))
    if names.PERCENT.within(name) or (names.CLICK.within(name) and typical > _HIGHEST_USUAL_CTR):
        raise _either_unit(place, "no rate is above 1", typical or float(known.max()))
    return values


def _either_unit(place: str, cause: str, example: float) -> Ambiguous:
    percent, fraction = f"{example:g}%", f"{100 * example:g}%"
    return Ambiguous(
        f"{place}: {cause}, so {example:g} could mean {percent} or {fraction}; a % in each cell "
        "would say which",
        [
            (f"for {percent}", ["--rate-unit", "percent"]),
            (f"for {fraction}", ["--rate-unit", "fraction"]),
        ],
    )
