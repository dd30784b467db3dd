"""The decision: settings, a checkpoint and what is known now give a new checkpoint."""
