"""What the imports of outcomes and of events share.

A file may span many transactions, so it is made all or nothing in two passes: the server checks
every row, and only then stores any. A stored row is a duplicate from then on, so running an
interrupted import again completes it.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from allocator import limits, units
from allocator.cli.output import note, print_fields, print_json, progress, row_ranges
from allocator.errors import AllocatorError, Unavailable

DryRun = Annotated[bool, typer.Option("--dry-run", help="Check, and store nothing.")]

_SHOWN = 20


class Receipt(NamedTuple):
    result: str
    """An `OutcomeResult`, in lower case and without its prefix."""
    problem: str = ""


@dataclass
class Import:
    """A file's rows on their way to a server, each with what the server last said of it."""

    file: Path
    items: Sequence[dict[str, Any]]
    row_numbers: Sequence[int]
    call: Callable[[Sequence[dict[str, Any]], bool], Any]
    """Sends one batch, and is told whether the server should only check it."""
    problems: dict[str, str]
    """Each result that leaves a row out, and its meaning if that is a fault of the row."""
    receipts: list[Receipt] = field(default_factory=list)
    stored: bool = False

    def send(self, items: Sequence[dict[str, Any]], *, validate_only: bool) -> Iterator[Receipt]:
        from allocator.v1.router_service_pb2 import OutcomeResult

        names = {n: key.removeprefix("OUTCOME_RESULT_").lower() for key, n in OutcomeResult.items()}
        with progress("Checking" if validate_only else "Storing", len(items)) as set_done:
            for start in range(0, len(items), limits.BATCH_ITEMS):
                reply = self.call(items[start : start + limits.BATCH_ITEMS], validate_only)
                for index, result in enumerate(names[number] for number in reply.results):
                    yield Receipt(
                        result, reply.problems.get(index) or self.problems.get(result, "")
                    )
                set_done(start + len(reply.results))

    def check(self) -> None:
        self.receipts = list(self.send(self.items, validate_only=True))

    def store(self) -> None:
        """Send the rows that passed, and replace their receipts with what became of them."""
        passed = [index for index, each in enumerate(self.receipts) if each.result == "recorded"]
        sent = self.send([self.items[index] for index in passed], validate_only=False)
        done = 0
        try:
            for index, receipt in zip(passed, sent, strict=True):
                self.receipts[index] = receipt
                done += 1
        except AllocatorError as error:
            raise Unavailable(
                f"{error}; the import stopped with at least {done:,} of {len(passed):,} rows "
                "stored; run it again before their windows end to store the rest"
            ) from None
        self.stored = True

    def results(self) -> set[str]:
        return {each.result for each in self.receipts}

    def report(self, faults: Collection[str], as_json: bool) -> None:
        """Print how many rows had each result, and name those whose result is among `faults`."""
        self._print_counts(as_json)
        rows = defaultdict(list)
        for row, receipt in zip(self.row_numbers, self.receipts, strict=True):
            if receipt.result in faults:
                rows[receipt.problem].append(row)
        for problem, numbers in islice(rows.items(), _SHOWN):
            more = f" and {len(numbers) - _SHOWN:,} more" if numbers[_SHOWN:] else ""
            note(f"{self.file}, {row_ranges(numbers[:_SHOWN])}{more}: {problem}")
        if len(rows) > _SHOWN:
            note(f"and {len(rows) - _SHOWN:,} more problems; --json lists them all")
        if rows and self.stored:
            raise Unavailable(
                "those rows changed on the server after the check; the rest are stored"
            )

    def _print_counts(self, as_json: bool) -> None:
        tally = Counter(each.result for each in self.receipts)
        counts = {each: tally[each] for each in ("recorded", "duplicate", *self.problems)}
        if as_json:
            problems = [
                {"row": row, "result": f"OUTCOME_RESULT_{result.upper()}", "problem": problem}
                for row, (result, problem) in zip(self.row_numbers, self.receipts, strict=True)
                if problem
            ]
            totals = {"stored": self.stored, "rows": len(self.items)}
            print_json(totals | counts | {"problems": problems})
            return
        fields = {"rows": len(self.items)}
        fields["recorded" if self.stored else "would be recorded"] = counts.pop("recorded")
        fields |= {result.replace("_", " "): count for result, count in counts.items() if count}
        print_fields((name, units.count(count)) for name, count in fields.items())
