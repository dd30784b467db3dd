"""The paper's experiments, rerun on generated cars and any prices."""
