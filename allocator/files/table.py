"""Named columns of text, read as numbers on request, with errors that name the row and column."""

import difflib
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator.errors import InvalidInput
from allocator.files.cells import DECIMAL_MARKS, Typed, name_key, proving_cell, shown, to_number
from allocator.files.decoding import explain_doubt
from allocator.files.grid import SAMPLE_ROWS

_LARGEST_COUNT = 2**53
_NAMES_LISTED = 20
_PERCENT_TITLE = re.compile(r"%|percent|(?<![a-z])pct(?![a-z])", re.IGNORECASE)


class Table:
    """The data rows of a file. Column names match whatever their case and spacing.

    `row_numbers` are as an editor shows them. `notes` say what was skipped or assumed, and are
    for the user to see.
    """

    def __init__(
        self,
        name: str,
        columns: Sequence[tuple[str, list[str]]],
        row_numbers: list[int],
        *,
        notes: list[str],
        decimal: str | None,
        delimiter: str | None,
        from_json: bool,
        doubtful: re.Pattern[str] | None,
    ) -> None:
        self.name = name
        self.columns = [title for title, _ in columns]
        self.row_numbers = row_numbers
        self.notes = notes
        self.from_json = from_json
        self._cells = [cells for _, cells in columns]
        self._decimal = decimal
        self._delimiter = delimiter
        self._doubtful = doubtful

    def __len__(self) -> int:
        return len(self.row_numbers)

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.columns)

    def first_present(self, *names: str) -> str | None:
        """The first of these names that a column has."""
        return next(filter(self.has, names), None)

    def note_unused(self, columns: Sequence[str]) -> None:
        if columns:
            self.notes.append(f"{self.name}: did not use {', '.join(map(shown, columns))}")

    def error(self, index: int, column: str | None, cause: str) -> InvalidInput:
        """The error to raise for the data row at `index`."""
        place = f"{self.name}, row {self.row_numbers[index]}"
        if column is not None:
            place += f", column {column!r}"
        return InvalidInput(f"{place}: {cause}", field=column or "")

    def text(self, name: str) -> list[str]:
        """The column exactly as written, for ids and payloads. Refused if that is uncertain."""
        cells = self._column(name)
        if self._doubtful:
            for index, cell in enumerate(cells):
                if self._doubtful.search(cell):
                    context = "\n".join(cells[index : index + SAMPLE_ROWS])
                    raise self.error(index, name, explain_doubt(cell, context))
        return list(map(str, cells))

    def labels(self, name: str) -> list[str]:
        """The column for display or grouping, where a wrong accent costs only a note."""
        try:
            return self.text(name)
        except InvalidInput as doubt:
            cells = self._column(name)
            self.notes.append(f"{doubt}; it was taken as first shown")
            return list(map(str, cells))

    def values(self, name: str) -> list[Any]:
        """As `text`, but the numbers, lists and objects of a JSON file keep their types."""
        return [
            json.loads(text) if self.from_json and isinstance(cell, Typed) else text
            for cell, text in zip(self._column(name), self.text(name), strict=True)
        ]

    def numbers(
        self, name: str, allow_missing: bool = False, *, whole: bool = False
    ) -> NDArray[np.float64]:
        """The column as finite numbers, with NaN for a missing one if that is allowed.

        Where `whole` numbers are expected, "1,500" and "1.500" are both fifteen hundred.
        """
        cells = self._column(name)
        proof = None if self._decimal else proving_cell(cells)
        decimal = self._decimal or (proof[1] if proof else self._infer_decimal(name, whole))
        values = _plain_numbers(cells) if decimal == "." else None
        if values is not None:
            return values

        read = {cell: to_number(cell, decimal) for cell in set(cells) if type(cell) is str}
        numbers = [read[cell] if type(cell) is str else to_number(cell, ".") for cell in cells]
        if None in numbers:
            index = numbers.index(None)
            cause = f"{shown(cells[index])} is not a number"
            if proving_cell([cells[index]]):
                source = f"{shown(proof[0])} in the same column" if proof else "--decimal"
                cause += f" if the decimal mark is {decimal!r}, as {source} says"
            raise self.error(index, name, cause)
        values = np.array(numbers, dtype=np.float64)
        if not allow_missing:
            self.require_within(name, values, -np.inf, np.inf)
        return values

    def rates(self, name: str) -> NDArray[np.float64]:
        """As `numbers`, with missing ones allowed; but 2.7 under "CTR (%)" is 2.7%."""
        values = self.numbers(name, allow_missing=True)
        if not _PERCENT_TITLE.search(name) or any("%" in cell for cell in self._column(name)):
            return values
        place = f"{self.name}, column {name!r}"
        if (values > 1).any():
            self.notes.append(f"{place}: read as percentages, as its name says")
            return values / 100
        self.notes.append(f"{place}: read 0.5 as 50%; if it means 0.5%, write the % in the cells")
        return values

    def counts(self, name: str) -> NDArray[np.int64]:
        """The column as whole numbers from 0 up."""
        values = self.numbers(name, whole=True)
        faulty = (values < 0) | (values > _LARGEST_COUNT) | (values % 1 != 0)
        if faulty.any():
            index = int(faulty.argmax())
            cell = shown(self._column(name)[index])
            raise self.error(index, name, f"{cell} is not a count, a whole number from 0 to 2^53")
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

    def _column(self, name: str) -> list[str]:
        found = [i for i, title in enumerate(self.columns) if title == name] or [
            i for i, title in enumerate(self.columns) if name_key(title) == name_key(name)
        ]
        if not found:
            raise InvalidInput(f"{self.name} has no column {name!r}; {self._advice(name)}")
        if any(self._cells[other] != self._cells[found[0]] for other in found[1:]):
            raise InvalidInput(f"{self.name} has {len(found)} columns called {name!r}; rename one")
        return self._cells[found[0]]

    def _advice(self, missing: str) -> str:
        titles = {name_key(title): title for title in self.columns}
        close = difflib.get_close_matches(name_key(missing), titles, n=1)
        advice = f"did you mean {shown(titles[close[0]])}? Its" if close else "its"
        advice += " columns are " + ", ".join(map(shown, self.columns[:_NAMES_LISTED]))
        if self._doubtful and self._doubtful.search("".join(self.columns)):
            advice += ". The file is not UTF-8; name its code page with --encoding"
        return advice

    def _infer_decimal(self, name: str, whole: bool) -> str:
        """The decimal mark of a column in which no cell proves it."""
        cells = self._column(name)
        doubtful = [
            cell
            for cell in cells
            if ("." in cell or "," in cell)
            and not isinstance(cell, Typed)
            and to_number(cell, ".") is not None
        ]
        if not doubtful:
            return "."
        mark, other = (".", ",") if "." in doubtful[0] else (",", ".")
        # Fixed decimals would be on every cell; thousands separators are on the large ones only.
        mixed = any(cell.isdigit() and cell != "0" for cell in cells)
        if whole and (mixed or not all(cell.endswith("000") for cell in doubtful)):
            return other
        if elsewhere := self._decimal_of_other_columns():
            return elsewhere
        if (self._delimiter == "," or self.from_json) and (whole if mark == "," else not mixed):
            return "."
        point, comma = (to_number(doubtful[0], mark) for mark in DECIMAL_MARKS)
        raise self.error(
            cells.index(doubtful[0]),
            name,
            f"{shown(doubtful[0])} is {point:g} with --decimal . but {comma:g} with --decimal , "
            "and nothing in the file says which",
        )

    def _decimal_of_other_columns(self) -> str | None:
        marks = set()
        for cells in self._cells:
            sample = cells[:SAMPLE_ROWS]
            proof = proving_cell(sample)
            if proof and all(to_number(cell, proof[1]) is not None for cell in sample):
                marks.add(proof[1])
        return marks.pop() if len(marks) == 1 else None


def _plain_numbers(cells: list[str]) -> NDArray[np.float64] | None:
    """The fast path, for a column that a program wrote."""
    with suppress(ValueError):
        values = np.array(list(map(float, cells)))
        # float() also takes "nan", "inf" and "1_0".
        if np.isfinite(values).all() and "_" not in "".join(cells):
            return values
    return None
