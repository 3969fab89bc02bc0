"""Keys get a rate limit, and a new role no longer needs a new schema."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    with op.batch_alter_table("api_keys") as table:
        table.drop_constraint("api_keys_role", type_="check")
        table.add_column(sa.Column("rate", sa.Integer(), nullable=True))
