"""Telling a totals row from a real row, by its arithmetic and not by its label alone."""

import math
import re
from collections.abc import Sequence
from enum import Enum, auto
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator.files.cells import is_missing, is_number, proving_cell, to_number
from allocator.files.column import Column
from allocator.files.grid import SAMPLE_ROWS

_AVERAGE = re.compile(r"(overall )?(average|avg|mean)\s*([:(].*)?", re.IGNORECASE)
_TOTAL = re.compile(
    r"((grand |overall )?(totals?|sum|suma|summe|gesamt\w*|totale|totaal|toplam|razem)|overall"
    r"|итого|合計|合计|总计|합계)\s*([:(].*|[-\u2013\u2014] .*| général| general| result)?",
    re.IGNORECASE,
)
_SUBTOTAL = re.compile(r"(sub-?|\b)totals?\b", re.IGNORECASE)
_EVERYTHING = re.compile(r"\(?all\b.*|both|combined|results from \d+ .*|null|", re.IGNORECASE)
_ROUNDING = 0.005
_MOST_AT_AN_END = 20
# A column with more different cells than this holds ids, among which nobody writes subtotals.
_MOST_LABELS = 100_000


class _Verdict(Enum):
    """How a number compares with the rest of its column."""

    SUM = auto()
    MORE = auto()
    """It exceeds the sum, as the total of a filtered report does."""
    PART = auto()
    """It is short of the sum, but larger than any one row."""
    DENIED = auto()
    UNKNOWN = auto()


def is_total_label(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell.strip()) or _AVERAGE.fullmatch(cell.strip()))


def find_totals(columns: Sequence[Column]) -> tuple[list[int], list[int]]:
    """The indices of the rows that sum up others, and of those that are only labelled so."""
    if len(columns) < 2 or len(columns[0]) < 2:
        return [], []
    return _Search(columns).run()


class _Search:
    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = columns
        self.size = len(columns[0])
        self.body = np.ones(self.size, np.bool_)
        self.numbers = cache(lambda position, mark: columns[position].numbers(mark))
        self.marks = cache(lambda position: _marks(columns[position]))

    def run(self) -> tuple[list[int], list[int]]:
        foot = self._labelled_run(range(self.size - 1, 0, -1))
        head = self._labelled_run(range(self.size - len(foot) - 1))
        self.body[head + foot] = False
        totals = set(self._subtotals())
        self.body[list(totals)] = False
        for block in (foot, head):
            # Once one row of a block is a total, the rest are those of its parts.
            known = totals.intersection(block) or any(map(self._is_labelled_total, block))
            if known or (len(block) > 1 and self._add_up(block)):
                totals.update(block)
        for index in (self.size - 1, 0):
            if self.body[index]:
                self.body[index] = False
                if self._is_unlabelled_total(index):
                    totals.add(index)
                else:
                    self.body[index] = True
        return sorted(totals), sorted({*head, *foot} - totals)

    def _row(self, index: int) -> list[str]:
        return [column[index] for column in self.columns]

    def _own_words(self, index: int) -> list[str]:
        """The row's text, apart from what other rows have too, such as a currency or a date."""
        return [
            cell
            for cell, column in zip(self._row(index), self.columns, strict=True)
            if to_number(cell, ".") is None and not is_number(cell)
            if is_total_label(cell) or (column.codes == column.codes[index]).sum() == 1
        ]

    def _label(self, index: int) -> str:
        if not any(map(is_total_label, row := self._row(index))):
            return ""
        words = self._own_words(index)
        plausible = len(words) == 1 or any(map(is_number, row))
        return words[0] if plausible and is_total_label(words[0]) else ""

    def _labelled_run(self, indices: range) -> list[int]:
        run = []
        for index in indices[:_MOST_AT_AN_END]:
            if not self._label(index):
                break
            run.append(index)
        return run

    def _is_labelled_total(self, index: int) -> bool:
        label = self._label(index)
        verdicts = self._verdicts([index], label)
        # "Total: Search" says that it covers only a part, whereas "Total" must cover it all.
        if re.search(r"[:(\u2013\u2014-]\s*\w", label):
            return _Verdict.DENIED not in verdicts or verdicts.count(_Verdict.PART) > 1
        denied = _Verdict.DENIED in verdicts or _Verdict.PART in verdicts
        # One sum can be chance if another column denies it; two leave room for a maximum.
        return not denied or verdicts.count(_Verdict.SUM) + verdicts.count(_Verdict.MORE) > 1

    def _add_up(self, block: list[int]) -> bool:
        verdicts = self._verdicts(block, "total")
        return _Verdict.SUM in verdicts or verdicts.count(_Verdict.MORE) > 1

    def _is_unlabelled_total(self, index: int) -> bool:
        row, others = self._row(index), int(self.body.sum())
        # Every file's first and last rows come here, so most must leave before a full pass.
        if not any(self._exceeds_head(index, position) for position in range(len(row))):
            return False
        words = self._own_words(index)
        has_gap = any(_is_only_gap(column, index) for column in self.columns)
        lacks_name = has_gap and not words
        hinted = lacks_name or (len(words) == 1 and _EVERYTHING.fullmatch(words[0]))
        # Without a hint, chance could make a few rows add up, above all in one column.
        plausible = len(words) <= 1 and others >= (2 if hinted else 5)
        if not (plausible or (has_gap and others >= 2)):
            return False
        verdicts = self._verdicts([index])
        sums, more = verdicts.count(_Verdict.SUM), verdicts.count(_Verdict.MORE)
        denied = _Verdict.DENIED in verdicts or _Verdict.PART in verdicts
        # A total may have words of its own, such as a mean duration or "Multiple settings".
        if has_gap and sums > 1:
            return True
        if not plausible:
            return False
        if hinted and sums + more > 1:
            return True
        if lacks_name and others > 2:
            return not denied and sums > 0
        return not denied and not more and sums > 1

    def _exceeds_head(self, index: int, position: int) -> bool:
        """Whether the cell could be the sum of a column that starts like this one."""
        column = self.columns[position]
        if not is_number(column[index]):
            return False
        head = column.take(np.flatnonzero(self.body[:SAMPLE_ROWS]))
        for mark in self.marks(position):
            stated, values = to_number(column[index], mark), head.numbers(mark)
            values = values[~np.isnan(values)]
            if stated and len(values) and values.max() < stated >= values.sum() / (1 + _ROUNDING):
                return True
        return False

    def _verdicts(self, rows: list[int], label: str = "") -> list[_Verdict]:
        """For each column in which these rows have numbers, how their sum compares with it."""
        verdicts = []
        for position, column in enumerate(self.columns):
            if all(is_number(column[index]) for index in rows):
                readings = (self.numbers(position, mark) for mark in self.marks(position))
                found = [_compare(each[rows].sum(), each[self.body], label) for each in readings]
                verdicts.append(min(found, key=lambda verdict: verdict.value))
        return verdicts

    def _subtotals(self) -> list[int]:
        """Rows such as "March Total", or an ad's row for "All" ages, that add up their group."""
        found: list[int] = []
        for column in self.columns:
            if len(column.distinct) > _MOST_LABELS:
                continue
            named = np.flatnonzero(column.where(_SUBTOTAL.search))
            found += named[self._sum_their_groups(named)].tolist()
            # These labels are weak evidence, so every row that has one must add up.
            vague = np.flatnonzero(column.where(_EVERYTHING.fullmatch))
            if 1 < len(vague) <= self.size / 3 + 1 and not any(map(is_number, column.sample())):
                adding_up = self._sum_their_groups(vague)
                if adding_up[1:-1].all() and adding_up.sum() >= max(2, len(vague) - 1):
                    found += vague[adding_up].tolist()
        return found

    def _sum_their_groups(self, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Whether each row sums those between it and the one before it, or else the one after."""
        if not len(rows):
            return np.zeros(0, np.bool_)
        edges = np.r_[-1, rows, self.size]
        agree, deny = np.zeros((2, 2, len(rows)), np.intp)
        for position, column in enumerate(self.columns):
            if not any(map(is_number, column.sample())):
                continue
            readings = [_group_sums(self.numbers(position, m), edges) for m in self.marks(position)]
            agrees = np.any([each[0] for each in readings], axis=0)
            agree += agrees
            deny += ~agrees & np.any([each[1] for each in readings], axis=0)
        return np.asarray(((agree > 1) | ((agree > 0) & (deny == 0))).any(axis=0))


def _group_sums(values: NDArray[np.float64], edges: NDArray[Any]) -> tuple[Any, Any]:
    """For the groups above and below each inner edge: whether it is their sum, and if it is not."""
    running = np.r_[0, np.cumsum(np.nan_to_num(values))]
    between = running[edges[1:]] - running[edges[:-1] + 1]
    sums, stated = np.array([between[:-1], between[1:]]), values[edges[1:-1]]
    # Outcomes of 0 and 1 add up by chance. A rate, which is not whole, neither agrees nor denies.
    equal = np.isclose(sums, stated, rtol=1e-9)
    return equal & (stated > 1), ~equal & (stated % 1 == 0) & (sums % 1 == 0)


def _is_only_gap(column: Column, index: int) -> bool:
    """Whether the row's cell is empty or stands for nothing, unlike every other in its column."""
    return is_missing(column[index]) and (column.codes == column.codes[index]).sum() == 1


def _marks(column: Column) -> str:
    sample = [column[-1], *column.head(SAMPLE_ROWS)]
    if proof := proving_cell(sample):
        return proof[1]
    return ".," if any("." in each or "," in each for each in sample) else "."


def _compare(stated: float, column: NDArray[np.float64], label: str) -> _Verdict:
    values = column[~np.isnan(column)]
    if math.isnan(stated):
        return _Verdict.UNKNOWN
    if not len(values):
        return _Verdict.SUM if stated == len(column) else _Verdict.DENIED
    total, whole = float(values.sum()), stated % 1 == 0
    if stated == total == 0:
        return _Verdict.UNKNOWN
    if _AVERAGE.fullmatch(label):
        mean, rounding = total / len(values), 0.5 if whole else 0.05
        close = math.isclose(stated, mean, rel_tol=_ROUNDING, abs_tol=rounding)
        return _Verdict.SUM if close else _Verdict.DENIED
    if whole and not (values % 1).any():
        if stated >= total:
            return _Verdict.SUM if stated == total else _Verdict.MORE
        return _Verdict.PART if stated > values.max() else _Verdict.DENIED
    # The total of a column of rates is a pooled rate, which cannot be checked.
    close = math.isclose(stated, total, rel_tol=_ROUNDING if label else 1e-9)
    return _Verdict.SUM if close else _Verdict.UNKNOWN
