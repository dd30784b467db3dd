"""Postgres is the record, and Redis a copy for quick reads."""
