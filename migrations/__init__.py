"""Alembic migrations, applied by `app.db.migrate`."""
