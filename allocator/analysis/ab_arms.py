"""Which column of a recorded test says what each row saw, and which arm is the control."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from allocator import limits
from allocator.analysis.ab_evidence import ARM_COLUMNS, Request
from allocator.analysis.ab_long import widen
from allocator.analysis.ab_wide import lengthen
from allocator.errors import InvalidInput
from allocator.files import Table, names
from allocator.files.cells import SQL_NULLS, name_key, shown, to_number
from allocator.files.column import Column, combinations
from allocator.files.doubt import Ambiguous
from allocator.files.grid import listed
from allocator.files.measures import holds_numbers
from allocator.files.names import Hint
from allocator.files.stacking import short_names
from allocator.files.times import holds_times

TEST_COLUMNS = ("experiment_id", "test_id", "program_id")

_TEST_NAMES = Hint("(?:experiment|test|exp)(?: name| key)?")
_SURELY_ARM = Hint(
    "variant|variante|variation|arm|treatment|treated|candidate id|^(?:group|gruppe)$",
    r"(?:test|experiment(?:al)?|exp|ab|a b|split|control) (?:group|bucket|cell|condition|version)",
)
_MAYBE_ARM = Hint(
    "version|segment|group|cohort|bucket|condition|cell|branch|experience|test|experiment|ab",
    "exposed|control|holdout|combination|creative|headline|subject|ad|campaign|design|layout",
)
_CONTROL = Hint("control|ctrl|baseline|original|holdout|kontroll?e?|kontrollgruppe|témoin|contrôle")
# From the likeliest on. Each is a whole name, apart from a word such as "variant" or "page".
_MAYBE_CONTROL = tuple(
    Hint(rf"(?:\w+ )?(?:{label})(?: \w+)?")
    for label in (
        "old|current|existing|default|base|legacy|placebo|psa|champion",
        r"no \w+|none|off",
    )
) + tuple(Hint(rf"(?:\w+ )?(?:{label})") for label in ("a", "0|false|no", "c"))
_NOT_CONTROL = Hint("new|treatment|treated|test|variant|variation|challenger|experiment(?:al)?")
_NO_ARM = ("", *SQL_NULLS, "#N/A")
_UNASSIGNED = "(not set)"


@dataclass(frozen=True, eq=False)
class Arms:
    """Each row's arm and test. `taken` names the columns that these came from."""

    title: str
    arms: Column
    tests: Column
    taken: list[str]


def read_arms(table: Table, request: Request) -> Arms:
    """Find the arms. The table loses the rows that have none, and gets one row for each arm."""
    if not (request.arm_column or table.sources or table.first_present(*ARM_COLUMNS)):
        lengthen(table)
    title = table.title(request.arm_column) if request.arm_column else _find_arm(table, request)
    if title is None:
        widen(table, request, None)
        assert table.sources
        files = Column(table.sources.codes, short_names(table.sources.distinct))
        return with_tests(table, "", files)
    _drop_rows_without_arm(table, title, request.missing)
    widen(table, request, title)
    written = table.groups(title)
    # An accented letter has two encodings, which look the same.
    composed = Column.of([unicodedata.normalize("NFC", name) for name in written.distinct])
    alike = len(composed.distinct) < len(written.distinct)
    arms = Column(composed.codes[written.codes], composed.distinct) if alike else written
    _note_lookalikes(table, arms)
    return with_tests(table, title, arms)


def with_tests(table: Table, title: str, arms: Column) -> Arms:
    others = [name for name in table.columns if name != title]
    named = [name for name in others if name_key(name) in map(name_key, TEST_COLUMNS)]
    # A column of tests' names has several arms in each test, unlike a second name for the arm.
    named += [
        name
        for name in filter(_TEST_NAMES.matches, others)
        if not holds_numbers(column := table.column(name))
        if combinations(column.codes, arms.codes).max() + 1 >= 2 * len(column.distinct)
    ]
    if not named:
        return Arms(title, arms, Column(np.zeros(len(table), np.int32), [""]), [title])
    tests = table.groups(named[0])
    if (blank := tests.among([""])).any():
        raise InvalidInput(f"{table.place(np.flatnonzero(blank), named[0])}: the id is missing")
    return Arms(title, arms, tests, [title, *named])


def choose_control(table: Table, arms: Arms, present: Sequence[str], stated: str | None) -> str:
    """The control among one test's arms, which are listed as they first appear."""
    if stated is not None:
        for name in sorted(present, key=lambda name: name != stated):
            if name.casefold() == stated.casefold():
                return name
        problem = f"no arm in {table.name} is called {shown(stated)}"
    elif found := _likely_control(arms.title, present):
        return found
    elif _are_numbered(present) or len(present) <= 2 < len(table):
        return min(present, key=_in_counting_order)
    elif len(present) <= 2 or len(arms.tests.distinct) > 1:
        return present[0]
    else:
        problem = f"nothing in {table.name} says which arm is the control"
    raise Ambiguous(
        f"{problem}; name the control with --control, one of {listed(list(map(shown, present)))}",
        [(f"to compare with {shown(name)}", ["--control", name]) for name in present],
    )


def _likely_control(title: str, present: Sequence[str]) -> str | None:
    if _CONTROL.within(title):  # In a column such as "is_control", the control has the 1.
        flagged = [name for name in present if to_number(name, ".") == 1]
        if flagged and len(present) == 2:
            return flagged[0]
    for test in (_CONTROL.matches, _CONTROL.within, *(hint.matches for hint in _MAYBE_CONTROL)):
        found = list(filter(test, present))
        if len({name.casefold() for name in found}) == 1:
            return found[0]
    plain = [name for name in present if not _NOT_CONTROL.within(name)]
    return plain[0] if len(plain) == 1 < len(present) else None


def _are_numbered(present: Sequence[str]) -> bool:
    """Whether the names differ only in a number, as "gate_30" and "gate_40" do."""
    return len({re.sub(r"\d+", "0", name) for name in present}) == 1


def _in_counting_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold())


def _find_arm(table: Table, request: Request) -> str | None:
    """The column that looks most like arms, by its name and its values; None for the files."""
    tests = table.first_present(*TEST_COLUMNS)
    most = (limits.VARIANTS + 1 + len(_NO_ARM)) * (
        len(table.column(tests).distinct) if tests else 1
    )
    others = {name_key(each or "") for each in (*TEST_COLUMNS, *request.goal_ids, request.trials)}
    scores = {}
    for name, column in zip(table.columns, table.cells, strict=True):
        sure = name_key(name) in map(name_key, ARM_COLUMNS)
        varies = 1 < len(column.distinct) <= most
        if name_key(name) not in others and (varies or (sure and not table.sources)):
            score = _score(name, column)
            if score or not (holds_numbers(column) or holds_times(column) or _is_other(name)):
                scores[name] = score
    ranked = sorted(scores, key=lambda name: -scores[name])
    if table.sources:
        # Files that each hold one arm are told apart by a column only if it names them.
        clear = [name for name in ranked if scores[name] > 2]
        return clear[0] if clear else None
    if not ranked:
        raise InvalidInput(
            f"{table.name} has no column that says which arm a row is about, with up to "
            f"{limits.VARIANTS + 1} names; name it with --arm, give one file for each arm, or test "
            f"one mean with --baseline. Its columns are {', '.join(map(shown, table.columns[:20]))}"
        )
    best = ranked[0]
    # Faint evidence does not outweigh another column that could be the arm.
    rivals = [
        name
        for name in ranked[1:]
        if scores[name] == scores[best] or (scores[best] < 2 and not _is_other(name))
        if not _same_groups(table.column(name), table.column(best))
    ]
    if rivals:
        raise Ambiguous(
            f"several columns of {table.name} could be the arm; name one with --arm",
            [(f"to compare by {shown(name)}", ["--arm", name]) for name in (best, *rivals)],
        )
    # Of several names for the same arms, "Subject 1" says more about the control than its text.
    alike = (name for name in ranked if _same_groups(table.column(name), table.column(best)))
    telling = (name for name in alike if _shows_control(name, table.column(name).distinct))
    return best if scores[best] > 2 else next(telling, best)


def _shows_control(title: str, present: Sequence[str]) -> bool:
    return bool(_likely_control(title, present)) or _are_numbered(present)


def _is_other(name: str) -> bool:
    known = names.COVARIATE.within(name) or names.PERSON.matches(name) or names.ID.matches(name)
    return known or names.outcome_rank(name) is not None


def _score(name: str, column: Column) -> int:
    labels = column.sample()
    by_name = 3 if _SURELY_ARM.within(name) else _MAYBE_ARM.within(name) + _TEST_NAMES.matches(name)
    if names.EARLIER.within(name) and not _CONTROL.within(name):
        return 0
    if holds_numbers(column):
        measured = names.outcome_rank(name) is not None or names.trials_rank(name) is not None
        plain = (
            len(labels) == 2 or by_name > 1 or _MAYBE_ARM.matches(name) or names.ID.matches(name)
        )
        return by_name if plain and not measured else 0
    if any(map(_CONTROL.within, labels)):
        return by_name + 3
    if {"a", "b"} <= {names.words(label).rpartition(" ")[2] for label in labels}:
        return by_name + 2
    hinted = any(hint.matches(label) for hint in _MAYBE_CONTROL[:3] for label in labels)
    return by_name + (
        not holds_times(column) and (hinted or (by_name > 0 and _are_numbered(labels)))
    )


def _same_groups(first: Column, second: Column) -> bool:
    pairs = int(combinations(first.codes, second.codes).max()) + 1
    return pairs == len(first.distinct) == len(second.distinct)


def _drop_rows_without_arm(table: Table, title: str, missing: str | None) -> None:
    column = table.column(title)
    blank = column.among(_NO_ARM)
    if blank.any() and missing is None:
        raise Ambiguous(
            f"{table.place(np.flatnonzero(blank), title)}: the arm is missing",
            [("to leave out the rows without one", ["--missing", "skip"])],
        )
    if (blank := blank | column.among([_UNASSIGNED])).all():
        raise InvalidInput(f"{table.name}, column {title!r}: no row has an arm")
    if blank.any():
        table.notes.append(f"{table.place(np.flatnonzero(blank), title)}: left out, with no arm")
        table.keep(np.flatnonzero(~blank))


def _note_lookalikes(table: Table, arms: Column) -> None:
    """Ids are text, so a slip such as "Blue." makes an arm of its own, which is easy to miss."""
    letters = [
        unicodedata.normalize("NFKC", name).casefold().strip(".,;: ") for name in arms.distinct
    ]
    if len(set(letters)) == len(letters):
        return
    spellings: dict[str, str] = {}
    slips = []
    for code in np.argsort(-np.bincount(arms.codes), kind="stable").tolist():
        name = arms.distinct[code]
        usual = spellings.setdefault(letters[code], name)
        if name != usual:
            slips.append((code, name, usual))
    if slips:
        code, name, usual = slips[0]
        more = f", and {len(slips) - 1:,} more are alike" if slips[1:] else ""
        table.notes.append(
            f"{table.place([int((arms.codes == code).argmax())])}: the arm {shown(name)} looks "
            f"like {shown(usual)}{more}; if they are one variant, spell them alike"
        )
