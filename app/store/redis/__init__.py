"""The live state: a copy of what Postgres has committed."""
