"""A checkpoint, read as setpoints, sessions, queues and loads."""

import math
from collections import Counter

import numpy as np

from app.control.cars import Cars
from app.control.promise import LIMITED_BY
from app.control.run import Run
from app.control.wiring import PHASES, build_grid, meters_on
from app.model.arrays import Floats
from app.model.results import Load, Queue, Reason, Session, Setpoint
from app.model.site import Site

_REASONS = list(Reason)


def setpoints(site: Site, run: Run) -> list[Setpoint]:
    cars, valid_until_s = run.cars, run.valid_until_s
    kw_per_a = {charger.id: charger.kw_per_a for charger in site.chargers}
    columns = cars.power_kw.tolist(), cars.fallback_kw.tolist(), cars.reason.tolist()
    return [
        Setpoint(
            charger,
            name,
            power_kw,
            _amps(power_kw, kw_per_a[charger]) if charger in kw_per_a else None,
            fallback_kw,
            valid_until_s,
            _REASONS[reason],
        )
        for charger, name, power_kw, fallback_kw, reason in zip(
            cars.charger_id, cars.session_id, *columns, strict=True
        )
    ]


def _amps(power_kw: float, kw_per_a: float) -> float:
    return math.floor(power_kw / kw_per_a * 100 + 0.01) / 100


def sessions(run: Run) -> list[Session]:
    return _sessions(run.cars, None, [None] * len(run.cars))


def session(run: Run, session_id: str) -> Session | None:
    if session_id not in run.cars.session_id:
        return None
    row = run.cars.session_id.index(session_id)
    return _sessions(run.cars.take(np.array([row])), None, [None])[0]


def closed_sessions(cars: Cars, now_s: float, closed_by: list[str]) -> list[Session]:
    cars.power_kw[:], cars.planned_start_s[:] = 0, np.nan
    cars.reason[(cars.remaining_kwh == 0) & (cars.takes_kw > 0)] = Reason.CHARGED
    cars.reason[cars.remaining_kwh > 0] = Reason.LEFT_SHORT
    return _sessions(cars, now_s, list(closed_by))


def _sessions(cars: Cars, closed_s: float | None, closed_by: list[str | None]) -> list[Session]:
    earliest_s = cars.arrival_s + 3600 * cars.delivered_kwh / cars.max_kw
    # A car that never drew is short, not full.
    short_kwh = np.where(cars.delivered_kwh > 0, cars.remaining_kwh, cars.request_kwh)
    columns = (
        cars.session_id,
        cars.charger_id,
        cars.arrival_s.tolist(),
        cars.departure_s.tolist(),
        cars.request_kwh.tolist(),
        cars.max_kw.tolist(),
        cars.min_kw.tolist(),
        cars.never_pause.tolist(),
        cars.charge_now.tolist(),
        cars.promised_kwh.tolist(),
        [LIMITED_BY[cause] for cause in cars.limited_by],
        cars.at_risk_kwh.tolist(),
        cars.delivered_kwh.tolist(),
        short_kwh.tolist(),
        cars.power_kw.tolist(),
        [_REASONS[reason] for reason in cars.reason],
        [None if math.isnan(start_s) else start_s for start_s in cars.planned_start_s.tolist()],
        cars.pauses.tolist(),
        np.fmax(cars.last_draw_s - earliest_s, 0).tolist(),
        [closed_s] * len(cars),
        closed_by,
    )
    return [Session(*row) for row in zip(*columns, strict=True)]


def queues(run: Run) -> list[Queue]:
    state, cars = run.queues, run.cars
    members, power_kw = Counter(cars.group), dict.fromkeys(state.groups, 0.0)
    for group, setpoint_kw in zip(cars.group, cars.power_kw.tolist(), strict=True):
        power_kw[group] = power_kw.get(group, 0) + setpoint_kw
    return [
        Queue(
            name,
            members[name],
            float(state.q[row, 0]),
            float(state.z[row, 0]),
            float(state.v[row]),
            float(state.threshold_per_mwh[row]),
            power_kw[name],
        )
        for row, name in enumerate(state.groups)
        if state.cars[row]
    ]


def loads(site: Site, run: Run) -> list[Load]:
    grid = build_grid(site, run.cars, {}, run.now_s, 1)
    found = []
    for row, limit, cars in zip(
        grid.rows, grid.limit[:, 0], grid.draw @ run.cars.power_kw, strict=True
    ):
        meters = meters_on(site, row.circuit, run.meters)
        building = sum(m.net_kw if row.phase is None else m.net_a[row.phase] for m in meters)
        phase = None if row.phase is None else PHASES[row.phase]
        if limit < 1e9:
            found.append(Load(row.circuit, phase, float(limit), float(cars), building))
    return found


def planned_kw(run: Run) -> Floats:
    """The cars' load in each slot from the present one, as far as the policy has planned."""
    return np.append(run.cars.power_kw.sum(), run.planned_kw[1:])
