"""Builds a sparse linear programme from arrays, and solves it with HiGHS."""

import threading

import highspy
import numpy as np

from app.model.arrays import Floats, Ints

INTERIOR_POINT_COLUMNS = 20_000
"""Above this size simplex stalls on a binding limit."""
LARGE_COLUMNS, LARGE_PERTURBATION = 3000, 1e-3
"""HiGHS perturbs costs by more than our tie-breaks, and then undoes that. Above this size the
undoing takes half of the solve, so it is told to perturb by only this share."""

_kept = threading.local()


class SolveError(Exception):
    """Its text is what the status reports: `solve_timeout` or `solve_failed`."""


class Builder:
    """Collects columns, rows and their entries, and minimises the columns' cost."""

    def __init__(self) -> None:
        self.width = self.height = 0
        self._columns: list[Floats] = []
        self._rows = [np.zeros((2, 0))]
        self._entries = [np.zeros((3, 0))]
        self._switches: list[int] = []

    def columns(self, cost: Floats, lower: Floats | float, upper: Floats | float) -> Ints:
        self._columns.append(_stack(len(cost), cost, lower, upper))
        self.width += len(cost)
        return np.arange(self.width - len(cost), self.width)

    def switches(self, cost: Floats) -> Ints:
        """Columns that are 0 or 1. They make it a mixed-integer programme, which has no duals."""
        columns = self.columns(cost, 0, 1)
        self._switches += columns.tolist()
        return columns

    def rows(self, lower: Floats | float, upper: Floats) -> Ints:
        self._rows.append(_stack(len(upper), lower, upper))
        self.height += len(upper)
        return np.arange(self.height - len(upper), self.height)

    def entries(self, row: Ints, column: Ints, value: Floats | float) -> None:
        self._entries.append(_stack(len(row), row, column, value))

    def cost(self, values: Floats) -> float:
        return float(np.concatenate([np.zeros(0), *(each[0] for each in self._columns)]) @ values)

    def run(self, time_limit_s: float) -> tuple[Floats, Floats]:
        if not self.width:
            return np.zeros(0), np.zeros(self.height)
        if time_limit_s <= 0:
            raise SolveError("solve_timeout")
        cost, lower, upper = np.concatenate(self._columns, axis=1)
        row_lower, row_upper = np.concatenate(self._rows, axis=1)
        row, column, value = np.concatenate(self._entries, axis=1)
        order = column.argsort(kind="stable")
        starts = column[order].searchsorted(np.arange(self.width + 1))

        is_whole = np.zeros(self.width, np.int32)
        is_whole[self._switches] = 1

        highs = _solver(self.width, time_limit_s, is_mixed=bool(self._switches))
        highs.passModel(
            self.width, self.height, len(value), int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize), 0.0, cost, lower, upper, row_lower, row_upper,
            starts.astype(np.int32), row[order].astype(np.int32), value[order],
            is_whole,
        )  # fmt: skip
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kUnknown:
            highs.clearSolver()  # rarely, dual simplex loses its way among widely spread costs
            highs.setOptionValue("presolve", "on")
            highs.run()
            highs.setOptionValue("presolve", "off")
        status = highs.getModelStatus()
        if status == highspy.HighsModelStatus.kTimeLimit:
            raise SolveError("solve_timeout")
        if status != highspy.HighsModelStatus.kOptimal:
            raise SolveError("solve_failed")
        solution = highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)


def _solver(columns: int, time_limit_s: float, *, is_mixed: bool) -> highspy.Highs:
    """Making a solver costs more than a small solve, so each thread keeps one for those."""
    highs = getattr(_kept, "highs", None)
    if highs is None or is_mixed or columns > INTERIOR_POINT_COLUMNS:
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)  # or it starts a pool for each thread that solves
        highs.setOptionValue("presolve", "off")
        if is_mixed:
            highs.setOptionValue("mip_rel_gap", 0)
        elif columns > INTERIOR_POINT_COLUMNS:
            highs.setOptionValue("solver", "ipm")
        else:
            _kept.highs = highs
    perturbation = LARGE_PERTURBATION if columns > LARGE_COLUMNS else 1.0
    highs.setOptionValue("dual_simplex_cost_perturbation_multiplier", perturbation)
    # Its clock runs on from one solve to the next.
    highs.setOptionValue("time_limit", highs.getRunTime() + time_limit_s)
    return highs


def _stack(count: int, *parts: Floats | Ints | float) -> Floats:
    stacked = np.empty((len(parts), count))
    for place, part in enumerate(parts):
        stacked[place] = part
    return stacked
