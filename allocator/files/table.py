"""Named columns of text, read as numbers on request, with errors that name the row and column."""

import difflib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator.errors import InvalidInput
from allocator.files.cells import (
    DECIMAL_MARKS,
    Faulty,
    Formatted,
    Typed,
    name_key,
    proving_cell,
    shown,
    to_number,
)
from allocator.files.column import Column
from allocator.files.decimals import doubtful_cells, infer_decimal
from allocator.files.decoding import explain_doubt
from allocator.files.doubt import Ambiguous
from allocator.files.grid import SAMPLE_ROWS, listed
from allocator.files.rates import read_rates

_LARGEST_COUNT = 2**53
_NAMES_LISTED = 20


@dataclass(eq=False, repr=False)
class Table:
    """The data rows of a file. Column names match whatever their case and spacing.

    `columns` lists the names. `row_numbers` are as an editor shows them. `notes` say what was
    skipped or assumed, and are for the user to see. A method that meets a cell which it cannot
    read raises `InvalidInput`, naming the row and the column.
    """

    name: str
    columns: list[str]
    cells: list[Column]
    lines: NDArray[np.int32]
    """The row numbers, as an array."""
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    delimiter: str | None = None
    from_json: bool = False
    """Whether the format, JSON or Parquet, gives its values types of their own."""
    doubtful: re.Pattern[str] | None = None
    """Matches the characters that an unknown code page may have changed."""
    sources: Column | None = None
    """Each row's file, if the table joins several."""

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def row_numbers(self) -> list[int]:
        return list(self.lines.tolist())

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.columns)

    def first_present(self, *names: str) -> str | None:
        """The first of these names that a column has."""
        return next(filter(self.has, names), None)

    def title(self, name: str) -> str:
        """The column's name as the file spells it."""
        return self.columns[self._position(name)]

    def column(self, name: str) -> Column:
        return self.cells[self._position(name)]

    def keep(self, indices: NDArray[np.intp]) -> None:
        """Remove every row but these."""
        self.cells, self.lines = [each.take(indices) for each in self.cells], self.lines[indices]
        self.sources = self.sources and self.sources.take(indices)
        vars(self).pop("row_numbers", None)

    def note_unused(self, columns: Sequence[str]) -> None:
        if columns:
            self.notes.append(f"{self.name}: did not use {', '.join(map(shown, columns))}")

    def place(self, indices: Sequence[int] | NDArray[np.intp], column: str | None = None) -> str:
        """Where these data rows are, for a message: the file, the first few rows, the column."""
        files = {self.sources[index] for index in indices[:5]} if self.sources else {self.name}
        rows = f"row{'s' * (len(indices) > 1)} {listed(self.lines[indices])}"
        place = f"{' and '.join(sorted(files))}, {rows}"
        return place if column is None else f"{place}, column {column!r}"

    def error(self, index: int, column: str | None, cause: str) -> InvalidInput:
        """The error to raise for the data row at `index`."""
        return InvalidInput(f"{self.place([index], column)}: {cause}", field=column or "")

    def text(self, name: str) -> list[str]:
        """The column exactly as written, for ids and payloads. Refused if that is uncertain."""
        self._require_certain(name)
        return self.column(name).as_text().cells()

    def groups(self, name: str) -> Column:
        """The column for display or grouping, where a wrong accent costs only a note."""
        try:
            self._require_certain(name)
        except InvalidInput as doubt:
            if (note := f"{doubt}; it was taken as first shown") not in self.notes:
                self.notes.append(note)
        return self.column(name).as_text()

    def labels(self, name: str) -> list[str]:
        """The cells of `groups`, as a list."""
        return self.groups(name).cells()

    def values(self, name: str) -> list[Any]:
        """As `text`, but JSON values keep their types, and a sheet's numbers are as shown."""
        self._require_certain(name)
        column = self.column(name)
        unshown = column.where(lambda cell: isinstance(cell, Formatted) and not cell.remark)
        if unshown.any():
            rows = np.flatnonzero(unshown)
            self.notes.append(
                f"{self.place(rows, name)}: took the value, such as {shown(column[rows[0]])}, "
                "without its format; store it as text to keep what the sheet shows"
            )
        return list(map(self._value, column.cells()))

    def numbers(
        self,
        name: str,
        allow_missing: bool = False,
        *,
        whole: bool = False,
        rows: NDArray[np.intp] | None = None,
    ) -> NDArray[np.float64]:
        """The column as finite numbers, with NaN for a missing one if that is allowed.

        Where `whole` numbers are expected, "1,500" and "1.500" are both fifteen hundred. Given
        the indices of some `rows`, it reads and returns only those.
        """
        column = self.column(name)
        proof = None if self.decimal else proving_cell(column.distinct)
        decimal = self.decimal or (proof[1] if proof else self._infer_decimal(name, whole))
        values = (column if rows is None else column.take(rows)).numbers(decimal, np.inf)
        if np.isinf(values).any():
            faulty = _among(rows, np.isinf(values))
            cell = column[faulty[0]]
            cause = cell.remark if isinstance(cell, Faulty) else f"{shown(cell)} is not a number"
            if proving_cell([cell]):
                source = f"{shown(proof[0])} in the same column" if proof else "--decimal"
                cause += f" if the decimal mark is {decimal!r}, as {source} says"
            raise InvalidInput(f"{self.place(faulty, name)}: {cause}", field=name)
        if not allow_missing:
            self.require_within(name, values, -np.inf, np.inf, rows)
        return values

    def rates(self, name: str) -> NDArray[np.float64]:
        """As `numbers`, with missing ones allowed; but a rate of 2.7 can only be 2.7%."""
        return read_rates(self, name)

    def counts(self, name: str) -> NDArray[np.int64]:
        """The column as whole numbers from 0 up."""
        return self.require_counts(name, self.numbers(name, whole=True))

    def require_counts(
        self, name: str, values: NDArray[np.float64], indices: NDArray[np.intp] | None = None
    ) -> NDArray[np.int64]:
        """Check that numbers read from a column are counts, and return them as integers."""
        wrong = (values < 0) | (values > _LARGEST_COUNT) | (values % 1 != 0)
        if wrong.any():
            faulty = _among(indices, wrong)
            cause = f"{shown(self.column(name)[faulty[0]])} is not a count, a whole number from 0"
            raise InvalidInput(f"{self.place(faulty, name)}: {cause} to 2^53", field=name)
        return values.astype(np.int64)

    def require_within(
        self,
        name: str,
        values: NDArray[np.float64],
        low: float,
        high: float,
        indices: NDArray[np.intp] | None = None,
    ) -> None:
        """Check numbers read from a column: from all its rows, or from those at `indices`."""
        within = (values >= low) & (values <= high)
        if not within.all():
            first = int(within.argmin())
            cause = f"{values[first]:g} is not from {low:g} to {high:g}"
            if np.isnan(values[first]):
                cause = "the number is missing"
            raise self.error(first if indices is None else int(indices[first]), name, cause)

    def _value(self, cell: str) -> Any:
        if isinstance(cell, Formatted):
            return cell.remark or str(cell)
        is_json = self.from_json and isinstance(cell, Typed) and not cell.endswith("inf")
        return json.loads(cell) if is_json else str(cell)

    def _require_certain(self, name: str) -> None:
        column = self.column(name)
        if not (self.delimiter or self.from_json):  # Only a workbook has formulas.
            faults = [cell.remark for cell in column.distinct if isinstance(cell, Faulty)]
            if faults:
                cause = listed(faults, "; ")
                raise InvalidInput(f"{self.name}, column {name!r}: {cause}", field=name)
        if self.doubtful and (doubted := column.where(self.doubtful.search)).any():
            index = int(doubted.argmax())
            near = range(index, min(index + SAMPLE_ROWS, len(self)))
            context = "\n".join(column[each] for each in near)
            raise explain_doubt(column[index], context, self.place([index], name), name)

    def _position(self, name: str) -> int:
        found = [i for i, title in enumerate(self.columns) if title == name] or [
            i for i, title in enumerate(self.columns) if name_key(title) == name_key(name)
        ]
        if not found:
            raise InvalidInput(f"{self.name} has no column {name!r}; {self._advice(name)}")
        if any(self.cells[other].cells() != self.cells[found[0]].cells() for other in found[1:]):
            raise InvalidInput(f"{self.name} has {len(found)} columns called {name!r}; rename one")
        return found[0]

    def _advice(self, missing: str) -> str:
        titles = {name_key(title): title for title in self.columns}
        close = difflib.get_close_matches(name_key(missing), titles, n=1)
        advice = f"did you mean {shown(titles[close[0]])}? Its" if close else "its"
        advice += " columns are " + ", ".join(map(shown, self.columns[:_NAMES_LISTED]))
        if self.doubtful and self.doubtful.search("".join(self.columns)):
            advice += ". The file is not UTF-8; name its code page with --encoding"
        return advice

    def _infer_decimal(self, name: str, whole: bool) -> str:
        column, usual = self.column(name), self.delimiter == "," or self.from_json
        if mark := infer_decimal(column, self.cells, whole=whole, points_usual=usual):
            return mark
        cell = doubtful_cells(column)[0]
        point, comma = (f"{to_number(cell, mark):g}" for mark in DECIMAL_MARKS)
        raise Ambiguous(
            f"{self.place([int(column.among([cell]).argmax())], name)}: {shown(cell)} is {point} "
            f"with --decimal . but {comma} with --decimal , and nothing in the file says which",
            [(f"for {point}", ["--decimal", "."]), (f"for {comma}", ["--decimal", ","])],
            field=name,
        )


def _among(indices: NDArray[np.intp] | None, mask: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The table's indices of the marked ones among these rows, or among all rows."""
    return np.flatnonzero(mask) if indices is None else indices[mask]
