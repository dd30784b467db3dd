"""The one linear programme behind P5, P5′, MPC and the tuning of V_g, solved by HiGHS."""

import threading

import highspy
import numpy as np
from msgspec import Struct

from app.model.arrays import Bools, Floats, Ints

INTERIOR_POINT_COLUMNS = 20_000
"""Above this size simplex stalls on a binding limit."""

_kept = threading.local()


class SolveError(Exception):
    """Its text is what the status reports: `solve_timeout` or `solve_failed`."""


class PeakCharge(Struct, frozen=True):
    counts: Bools
    """Per block."""
    paid_kw: float
    from_kw: Floats
    price_per_kw: Floats
    """From each of `from_kw` up to the next. It does not fall."""
    is_step: bool = False
    """The first kW above what is paid for costs a whole step of the bill."""

    @classmethod
    def flat(cls, counts: Bools, paid_kw: float, price_per_kw: float) -> "PeakCharge":
        return cls(counts, paid_kw, np.zeros(1), np.array([price_per_kw]))


class Solar(Struct, frozen=True):
    surplus_kw: Floats
    saving_per_mwh: Floats
    """Per block: how much cheaper surplus solar is than the grid."""


class Problem(Struct, frozen=True, kw_only=True):
    """Choose the mean power of each demand (a car or a group) in each block of time."""

    hours: Floats
    cost_per_mwh: Floats
    """Demands × blocks."""
    most_kw: Floats
    """Demands × blocks."""
    draw: Floats
    """Limits × demands."""
    room: Floats
    """Limits × blocks."""
    need_kwh: Floats | None = None
    """Soft, so that the problem always has an answer. None leaves the energy free, as in P5."""
    unmet_per_mwh: Floats | None = None
    peaks: tuple[PeakCharge, ...] = ()
    other_kw: Floats = np.zeros(1)
    """Per block: load that shares the peaks with the cars."""
    solar: Solar | None = None


class Solution(Struct, frozen=True):
    power_kw: Floats
    value_per_mwh: Floats
    """Per demand: what one more MWh of need would cost."""
    peaks_kw: list[float]
    """The level of each of the problem's peaks."""


def solve(problem: Problem, time_limit_s: float) -> Solution:
    demands, blocks = problem.most_kw.shape
    demand, block = np.nonzero(problem.most_kw > 0)
    hours, most_kw = problem.hours[block], problem.most_kw[demand, block]
    lp = Builder()
    cells = lp.columns(problem.cost_per_mwh[demand, block] * hours, 0, most_kw)

    def share(weight: Floats, bound: Floats, can_bind: Bools) -> Ints:
        """A row for each block in which the demands' weighted power could pass the bound."""
        rows = np.full(blocks, -1)
        rows[can_bind] = lp.rows(-np.inf, bound[can_bind])
        used = (rows[block] >= 0) & (weight[demand] != 0)
        lp.entries(rows[block[used]], cells[used], weight[demand[used]])
        return np.compress(can_bind, rows)

    for draw, room in zip(problem.draw, problem.room, strict=True):
        if (can_bind := draw @ problem.most_kw > room).any():
            share(draw, room, can_bind)
    tops = [_peak_column(lp, peak) for peak in problem.peaks]
    for peak, top in zip(problem.peaks, tops, strict=True):
        can_bind = peak.counts & (problem.most_kw.sum(axis=0) + problem.other_kw > peak.paid_kw)
        lp.entries(share(np.ones(demands), -problem.other_kw, can_bind), top, -1)
    if solar := problem.solar:
        sunny = (solar.surplus_kw > 0) & (solar.saving_per_mwh > 0)
        gain = solar.saving_per_mwh * problem.hours
        taken = lp.columns(-gain[sunny], 0, solar.surplus_kw[sunny])
        lp.entries(share(-np.ones(demands), np.zeros(blocks), sunny), taken, 1)
    if problem.need_kwh is not None and problem.unmet_per_mwh is not None:
        needs = lp.rows(problem.need_kwh, problem.need_kwh)
        lp.entries(needs[demand], cells, hours)
        lp.entries(needs, lp.columns(problem.unmet_per_mwh, 0, np.inf), 1)

    values, duals = lp.run(time_limit_s)
    power_kw = np.zeros((demands, blocks))
    power_kw[demand, block] = np.minimum(np.maximum(values[cells], 0), most_kw)
    value = np.zeros(demands) if problem.need_kwh is None else duals[needs]
    return Solution(power_kw, value, [float(values[top[0]]) for top in tops])


def _peak_column(lp: "Builder", peak: PeakCharge) -> Ints:
    """The peak is what is paid for, plus a column for each band of price above that."""
    widths_kw = np.append(np.diff(np.maximum(peak.from_kw, peak.paid_kw)), np.inf)
    bands = lp.columns(1000 * peak.price_per_kw[widths_kw > 0], 0, widths_kw[widths_kw > 0])
    top = lp.columns(np.zeros(1), 0, np.inf)
    total = lp.rows(peak.paid_kw, np.array([peak.paid_kw]))
    lp.entries(total, top, 1)
    lp.entries(total.repeat(len(bands)), bands, -1)
    return top


class Builder:
    def __init__(self) -> None:
        self.width = self.height = 0
        self._columns: list[Floats] = []
        self._rows = [np.zeros((2, 0))]
        self._entries = [np.zeros((3, 0))]
        self._switches: list[int] = []

    def columns(self, cost: Floats, lower: float, upper: Floats | float) -> Ints:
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
    # Its clock runs on from one solve to the next.
    highs.setOptionValue("time_limit", highs.getRunTime() + time_limit_s)
    return highs


def _stack(count: int, *parts: Floats | Ints | float) -> Floats:
    stacked = np.empty((len(parts), count))
    for place, part in enumerate(parts):
        stacked[place] = part
    return stacked
