"""Events, covariates, exclusion groups and previews."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("assignments", sa.Column("covariates", sa.Text(), nullable=True))
    op.add_column("programs", sa.Column("exclusion_group", sa.Text(), nullable=True))
    op.add_column("programs", sa.Column("preview_secret", sa.LargeBinary(), nullable=True))
    op.create_index("programs_by_group", "programs", ["exclusion_group"])
    op.create_table(
        "deliveries",
        sa.Column("program", sa.Integer(), nullable=False),
        sa.Column("deadline_ms", sa.BigInteger(), nullable=False),
        sa.Column("visitor", sa.BigInteger(), nullable=False),
        sa.Column("digest", sa.BigInteger(), nullable=False),
        sa.Column("value", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint(
            "program", "deadline_ms", "visitor", "digest", name="deliveries_key"
        ),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "listeners",
        sa.Column("program", sa.Integer(), sa.ForeignKey("programs.program"), nullable=False),
        sa.Column("event", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("program", "event", name="listeners_key"),
    )
