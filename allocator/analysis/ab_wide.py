"""A recorded test with its arms side by side, in columns such as "control_visitors"."""

from collections import defaultdict

import numpy as np

from allocator.files import Table, names
from allocator.files.cells import shown
from allocator.files.column import Column
from allocator.files.stacking import join_columns

_ARM = "variant"


def lengthen(table: Table) -> None:
    """If the table's arms are side by side, give each its own rows, under a column of arms."""
    found = _by_arm(table.columns, at_start=True) or _by_arm(table.columns, at_start=False)
    if not found or table.has(_ARM):
        return
    measures = [
        name for name in next(iter(found.values())) if all(name in own for own in found.values())
    ]
    wide = {title for own in found.values() for title in own.values()}
    shared = [title for title in table.columns if title not in wide]
    rows = np.tile(np.arange(len(table)), len(found))
    arms = Column(np.repeat(np.arange(len(found), dtype=np.int32), len(table)), list(found))
    stacked = [
        join_columns([table.column(own[name]) for own in found.values()]) for name in measures
    ]
    table.keep(rows)
    table.cells = [*map(table.column, shared), arms, *stacked]
    table.columns = [*shared, _ARM, *measures]
    table.notes.append(
        f"{table.name}: took {', '.join(map(shown, found))} in the header as the arms"
    )


def _by_arm(titles: list[str], *, at_start: bool) -> dict[str, dict[str, str]]:
    """For each arm, the title of each measure, if every arm has its trials and an outcome."""
    for length in (1, 2):
        found: dict[str, dict[str, str]] = defaultdict(dict)
        for title in titles:
            parts = names.words(title).split()
            cut = length if at_start else -length
            arm, measure = (parts[:cut], parts[cut:])[:: 1 if at_start else -1]
            if arm and measure:
                found[" ".join(arm)][" ".join(measure)] = title
        complete = {
            arm: own
            for arm, own in found.items()
            if any(names.trials_rank(name) is not None for name in own)
            if any(map(names.counts_successes, own))
            if not names.QUALIFIER.matches(arm)
        }
        if len(complete) > 1:
            return complete
    return {}
