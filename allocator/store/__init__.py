"""Tables, migrations and the batched writer, on SQLite or PostgreSQL."""
