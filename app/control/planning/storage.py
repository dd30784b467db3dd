"""Batteries and cars that lend, as loads of the linear programme."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import structs

from app.control.limits.batteries import is_connection, on_rows
from app.control.limits.wiring import Row
from app.control.planning.solver.lp import TIE_PER_MWH, Cells, Needs, Problem, Storage
from app.model.arrays import Floats
from app.model.site.battery import Battery
from app.model.site.settings import Site

Stored = Sequence[tuple[Battery, float]]
"""Batteries, each with the kWh that it holds."""


def of_cars(site: Site, lendable_kwh: Floats, limit_rows: int) -> Storage:
    """Return the terms on which cars lend. No fuse depends on them, so they free no headroom."""
    ones = np.ones(len(lendable_kwh))
    loss, wear = ones * site.refill_per_kwh_lent, ones * site.lending_wear_per_mwh
    return Storage(lendable_kwh, ones, loss, wear, np.zeros((limit_rows, len(ones))))


def worth_per_mwh(battery: Battery, buy_per_mwh: float) -> float:
    """Return what stored energy is worth after the plan's end, if it then saves that price."""
    return max(buy_per_mwh - battery.wear_per_mwh, 0) * battery.one_way


def with_batteries(
    site: Site, problem: Problem, rows: tuple[Row, ...], stored: Stored, worth: Sequence[float]
) -> Problem:
    """Return the problem with a load for each battery, after those that it has."""
    if not stored:
        return problem
    assert problem.grid and problem.needs
    count, batteries = problem.draw.shape[1], [battery for battery, _ in stored]
    in_kw, out_kw = np.array(
        [_power_kw(each, problem.grid.other_kw) for each in batteries]
    ).swapaxes(0, 1)
    cells = Cells.of(in_kw, TIE_PER_MWH * np.indices(in_kw.shape)[1].astype(float), out_kw)
    draw = on_rows(site, rows)[:, [site.batteries.index(each) for each in batteries]]
    one_way = np.array([battery.one_way for battery in batteries])
    needs = Needs(np.array([max(b.capacity_kwh - kwh, 0) for b, kwh in stored]), np.array(worth))
    storage = Storage(
        spare_kwh=np.array([max(kwh - battery.reserve_kwh, 0) for battery, kwh in stored]),
        gain=one_way,
        loss=1 / one_way,
        wear_per_mwh=np.array([battery.wear_per_mwh for battery in batteries]),
        frees=draw * is_connection(rows)[:, None],
    )
    of_others = problem.storage or of_cars(site, np.zeros(count), len(rows))
    return structs.replace(
        problem,
        cells=Cells(*_joined(problem.cells, cells._replace(load=cells.load + count))),
        draw=np.hstack([problem.draw, draw]),
        needs=Needs(*_joined(problem.needs, needs)),
        storage=Storage(*_joined(of_others, storage)),
    )


def _power_kw(battery: Battery, other_kw: Floats) -> tuple[Floats, Floats]:
    """Return the most that it may charge and discharge in each block."""
    source_kw = np.full_like(other_kw, np.inf) if battery.charges_from_grid else -other_kw
    in_kw = source_kw.clip(0, battery.max_charge_kw)
    return in_kw, np.full_like(other_kw, battery.max_discharge_kw)


def _joined(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    return [np.concatenate(pair, axis=-1) for pair in zip(first, second, strict=True)]
