"""Any file as a table, and its cells as names, numbers and times."""
