"""The first schema."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "api_keys",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("programs", sa.Text(), nullable=False),
        sa.Column("create_ms", sa.BigInteger(), nullable=False),
        sa.Column("revoke_ms", sa.BigInteger(), nullable=True),
        sa.CheckConstraint("role IN ('router', 'team', 'admin')", name="api_keys_role"),
        sa.PrimaryKeyConstraint("name", name="api_keys_key"),
    )
    op.create_table(
        "assignments",
        sa.Column("program", sa.Integer(), nullable=False),
        sa.Column("run", sa.Integer(), nullable=False),
        sa.Column("position", sa.BigInteger(), nullable=False),
        sa.Column("visitor", sa.BigInteger(), nullable=False),
        sa.Column("replaced_ms", sa.BigInteger(), nullable=False),
        sa.Column("arm", sa.SmallInteger(), nullable=False),
        sa.Column("deadline_ms", sa.BigInteger(), nullable=False),
        sa.Column("value", sa.Double(), nullable=True),
        sa.Column("other_values", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("program", "run", "position", name="assignments_key"),
        sqlite_with_rowid=False,
    )
    op.create_index(
        "assignments_by_visitor", "assignments", ["program", "visitor", "replaced_ms"], unique=True
    )
    op.create_table(
        "audit",
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("time_ms", sa.BigInteger(), nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("program_id", sa.Text(), nullable=False),
        sa.Column("detail", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("number", name="audit_key"),
    )
    op.create_index("audit_by_program", "audit", ["program_id", "number"])
    op.create_table(
        "checkpoints",
        sa.Column("program", sa.Integer(), nullable=False),
        sa.Column("run", sa.Integer(), nullable=False),
        sa.Column("resolved", sa.BigInteger(), nullable=False),
        sa.Column("time_ms", sa.BigInteger(), nullable=False),
        sa.Column("evidence", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("program", "run", "resolved", name="checkpoints_key"),
    )
    op.create_table(
        "heartbeat",
        sa.Column("number", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("time_ms", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("number", name="heartbeat_key"),
    )
    op.create_table(
        "programs",
        sa.Column("program", sa.Integer(), nullable=False),
        sa.Column("program_id", sa.Text(), nullable=False),
        sa.Column("salt", sa.LargeBinary(), nullable=False),
        sa.Column("create_ms", sa.BigInteger(), nullable=False),
        sa.Column("settings", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("program", name="programs_key"),
    )
    op.create_index("programs_by_id", "programs", ["program_id"], unique=True)
    op.create_table(
        "candidates",
        sa.Column("program", sa.Integer(), nullable=False),
        sa.Column("candidate_id", sa.Text(), nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("rank", sa.BigInteger(), nullable=False),
        sa.Column("submit_ms", sa.BigInteger(), nullable=False),
        sa.Column("confirmation", sa.Text(), nullable=True),
        sa.Column("confirmation_run", sa.Integer(), nullable=True),
        sa.Column("promotion", sa.Integer(), nullable=True),
        sa.Column("owner", sa.Text(), nullable=False),
        sa.Column("description", sa.Text(), nullable=False),
        sa.Column("payload", sa.Text(), nullable=False),
        sa.Column("replaced_payload", sa.Text(), nullable=True),
        sa.CheckConstraint(
            "state IN ('queued', 'running', 'discovered', 'rejected', 'withdrawn')",
            name="candidates_state",
        ),
        sa.ForeignKeyConstraint(
            ["program"],
            ["programs.program"],
        ),
        sa.PrimaryKeyConstraint("program", "candidate_id", name="candidates_key"),
    )
    op.create_index("candidates_by_number", "candidates", ["program", "number"], unique=True)
    op.create_index("candidates_by_promotion", "candidates", ["program", "promotion"])
    op.create_index(
        "candidates_in_queue_order", "candidates", ["program", "state", "rank", "number"]
    )
    op.create_table(
        "decisions",
        sa.Column("program", sa.Integer(), nullable=False),
        sa.Column("sequence", sa.BigInteger(), nullable=False),
        sa.Column("time_ms", sa.BigInteger(), nullable=False),
        sa.Column("candidate_id", sa.Text(), nullable=False),
        sa.Column("verdict", sa.Text(), nullable=False),
        sa.Column("cause", sa.Text(), nullable=False),
        sa.Column("run", sa.Integer(), nullable=True),
        sa.Column("resolved", sa.BigInteger(), nullable=False),
        sa.Column("visitors", sa.BigInteger(), nullable=False),
        sa.Column("observations", sa.BigInteger(), nullable=False),
        sa.Column("total", sa.Double(), nullable=False),
        sa.Column("squares", sa.Double(), nullable=False),
        sa.Column("threshold", sa.Double(), nullable=True),
        sa.Column("confirms_sequence", sa.BigInteger(), nullable=False),
        sa.Column("evidence", sa.Text(), nullable=False),
        sa.CheckConstraint(
            "verdict IN ('discovered', 'rejected', 'withdrawn')", name="decisions_verdict"
        ),
        sa.ForeignKeyConstraint(
            ["program"],
            ["programs.program"],
        ),
        sa.PrimaryKeyConstraint("program", "sequence", name="decisions_key"),
    )
    op.create_index(
        "decisions_by_candidate",
        "decisions",
        ["program", "candidate_id", "confirms_sequence"],
        unique=True,
    )
    op.create_index("decisions_by_verdict", "decisions", ["program", "verdict", "sequence"])
    op.create_table(
        "policies",
        sa.Column("program", sa.Integer(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("search", sa.Text(), nullable=False),
        sa.Column("conditions", sa.Text(), nullable=False),
        sa.Column("solution", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["program"],
            ["programs.program"],
        ),
        sa.PrimaryKeyConstraint("program", "number", name="policies_key"),
    )
    op.create_table(
        "runs",
        sa.Column("program", sa.Integer(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("start_ms", sa.BigInteger(), nullable=False),
        sa.Column("end_ms", sa.BigInteger(), nullable=True),
        sa.Column("pruned", sa.Boolean(), nullable=False),
        sa.Column("window_ms", sa.BigInteger(), nullable=False),
        sa.Column("candidate_id", sa.Text(), nullable=True),
        sa.Column("policy", sa.Integer(), nullable=True),
        sa.Column("test", sa.Text(), nullable=True),
        sa.Column("control_payload", sa.Text(), nullable=False),
        sa.Column("progress", sa.Text(), nullable=True),
        sa.CheckConstraint("(policy IS NULL) <> (test IS NULL)", name="runs_kind"),
        sa.ForeignKeyConstraint(
            ["program"],
            ["programs.program"],
        ),
        sa.PrimaryKeyConstraint("program", "number", name="runs_key"),
    )
    op.create_index("runs_by_end", "runs", ["program", "pruned", "end_ms"])
    op.create_table(
        "states",
        sa.Column("program", sa.Integer(), nullable=False),
        sa.Column("phase", sa.Text(), nullable=False),
        sa.Column("due_ms", sa.BigInteger(), nullable=True),
        sa.Column("progress", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["program"],
            ["programs.program"],
        ),
        sa.PrimaryKeyConstraint("program", name="states_key"),
    )
    op.execute("INSERT INTO heartbeat (number, time_ms) VALUES (1, 0)")
