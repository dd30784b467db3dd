"""Migrations run on the connection that `app.store.database.migrate` passes in."""

from alembic import context
from app.store.postgres.tables import metadata

context.configure(connection=context.config.attributes["connection"], target_metadata=metadata)
with context.begin_transaction():
    context.run_migrations()
