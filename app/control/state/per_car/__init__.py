"""The parts of `Cars`: tables with one row for each car."""
