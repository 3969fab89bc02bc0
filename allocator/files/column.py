"""A column of cells, kept so that each different cell is stored and interpreted only once."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from allocator.files.cells import to_number

_SAMPLE = 500


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds `distinct[codes[i]]`. Some row holds each of the distinct cells."""

    codes: NDArray[np.int32]
    distinct: Sequence[str]

    @staticmethod
    def of(cells: Sequence[str]) -> "Column":
        places: dict[Hashable, int] = {}
        # The number 1.234 in a workbook and the text "1.234" are equal strings, but differ.
        keys = (c if type(c) is str else (c, type(c), getattr(c, "remark", "")) for c in cells)
        codes = np.fromiter((places.setdefault(key, len(places)) for key in keys), np.int32)
        return Column(codes, [key[0] if isinstance(key, tuple) else str(key) for key in places])

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: int) -> str:
        return self.distinct[int(self.codes[index])]

    def cells(self) -> list[str]:
        distinct = list(self.distinct)
        return [distinct[code] for code in self.codes.tolist()]

    def head(self, size: int) -> list[str]:
        return [self[index] for index in range(min(size, len(self)))]

    def sample(self) -> list[str]:
        """A few hundred of the distinct cells, from all over the column."""
        step = len(self.distinct) // _SAMPLE + 1
        return [self.distinct[code] for code in range(0, len(self.distinct), step)]

    def where(self, test: Callable[[str], object]) -> NDArray[np.bool_]:
        """For each row, whether its cell passes the test."""
        return np.fromiter(map(bool, map(test, self.distinct)), np.bool_)[self.codes]

    def among(self, cells: Iterable[str]) -> NDArray[np.bool_]:
        """For each row, whether it holds one of these cells."""
        return self.where(frozenset(cells).__contains__)

    def take(self, rows: NDArray[Any]) -> Self:
        """The column of only these rows, which are given as indices or as a mask."""
        codes = self.codes[rows]
        used = np.zeros(len(self.distinct), np.bool_)
        used[codes] = True
        renumbered = np.cumsum(used, dtype=np.int32) - 1
        return type(self)(renumbered[codes], self._only(np.flatnonzero(used)))

    def as_text(self) -> "Column":
        """The column in which a number and the text that spells it are one cell, as ids are."""
        merged = Column.of(list(map(str, self.distinct)))
        return Column(merged.codes[self.codes], merged.distinct)

    def plain_numbers(self) -> NDArray[np.float64] | None:
        """The value of each distinct cell, if all are finite numbers as a program writes them."""
        with suppress(ValueError):
            values = np.fromiter(map(float, self.distinct), np.float64)
            # float() also takes "nan", "inf" and "1_0".
            if np.isfinite(values).all() and "_" not in "".join(self.distinct):
                return values
        return None

    def plain_times(self) -> NDArray[np.float64] | None:
        """Each distinct cell in seconds since 1970, if there is a quick way to tell."""
        return None

    def numbers(self, decimal: str, otherwise: float = math.nan) -> NDArray[np.float64]:
        """Each row's value: NaN where it is missing, and `otherwise` where it is no number."""
        values = self.plain_numbers() if decimal == "." else None
        if values is None:
            read = (to_number(cell, decimal) for cell in self.distinct)
            values = np.fromiter((otherwise if each is None else each for each in read), np.float64)
        return values[self.codes]

    def _only(self, codes: NDArray[np.intp]) -> Sequence[str]:
        return [self.distinct[code] for code in codes.tolist()]


def first_rows(codes: NDArray[Any], groups: int) -> NDArray[np.intp]:
    """For each code below `groups`, the first row that has it, or the number of rows if none."""
    firsts = np.full(groups, len(codes), np.int32)
    np.minimum.at(firsts, codes, np.arange(len(codes), dtype=np.int32))
    return firsts.astype(np.intp)


def combinations(*codes: NDArray[Any]) -> NDArray[np.intp]:
    """A number for each row, from 0 up, shared by the rows that agree in all these codes."""
    combined = np.zeros(len(codes[0]), np.intp)
    for each in codes:
        combined = np.unique(combined * (int(each.max()) + 1) + each, return_inverse=True)[1]
    return combined
