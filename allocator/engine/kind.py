"""The seam for kinds of program.

A kind owns its settings, its choice of an arm, its reading of evidence and its summary. Windows,
stickiness, storage and the log are written once, and ask the kind whatever differs. To add a kind,
subclass `KindSettings`, `Kind` and `Run`, give `Program` a field, and list it in `kinds.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

from allocator.engine.assignments import Assignment, Reason
from allocator.engine.batch import Batch
from allocator.engine.decisions import Decision
from allocator.engine.kind_settings import KindSettings
from allocator.engine.metrics.base import Results
from allocator.engine.priors import Prior
from allocator.engine.runs import Run, RunFactory, RunRecord
from allocator.engine.search.policy import PolicySummary, SolvedPolicy
from allocator.engine.settings import Program
from allocator.engine.state import State
from allocator.engine.warnings import ProgramWarning

T = TypeVar("T")
S = TypeVar("S", bound=KindSettings)

Preparation = Callable[[Batch], str]
"""Puts the result of slow work in force, and says in a few words what it was."""

Job = Callable[[], Preparation]
"""Slow work, which a server does on another thread and outside any transaction."""


class Intake(Protocol):
    """Finds runs for the new visitors of one batch."""

    def enrol(
        self, visitors: Sequence[int], returning: Container[int]
    ) -> Sequence[Assignment | Reason]:
        """Each visitor's place in a run, or why there is none. Some have been enrolled before."""


class History(Protocol):
    """What is stored of a program beyond its state."""

    def run(self, number: int) -> Run:
        """A run as it stands, or as it ended."""

    def results(self, control_payload: str | None) -> Sequence[Results]:
        """The evidence on the candidates that have ended against this control, or else on all."""

    def past_lifts(self) -> Sequence[tuple[float, float]]:
        """The log lifts, with their standard errors, that other programs' A/B tests ended on."""

    def recall(self, name: str, work: Callable[[], T]) -> T:
        """The result of slow work on the history, which may be reused until that has grown."""


class NoHistory:
    """The history of a program that has yet to be created."""

    def run(self, number: int) -> Run:
        raise LookupError(number)

    def results(self, control_payload: str | None) -> Sequence[Results]:
        return ()

    def past_lifts(self) -> Sequence[tuple[float, float]]:
        return ()

    def recall(self, name: str, work: Callable[[], T]) -> T:
        return work()


class Promoted(NamedTuple):
    """The decision that discovered a promoted candidate, and the thresholds that it had, if any."""

    discovery: Decision
    policy: SolvedPolicy | None


@dataclass(frozen=True, slots=True)
class Summary:
    """The part of a program's status that depends on its kind."""

    default_share: float
    """The share of the visitors inside the traffic share who are now shown the default payload."""
    queue_days: float | None = None
    policy: PolicySummary | None = None
    resting: int = 0
    max_running: int = 0
    baseline: float | None = None
    prior: Prior | None = None
    running: int | None = None
    """How many candidates to report as running, if not every one that has an open arm."""


class Kind(ABC, Generic[S]):
    """The behaviour of one kind of program, with the settings that a program gives it."""

    takes_candidates: ClassVar[bool]
    """Whether candidates can be submitted to a queue after the program has been created."""

    def __init__(self, settings: S) -> None:
        self.settings = settings

    @abstractmethod
    def prepare(self, state: State, history: History) -> Job:
        """The slow work that the program needs, such as solving its thresholds.

        This call reads what it needs of the history, and leaves the work itself to the job.
        """

    def prepare_default(self, state: State, history: History, promoted: Promoted | None) -> Job:
        """Like `prepare`, for a promotion or its undoing. `state` has the new default payload.

        `promoted` is the discovery whose payload that is, or None if it is nobody's.
        """
        return lambda: lambda batch: ""

    def is_prepared(self, state: State) -> bool:
        """Whether what is in force was prepared for these settings. If not, an update prepares."""
        return True

    def is_stale(self, state: State) -> bool:
        """Whether the traffic has changed enough to prepare again, in the background."""
        return False

    @abstractmethod
    def check_update(self, state: State, new: Program) -> None:
        """Raise `FailedPrecondition` if the program cannot take these settings for its own."""

    @abstractmethod
    def intake(self, batch: Batch) -> Intake:
        """What chooses an arm for each of this batch's new visitors."""

    def closed_because(self, state: State) -> Reason | None:
        """Why nobody gets more than the default payload, if that is so."""
        return None

    @abstractmethod
    def restore(self, record: RunRecord, policy: Callable[[int], SolvedPolicy]) -> RunFactory:
        """The inverse of `Run.record`. `policy` reads the program's thresholds by their number."""

    @abstractmethod
    def summary(self, state: State) -> Summary:
        """How the program stands now."""

    @abstractmethod
    def warnings(self, state: State, history: History) -> Iterator[ProgramWarning]:
        """What needs attention, beyond what `warnings.py` looks for in every program."""
