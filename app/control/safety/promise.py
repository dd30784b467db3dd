"""The promise: the most of a request that fits without breaking an earlier promise."""

import numpy as np

from app.control.safety.reserve import Attempt, ReserveBuilder
from app.control.state.cars import DONE_KWH, Cars, LimitedBy
from app.model.arrays import Floats, Ints

TRIES = 4


def promise(reserves: ReserveBuilder, askers: list[int], stretch: Floats) -> None:
    """Set the promises of `askers`, first come first served, and keep the reserve behind them.

    `stretch` is the room that each car needs per kWh it takes: above 1 for a car that tapers.
    """
    if not askers:
        return
    cars = reserves.cars
    cars.answered.promised_kwh[askers] = 0
    asked_kwh = np.minimum(cars.remaining_kwh * stretch, reserves.reach_kwh)
    booked_kwh = _book(reserves, cars.owed_kwh * stretch, askers, asked_kwh)
    is_crowded = booked_kwh < asked_kwh - DONE_KWH
    _answer(
        cars, askers, booked_kwh / stretch, np.where(is_crowded, LimitedBy.LIMIT, LimitedBy.STAY)
    )


def _book(
    reserves: ReserveBuilder, owed_kwh: Floats, askers: list[int], asked_kwh: Floats
) -> Floats:
    """What the reserve holds for each car, once the askers have had their turn."""
    everything_kwh = owed_kwh.copy()
    everything_kwh[askers] = asked_kwh[askers]
    if (attempt := reserves.best(everything_kwh)).is_whole:
        reserves.kept = attempt.reserve
        return everything_kwh

    before = reserves.sparing(owed_kwh)
    booked_kwh: Floats = np.maximum(np.minimum(owed_kwh, reserves.reach_kwh) - before.unmet_kwh, 0)
    reserves.kept = before.reserve or reserves.kept
    for car in askers:
        booked_kwh[car], found = _most_for(reserves, booked_kwh, car, asked_kwh[car])
        if found:
            reserves.kept = found.reserve
    return booked_kwh


def _most_for(
    reserves: ReserveBuilder, need_kwh: Floats, car: int, asked_kwh: float
) -> tuple[float, Attempt | None]:
    need_kwh = need_kwh.copy()
    need_kwh[car] = asked_kwh
    squeezed = reserves.squeeze_in(need_kwh, car)
    sure_kwh = asked_kwh - squeezed.unmet_kwh[car] if squeezed else 0
    for _ in range(TRIES):
        if need_kwh[car] <= sure_kwh:
            break
        if (attempt := reserves.best(need_kwh)).is_whole:
            return need_kwh[car], attempt
        # Whoever would go short, it is the newcomer who gives way.
        need_kwh[car] -= attempt.unmet_kwh.sum()
    return sure_kwh, squeezed


def _answer(cars: Cars, askers: list[int], granted_kwh: Floats, cause: Ints) -> None:
    """`cause` counts for the cars that get less than they asked for."""
    is_whole = granted_kwh >= cars.remaining_kwh - DONE_KWH
    # Rounded down to a watt-hour, so that the figure we answer is the figure we keep.
    partial_kwh = np.floor((cars.done.delivered_kwh + granted_kwh) * 1000 + 1e-6) / 1000
    promised_kwh = np.where(is_whole, cars.asked.request_kwh, partial_kwh)
    cars.answered.promised_kwh[askers] = promised_kwh[askers]
    cars.answered.limited_by[askers] = np.where(is_whole, LimitedBy.NOTHING, cause)[askers]
