"""The record: its schema, its connections and its backups."""
