"""The paper's guarantees, relaxations, tuning and experiments."""
