"""Runs migrations on the connection, and in the transaction, that `app.db.migrate` hands over."""

from alembic import context

context.configure(**context.config.attributes, transactional_ddl=True)
with context.begin_transaction():
    context.run_migrations()
