"""Alembic's entry point. It runs inside the transaction that `schema.py` opens."""

from alembic import context

context.configure(
    connection=context.config.attributes["connection"], version_table="allocator_version"
)
context.run_migrations()
