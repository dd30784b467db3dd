"""The promise: the most of a request that fits without breaking an earlier promise."""

from collections.abc import Sequence

import numpy as np

from app.control.cars import DONE_KWH
from app.control.reserve import Attempt, Planner
from app.model.arrays import Floats

LIMITED_BY = (None, "stay", "limit")
TRIES = 4


def promise(planner: Planner, askers: Sequence[int], stretch: Floats) -> None:
    """Set the promises of `askers`, first come first served, and keep the reserve behind them.

    `stretch` is the room that each car needs per kWh it takes: above 1 for a car that tapers.
    """
    cars, rows = planner.cars, list(askers)
    cars.promised_kwh[rows] = 0
    asked_kwh = np.minimum(cars.remaining_kwh * stretch, planner.reach_kwh)
    need_kwh = cars.owed_kwh * stretch
    everything = need_kwh.copy()
    everything[rows] = asked_kwh[rows]
    if (attempt := planner.best(everything)).is_whole:
        need_kwh, planner.kept = everything, attempt.reserve
    else:
        before = planner.sparing(need_kwh)
        need_kwh = np.maximum(np.minimum(need_kwh, planner.reach_kwh) - before.unmet_kwh, 0)
        planner.kept = before.reserve or planner.kept
        for car in rows:
            need_kwh[car], found = _most_for(planner, need_kwh, car, asked_kwh[car])
            planner.kept = found.reserve if found else planner.kept

    granted_kwh = need_kwh / stretch
    is_whole = granted_kwh >= cars.remaining_kwh - DONE_KWH
    # Rounded down to a watt-hour, so that the figure we answer is the figure we keep.
    partial_kwh = np.floor((cars.delivered_kwh + granted_kwh) * 1000 + 1e-6) / 1000
    cars.promised_kwh[rows] = np.where(is_whole, cars.request_kwh, partial_kwh)[rows]
    cause = np.where(need_kwh < asked_kwh - DONE_KWH, 2, 1)
    cars.limited_by[rows] = np.where(is_whole, 0, cause)[rows]


def _most_for(
    planner: Planner, need_kwh: Floats, car: int, asked_kwh: float
) -> tuple[float, Attempt | None]:
    need_kwh = need_kwh.copy()
    need_kwh[car] = asked_kwh
    squeezed = planner.squeeze_in(need_kwh, car)
    sure_kwh = asked_kwh - squeezed.unmet_kwh[car] if squeezed else 0
    for _ in range(TRIES):
        if need_kwh[car] <= sure_kwh:
            break
        if (attempt := planner.best(need_kwh)).is_whole:
            return need_kwh[car], attempt
        # Whoever would go short, it is the newcomer who gives way.
        need_kwh[car] -= attempt.unmet_kwh.sum()
    return sure_kwh, squeezed
