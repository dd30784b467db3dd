"""A process's own work: starting up, ticks, background jobs, upkeep and backups."""
