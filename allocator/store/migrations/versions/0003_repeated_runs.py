"""A candidate may run more than once, and a normal prior's observation_sd is one visitor's."""

import json
import math

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_POLICIES = sa.table("policies", sa.column("program"), sa.column("number"), sa.column("search"))


def upgrade() -> None:
    op.drop_index("decisions_by_candidate", "decisions")
    columns = ["program", "candidate_id", "confirms_sequence", "run"]
    op.create_index("decisions_by_candidate", "decisions", columns, unique=True)
    _restate_pair_sds()


def _restate_pair_sds() -> None:
    """Under a lift target, format 1 solved thresholds as if the sd were a pair's.

    Stored thresholds get the sd of one visitor that means the same, so their decisions can still
    be recomputed. They then differ from the program's settings, so a server solves new ones.
    """
    connection, policy = op.get_bind(), _POLICIES.c
    for program, number, text in connection.execute(sa.select(_POLICIES)).all():
        search = json.loads(text)
        normal, lift = search["prior"].get("normal"), search["target"].get("lift")
        if normal and lift is not None:
            normal["observation_sd"] /= math.hypot(1, 1 + lift)
            own = sa.update(_POLICIES).where(policy.program == program, policy.number == number)
            connection.execute(own.values(search=json.dumps(search)))
