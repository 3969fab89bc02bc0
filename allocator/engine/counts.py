"""A program's running totals."""

from dataclasses import dataclass, field

from allocator.engine.sample_ratio import Split


@dataclass(slots=True)
class Counts:
    """The field names are a stored format."""

    visitors: int = 0
    outcomes: int = 0
    visitors_since_outcome: int = 0
    submitted: int = 0
    queued: int = 0
    runs: int = 0
    decisions: int = 0
    discovered: int = 0
    rejected: int = 0
    withdrawn: int = 0
    returning: int = 0
    """The assignments of visitors who had had one before."""
    voided: int = 0
    ended_split: Split = field(default_factory=Split)
    """Of a lift search's ended runs together: most are too short to show a mismatch alone."""
