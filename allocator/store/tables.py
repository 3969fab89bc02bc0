"""The schema. Times are milliseconds since the Unix epoch; JSON is stored as text.

SQLModel does not validate a table model, so input is checked at the boundary and the constraints
here are the last line of defence. The key of everything that a program owns starts with the
program, so programs can be spread over databases.
"""

from sqlalchemy import BigInteger, CheckConstraint, Double, Index, MetaData, SmallInteger, Text
from sqlmodel import Field, SQLModel

_CLUSTERED = {"sqlite_with_rowid": False}


class Table(SQLModel):
    metadata = MetaData(naming_convention={"pk": "%(table_name)s_key"})


class ProgramRow(Table, table=True):
    __tablename__ = "programs"
    __table_args__ = (
        Index("programs_by_id", "program_id", unique=True),
        Index("programs_by_group", "exclusion_group"),
    )

    program: int | None = Field(default=None, primary_key=True)
    program_id: str = Field(sa_type=Text)
    salt: bytes
    create_ms: int = Field(sa_type=BigInteger)
    settings: str = Field(sa_type=Text)
    exclusion_group: str | None = Field(default=None, sa_type=Text)
    """The group that it is in now. Its settings go on naming one that it has left by ending."""
    preview_secret: bytes | None = None
    """What signs its previews. Unlike the salt, it is never given out."""


class StateRow(Table, table=True):
    """The row that each of a program's transactions locks and rewrites."""

    __tablename__ = "states"

    program: int = Field(primary_key=True, foreign_key="programs.program")
    phase: str = Field(sa_type=Text)
    due_ms: int | None = Field(default=None, sa_type=BigInteger)
    progress: str = Field(sa_type=Text)


class PolicyRow(Table, table=True):
    __tablename__ = "policies"

    program: int = Field(primary_key=True, foreign_key="programs.program")
    number: int = Field(primary_key=True)
    search: str = Field(sa_type=Text)
    conditions: str = Field(sa_type=Text)
    solution: bytes


class CandidateRow(Table, table=True):
    __tablename__ = "candidates"
    __table_args__ = (
        Index("candidates_by_number", "program", "number", unique=True),
        Index("candidates_in_queue_order", "program", "state", "rank", "number"),
        Index("candidates_by_promotion", "program", "promotion"),
        CheckConstraint(
            "state IN ('queued', 'running', 'discovered', 'rejected', 'withdrawn')",
            name="candidates_state",
        ),
    )

    program: int = Field(primary_key=True, foreign_key="programs.program")
    candidate_id: str = Field(primary_key=True, sa_type=Text)
    number: int = Field(sa_type=BigInteger)
    state: str = Field(sa_type=Text)
    rank: int = Field(sa_type=BigInteger)
    """Minus the priority, so that the queue is one ascending index."""
    submit_ms: int = Field(sa_type=BigInteger)
    confirmation: str | None = Field(default=None, sa_type=Text)
    confirmation_run: int | None = None
    promotion: int | None = None
    """Its place in the stack of promotions in force."""
    owner: str = Field(sa_type=Text)
    description: str = Field(sa_type=Text)
    payload: str = Field(sa_type=Text)
    replaced_payload: str | None = Field(default=None, sa_type=Text)


class RunRow(Table, table=True):
    """A run has a candidate and a policy, or else `test`, its kind's own definition of it."""

    __tablename__ = "runs"
    __table_args__ = (
        CheckConstraint("(policy IS NULL) <> (test IS NULL)", name="runs_kind"),
        Index("runs_by_end", "program", "pruned", "end_ms"),
    )

    program: int = Field(primary_key=True, foreign_key="programs.program")
    number: int = Field(primary_key=True)
    start_ms: int = Field(sa_type=BigInteger)
    end_ms: int | None = Field(default=None, sa_type=BigInteger)
    pruned: bool = False
    window_ms: int = Field(sa_type=BigInteger)
    candidate_id: str | None = Field(default=None, sa_type=Text)
    policy: int | None = None
    test: str | None = Field(default=None, sa_type=Text)
    control_payload: str = Field(sa_type=Text)
    progress: str | None = Field(default=None, sa_type=Text)
    """As it ended. Until then it is part of the program's state."""


class AssignmentRow(Table, table=True):
    """It has no foreign keys, which would cost a look-up for every visitor."""

    __tablename__ = "assignments"
    __table_args__ = (
        Index("assignments_by_visitor", "program", "visitor", "replaced_ms", unique=True),
        _CLUSTERED,
    )

    program: int = Field(primary_key=True)
    run: int = Field(primary_key=True)
    position: int = Field(primary_key=True, sa_type=BigInteger)
    visitor: int = Field(sa_type=BigInteger)
    replaced_ms: int = Field(sa_type=BigInteger)
    """0 while it is the visitor's latest, so the index allows each visitor one such row."""
    arm: int = Field(sa_type=SmallInteger)
    deadline_ms: int = Field(sa_type=BigInteger)
    value: float | None = Field(default=None, sa_type=Double)
    other_values: str | None = Field(default=None, sa_type=Text)
    """The outcomes for goals after the first."""
    covariates: str | None = Field(default=None, sa_type=Text)


class DeliveryRow(Table, table=True):
    """An event that has been counted. The deadline leads, so rows come and go in order."""

    __tablename__ = "deliveries"
    __table_args__ = (_CLUSTERED,)

    program: int = Field(primary_key=True)
    deadline_ms: int = Field(primary_key=True, sa_type=BigInteger)
    visitor: int = Field(primary_key=True, sa_type=BigInteger)
    digest: int = Field(primary_key=True, sa_type=BigInteger)
    value: float = Field(sa_type=Double)


class ListenerRow(Table, table=True):
    __tablename__ = "listeners"

    program: int = Field(primary_key=True, foreign_key="programs.program")
    event: str = Field(primary_key=True, sa_type=Text)


class CheckpointRow(Table, table=True):
    __tablename__ = "checkpoints"

    program: int = Field(primary_key=True)
    run: int = Field(primary_key=True)
    resolved: int = Field(primary_key=True, sa_type=BigInteger)
    time_ms: int = Field(sa_type=BigInteger)
    evidence: str = Field(sa_type=Text)


class DecisionRow(Table, table=True):
    __tablename__ = "decisions"
    __table_args__ = (
        Index("decisions_by_verdict", "program", "verdict", "sequence"),
        Index(
            "decisions_by_candidate",
            *("program", "candidate_id", "confirms_sequence", "run"),
            unique=True,
        ),
        CheckConstraint(
            "verdict IN ('discovered', 'rejected', 'withdrawn')", name="decisions_verdict"
        ),
    )

    program: int = Field(primary_key=True, foreign_key="programs.program")
    sequence: int = Field(primary_key=True, sa_type=BigInteger)
    time_ms: int = Field(sa_type=BigInteger)
    candidate_id: str = Field(sa_type=Text)
    verdict: str = Field(sa_type=Text)
    cause: str = Field(sa_type=Text)
    run: int | None = None
    resolved: int = Field(sa_type=BigInteger)
    visitors: int = Field(sa_type=BigInteger)
    observations: int = Field(sa_type=BigInteger)
    total: float = Field(sa_type=Double)
    squares: float = Field(sa_type=Double)
    threshold: float | None = Field(default=None, sa_type=Double)
    confirms_sequence: int = Field(sa_type=BigInteger)
    evidence: str = Field(sa_type=Text)
    """The posterior and the policy, or the comparison."""


class AuditRow(Table, table=True):
    __tablename__ = "audit"
    __table_args__ = (Index("audit_by_program", "program_id", "number"),)

    number: int | None = Field(default=None, primary_key=True)
    time_ms: int = Field(sa_type=BigInteger)
    actor: str = Field(sa_type=Text)
    action: str = Field(sa_type=Text)
    program_id: str = Field(sa_type=Text)
    detail: str = Field(sa_type=Text)


class KeyRow(Table, table=True):
    """Any role may be stored. A server ignores the keys whose role it does not know."""

    __tablename__ = "api_keys"

    name: str = Field(primary_key=True, sa_type=Text)
    digest: bytes
    role: str = Field(sa_type=Text)
    programs: str = Field(sa_type=Text)
    create_ms: int = Field(sa_type=BigInteger)
    revoke_ms: int | None = Field(default=None, sa_type=BigInteger)
    rate: int | None = None
    """The most visitors and outcomes that each server takes from it in a second."""


class HeartbeatRow(Table, table=True):
    """One row, which an idle server rewrites to learn whether it still can."""

    __tablename__ = "heartbeat"

    number: int = Field(primary_key=True, sa_column_kwargs={"autoincrement": False})
    time_ms: int = Field(sa_type=BigInteger)


# The Core tables, which is how the store reads and writes: the ORM's unit of work is too slow.
programs = Table.metadata.tables["programs"]
states = Table.metadata.tables["states"]
policies = Table.metadata.tables["policies"]
candidates = Table.metadata.tables["candidates"]
runs = Table.metadata.tables["runs"]
assignments = Table.metadata.tables["assignments"]
deliveries = Table.metadata.tables["deliveries"]
listeners = Table.metadata.tables["listeners"]
checkpoints = Table.metadata.tables["checkpoints"]
decisions = Table.metadata.tables["decisions"]
audit = Table.metadata.tables["audit"]
api_keys = Table.metadata.tables["api_keys"]
heartbeat = Table.metadata.tables["heartbeat"]
