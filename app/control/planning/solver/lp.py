"""The one linear programme: for P5, the plans of `lyapunov` and `mpc`, and hindsight.

It chooses the mean power of each load in each block of time. A load is a car, a group of cars or
a battery. In each block, the building and the loads add up to the site's import or export.
Costs are in thousandths of the currency: prices are per MWh, and energy is in kWh.
"""

from typing import NamedTuple, Self

import numpy as np
from msgspec import Struct

from app.control.planning.solver.highs import Builder
from app.model.arrays import Bools, Floats, Ints

PER_MONEY = 1000
TIE_PER_MWH = 1e-5
"""For each block of waiting, so that among equal prices storage acts in the first."""


class PeakCharge(Struct, frozen=True):
    counts: Bools
    """Per block."""
    paid_kw: float
    from_kw: Floats
    price_per_kw: Floats
    """From each of `from_kw` up to the next. It does not fall."""
    is_step: bool = False
    """The first kW above what is paid for costs a whole step of the bill."""
    above_kw: Floats | float = 0
    """Per block: it is for a day on which the load is this much above its forecast."""

    @property
    def is_of_bad_day(self) -> bool:
        return bool(np.max(self.above_kw) > 0)

    @classmethod
    def flat(cls, counts: Bools, paid_kw: float, price_per_kw: float) -> Self:
        return cls(counts, paid_kw, np.zeros(1), np.array([price_per_kw]))


class Grid(Struct, frozen=True):
    """The connection, by block."""

    buy_per_mwh: Floats
    sell_per_mwh: Floats
    other_kw: Floats
    """The building's load less its solar output."""
    export_limit_kw: float = np.inf
    """No discharge takes the site's export beyond this."""
    error_kw: Floats | None = None
    """If given, `other_kw` is as likely to be this much higher, or lower, as to be right."""


class Cells(NamedTuple):
    """One entry for each load in each block that it is there, by load and then by block."""

    load: Ints
    block: Ints
    in_kw: Floats
    """The most that it can draw."""
    out_kw: Floats
    """The most that it can discharge."""
    extra_per_mwh: Floats
    """What drawing costs besides the grid's price."""

    @classmethod
    def of(cls, in_kw: Floats, extra_per_mwh: Floats, out_kw: Floats | None = None) -> Self:
        """Take the cells from tables of loads × blocks."""
        out_kw = np.zeros_like(in_kw) if out_kw is None else out_kw
        at = np.nonzero((in_kw > 0) | (out_kw > 0))
        return cls(at[0], at[1], in_kw[at], out_kw[at], extra_per_mwh[at])


class Needs(NamedTuple):
    """Per load. A need is soft, so that the problem always has an answer."""

    energy_kwh: Floats
    """For a battery, what would fill it. No load is ever above its need."""
    unmet_per_mwh: Floats
    """For a battery, the worth of what it holds at the end."""


class Storage(NamedTuple):
    """Per load: what counts for one that can discharge."""

    spare_kwh: Floats
    """How far it may fall below its present level."""
    gain: Floats
    """Of its level, for each kWh drawn."""
    loss: Floats
    """Of its level, for each kWh given out."""
    wear_per_mwh: Floats
    frees: Floats
    """Limits × loads: the headroom that a kW of its discharge frees for the others."""


class Problem(Struct, frozen=True, kw_only=True):
    hours: Floats
    """Of each block."""
    cells: Cells
    draw: Floats
    """Limits × loads."""
    headroom: Floats
    """Limits × blocks."""
    grid: Grid | None = None
    """None if the cells' extra cost is all that they cost."""
    needs: Needs | None = None
    """None leaves the energy free, as in P5."""
    storage: Storage | None = None
    peaks: tuple[PeakCharge, ...] = ()


class Solution(Struct, frozen=True):
    power_kw: Floats
    """Loads × blocks; negative discharges."""
    value_per_mwh: Floats
    """Per load: what one more MWh of need would cost."""
    peaks_kw: list[float]
    """The level of each of the problem's peaks."""
    cost: float
    """In the currency, but for a constant."""


def solve(problem: Problem, time_limit_s: float) -> Solution:
    programme = Programme(problem)
    values, duals = programme.lp.run(time_limit_s)
    power_kw = np.zeros((problem.draw.shape[1], len(problem.hours)))
    power_kw[problem.cells.load, problem.cells.block] = programme.cells_kw(values)
    value = np.zeros(len(power_kw)) if problem.needs is None else duals[programme.needs]
    peaks = zip(problem.peaks, programme.peaks, strict=True)
    peaks_kw = [peak.paid_kw + values.item(above[0]) for peak, above in peaks]
    return Solution(power_kw, value, peaks_kw, programme.lp.cost(values) / PER_MONEY)


class Programme:
    """A problem as rows and columns. A *flow* is a column for a cell's draw or its discharge."""

    def __init__(self, problem: Problem) -> None:
        self.lp, self._problem, cells = Builder(), problem, problem.cells
        nothing = np.zeros(len(problem.hours))
        self._grid = problem.grid or Grid(nothing, nothing, nothing)
        self._gives = np.flatnonzero(cells.out_kw > 0)
        self._cell = np.append(np.arange(len(cells.load)), self._gives)
        self._load, self.block = cells.load[self._cell], cells.block[self._cell]
        self.sign = np.append(np.ones(len(cells.load)), -np.ones(len(self._gives)))
        self._max_kw = np.append(cells.in_kw, cells.out_kw[self._gives])
        self._hours = problem.hours[self.block]
        self.flows = self.lp.columns(self._cost_per_mwh() * self._hours, 0, self._max_kw)

        self._standby = self._add_standby()
        self._add_limits()
        self.peaks = [self._add_peak(peak) for peak in problem.peaks]
        if problem.grid:
            self._add_export()
        if problem.needs:
            self.needs = self._add_needs(problem.needs)

    def cells_kw(self, values: Floats) -> Floats:
        """Return each cell's power from the columns' values."""
        flows_kw = np.minimum(np.maximum(values[self.flows], 0), self._max_kw)
        return np.bincount(self._cell, self.sign * flows_kw).astype(np.float64)

    def _cost_per_mwh(self) -> Floats:
        grid, cells, storage = self._grid, self._problem.cells, self._problem.storage
        cost = grid.buy_per_mwh[cells.block] + cells.extra_per_mwh
        if storage is None:
            return cost
        load, block = cells.load[self._gives], cells.block[self._gives]
        # At a negative price, losses would earn money. Then discharging costs as much more,
        # so that charging and discharging at the same time never pays.
        lowest = np.minimum(grid.buy_per_mwh, grid.sell_per_mwh)[block]
        earned = -lowest * (storage.loss / storage.gain - 1)[load]
        wear = np.maximum(storage.wear_per_mwh[load], earned + 1e-3)
        return np.append(cost, wear - grid.buy_per_mwh[block] + TIE_PER_MWH * block)

    def _cap(self, weight: Floats, bound: Floats, counts: Bools | bool = True) -> Ints:
        """Keep the flows' weighted sum under `bound`. Returns each block's row, or -1 for none.

        A block in which the sum could not pass the bound needs no row.
        """
        highest = np.bincount(self.block, np.maximum(weight, 0) * self._max_kw, len(bound))
        can_bind, rows = counts & (highest > bound), np.full(len(bound), -1)
        if can_bind.any():
            rows[can_bind] = self.lp.rows(-np.inf, bound[can_bind])
            used = can_bind[self.block] & (weight != 0)
            self.lp.entries(rows[self.block[used]], self.flows[used], weight[used])
        return rows

    def _add_standby(self) -> Ints:
        """Add a column for what each storage cell would discharge besides, on a bad day."""
        cells, peaks = self._problem.cells, self._problem.peaks
        has_bad_day = len(self._gives) and any(peak.is_of_bad_day for peak in peaks)
        gives = self._gives if has_bad_day else self._gives[:0]
        max_kw = cells.out_kw[gives] * (cells.block[gives] > 0)
        return self.lp.columns(np.zeros(len(gives)), 0, max_kw)

    def _add_limits(self) -> None:
        problem, weights = self._problem, self._problem.draw[:, self._load]
        if problem.storage:
            weights = np.where(self.sign > 0, weights, -problem.storage.frees[:, self._load])
        for weight, headroom in zip(weights, problem.headroom, strict=True):
            self._cap(weight, headroom)

    def _add_peak(self, peak: PeakCharge) -> Ints:
        """Add a column for each band of price above what is paid for. Returns that of their sum."""
        lp = self.lp
        widths_kw = np.append(np.diff(np.maximum(peak.from_kw, peak.paid_kw)), np.inf)
        is_open = widths_kw > 0
        bands = lp.columns(PER_MONEY * peak.price_per_kw[is_open], 0, widths_kw[is_open])
        above, total = lp.columns(np.zeros(1), 0, np.inf), lp.rows(0, np.zeros(1))
        lp.entries(total, above, 1)
        lp.entries(total.repeat(len(bands)), bands, -1)
        other_kw = self._grid.other_kw + peak.above_kw
        rows = self._cap(self.sign, peak.paid_kw - other_kw, peak.counts)
        lp.entries(rows[rows >= 0], above, -1)
        if len(self._standby) and peak.is_of_bad_day:
            own = rows[self._problem.cells.block[self._gives]]
            lp.entries(own[own >= 0], self._standby[own >= 0], -1)
        return above

    def _add_export(self) -> None:
        """Add the cost of likely export: flows are priced as import, so it is the difference."""
        grid, hours = self._grid, self._problem.hours
        margin_per_mwh = grid.buy_per_mwh - grid.sell_per_mwh
        outcomes_kw = [grid.other_kw]
        if grid.error_kw is not None:
            outcomes_kw += [grid.other_kw + grid.error_kw, grid.other_kw - grid.error_kw]
        for other_kw in outcomes_kw:
            rows = self._cap(-self.sign, other_kw, margin_per_mwh > 0)
            if (exports := rows >= 0).any():
                cost = (margin_per_mwh * hours)[exports] / len(outcomes_kw)
                self.lp.entries(rows[exports], self.lp.columns(cost, 0, np.inf), -1)
        if len(self._gives):
            self._cap(-self.sign, np.maximum(grid.other_kw + grid.export_limit_kw, 0))

    def _add_needs(self, needs: Needs) -> Ints:
        lp, storage, level_kwh = self.lp, self._problem.storage, self._hours
        if storage:
            per_kwh = np.where(self.sign > 0, storage.gain[self._load], -storage.loss[self._load])
            level_kwh = level_kwh * per_kwh
            self._add_levels(storage, needs, level_kwh)
            if len(self._standby):
                own = self._add_levels(storage, needs, level_kwh)[self._gives]
                lp.entries(own, self._standby, level_kwh[self.sign < 0])
        rows = lp.rows(needs.energy_kwh, needs.energy_kwh)
        lp.entries(rows[self._load], self.flows, level_kwh)
        lp.entries(rows, lp.columns(needs.unmet_per_mwh, 0, np.inf), 1)
        return rows

    def _add_levels(self, storage: Storage, needs: Needs, level_kwh: Floats) -> Ints:
        """Keep each load that can discharge between empty and full, after each of its blocks.

        Returns the row of each cell of such a load.
        """
        lp, loads = self.lp, self._problem.cells.load
        stores = np.isin(loads, loads[self._gives])
        load, zeros = loads[stores], np.zeros(stores.sum())
        levels = lp.columns(zeros, -storage.spare_kwh[load], needs.energy_kwh[load])
        rows, goes_on = lp.rows(zeros, zeros), load[1:] == load[:-1]
        lp.entries(rows, levels, -1)
        lp.entries(rows[1:][goes_on], levels[:-1][goes_on], 1)
        moves = stores[self._cell]
        by_cell = np.full(len(loads), -1)
        by_cell[stores] = rows
        lp.entries(by_cell[self._cell[moves]], self.flows[moves], level_kwh[moves])
        return by_cell
