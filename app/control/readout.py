"""A checkpoint, read as setpoints, sessions, queues and loads."""

import math
from collections import Counter
from itertools import compress

import numpy as np
from msgspec import structs

from app.control.limits import car_loads
from app.control.limits.batteries import on_rows
from app.control.limits.building import other_loads
from app.control.limits.limits import NO_LIMIT, build_limits
from app.control.limits.wiring import wiring_of
from app.control.metering.car_readings import SAMPLES_LAST_S
from app.control.regulator import batteries
from app.control.state.cars import Cars
from app.control.state.checkpoint import Checkpoint, valid_until_s
from app.control.state.per_car.answered import LimitedBy
from app.control.state.per_car.condition import Stop
from app.control.state.regulation import Regulation
from app.model.arrays import Floats
from app.model.charging.car_states import CarState, Evidence, LendingStop
from app.model.events import MAY_BE_UNSTATED, Target
from app.model.results import BatterySetpoint, Load, Queue, Reason, Session, Setpoint
from app.model.site.settings import Site
from app.model.site.wiring import PHASES
from app.model.slots import SLOT_S

_REASONS, _STATES, _EVIDENCE = list(Reason), list(CarState), list(Evidence)
_STOPS = list(LendingStop)
_LIMITED_BY: dict[int, str] = {
    LimitedBy.STAY: "stay",
    LimitedBy.LIMIT: "limit",
    LimitedBy.CHARGER: "charger",
}


def setpoints(site: Site, checkpoint: Checkpoint) -> list[Setpoint]:
    cars, until_s = checkpoint.cars, checkpoint.valid_until_s
    kw_per_a = {charger.id: charger.kw_per_a for charger in site.chargers}
    power_kw = (cars.answered.power_kw - cars.answered.discharge_kw).tolist()
    fallback_kw = cars.answered.fallback_kw.tolist()
    reasons, is_extended = cars.answered.reason.tolist(), cars.answered.is_extended.tolist()
    return [
        Setpoint(
            charger_id=charger,
            session_id=cars.session_id[car],
            power_kw=power_kw[car],
            current_a=amps(power_kw[car], kw_per_a[charger]) if charger in kw_per_a else None,
            fallback_kw=fallback_kw[car],
            valid_until_s=until_s + SLOT_S * is_extended[car],
            reason=_REASONS[reasons[car]],
        )
        for car, charger in enumerate(cars.charger_id)
    ]


def battery_setpoints(
    site: Site, regulation: Regulation, decided_s: float
) -> list[BatterySetpoint]:
    """Return a setpoint for each controlled battery. One that has not been read is idle."""
    states, until_s = regulation.batteries, valid_until_s(decided_s)
    return [
        BatterySetpoint(each.id, states[each.id].setpoint_kw if each.id in states else 0, until_s)
        for each in site.batteries
        if each.controlled
    ]


def amps(power_kw: float, kw_per_a: float) -> float:
    """Convert a power to a current, rounded towards zero to a hundredth of an amp."""
    return math.copysign(math.floor(abs(power_kw) / kw_per_a * 100 + 0.01) / 100, power_kw)


def sessions(checkpoint: Checkpoint) -> list[Session]:
    return _sessions(checkpoint.cars, checkpoint.now_s)


def session(checkpoint: Checkpoint, session_id: str) -> Session | None:
    if session_id not in checkpoint.cars.session_id:
        return None
    row = checkpoint.cars.session_id.index(session_id)
    return _sessions(checkpoint.cars.take(np.array([row])), checkpoint.now_s)[0]


def closed_sessions(cars: Cars, now_s: float, closed_by: list[str]) -> list[Session]:
    """Return the final record of each of these cars, which have just left."""
    reason = cars.answered.reason.copy()
    reason[(cars.remaining_kwh == 0) & (cars.response.takes_kw > 0)] = Reason.CHARGED
    reason[cars.remaining_kwh > 0] = Reason.LEFT
    reason[cars.was_full & (cars.remaining_kwh > 0)] = Reason.CAR_FULL
    reason[cars.condition.stop == Stop.BY_ITSELF] = Reason.CAR_FULL  # the likeliest cause
    reason[cars.has_failed] = Reason.LEFT
    reason[_short_kwh(cars) > 0] = Reason.LEFT_SHORT
    # What was estimated is now known.
    departure_s = np.where(cars.asked.has_departure, cars.asked.departure_s, now_s)
    energy_kwh = np.where(cars.has_request, cars.asked.request_kwh, cars.done.delivered_kwh)
    return [
        structs.replace(
            session,
            power_kw=0.0,
            measured_kw=None,
            measured_s=None,
            unknown=(),
            departure_s=departure_s.item(car),
            energy_kwh=energy_kwh.item(car),
            planned_start_s=None,
            planned_end_s=None,
            reason=Reason(reason[car]),
            closed_s=now_s,
            closed_by=closed_by[car],
        )
        for car, session in enumerate(_sessions(cars, now_s))
    ]


def _sessions(cars: Cars, now_s: float) -> list[Session]:
    asked, answered, done = cars.asked, cars.answered, cars.done
    earliest_end_s = asked.arrival_s + 3600 * done.delivered_kwh / asked.max_kw
    delay_s = np.fmax(done.last_draw_s - earliest_end_s, 0)
    short_kwh, condition = _short_kwh(cars), cars.condition
    departure_s, energy_kwh = cars.likely_departure_s(now_s), cars.likely_kwh
    metered, is_metered = cars.metered, cars.is_metered
    is_fresh = metered.shown_s > now_s - SAMPLES_LAST_S
    is_given = np.column_stack([asked.has_departure, cars.has_request, asked.knows_power])
    has_basis = is_given.copy()
    has_basis[:, 0] |= cars.expected.knows_stay((now_s - asked.arrival_s) / 3600)
    has_basis[:, 1] |= cars.expected.knows_need(done.delivered_kwh) | cars.was_full
    return [
        Session(
            session_id=cars.session_id[car],
            charger_id=cars.charger_id[car],
            is_metered=is_metered.item(car),
            measured_kw=metered.shown_kw.item(car) if is_fresh[car] else None,
            measured_s=metered.shown_s.item(car) if is_fresh[car] else None,
            arrival_s=asked.arrival_s.item(car),
            departure_s=departure_s.item(car),
            energy_kwh=energy_kwh.item(car),
            max_power_kw=asked.max_kw.item(car),
            min_power_kw=asked.min_kw.item(car),
            never_pause=asked.never_pause.item(car),
            charge_now=asked.charge_now.item(car),
            promised_kwh=answered.promised_kwh.item(car),
            promise_limited_by=_LIMITED_BY.get(answered.limited_by.item(car)),
            at_risk_kwh=answered.at_risk_kwh.item(car),
            delivered_kwh=done.delivered_kwh.item(car),
            short_kwh=short_kwh.item(car),
            power_kw=answered.power_kw.item(car) - answered.discharge_kw.item(car),
            reason=_REASONS[answered.reason[car]],
            planned_start_s=_none_if_nan(answered.planned_start_s.item(car)),
            pauses=done.pauses.item(car),
            delay_s=delay_s.item(car),
            highest_kw=cars.response.highest_kw.item(car),
            first_kwh=asked.first_kwh.item(car),
            priority=asked.priority.item(car),
            estimated=tuple(compress(MAY_BE_UNSTATED, ~is_given[car])),
            unknown=tuple(compress(MAY_BE_UNSTATED, ~has_basis[car, :2])),
            planned_end_s=_none_if_nan(answered.planned_end_s.item(car)),
            state=_STATES[condition.state[car]],
            evidence=_EVIDENCE[condition.evidence[car]],
            state_since_s=condition.since_s.item(car),
            evidence_s=condition.heard_s.item(car),
            earlier_kwh=asked.earlier_kwh.item(car),
            soc_percent=_none_if_nan(condition.soc_percent.item(car)),
            target=Target.of(
                _none_if_nan(asked.target_percent.item(car)), asked.battery_kwh.item(car)
            ),
            max_discharge_kw=asked.max_discharge_kw.item(car),
            lend_kwh=asked.lend_kwh.item(car),
            lent_kwh=done.lent_kwh.item(car),
            refill_kwh=done.refill_kwh.item(car),
            lending_range=cars.loan.range_of(car),
            lending_stop=_STOPS[cars.loan.stop[car]],
            solar_only=asked.solar_only.item(car),
        )
        for car in range(len(cars))
    ]


def _short_kwh(cars: Cars) -> Floats:
    """Return the energy that each car lacks of its request. A full car lacks none."""
    unmet_kwh = np.maximum(cars.asked.request_kwh - cars.gained_kwh, 0)
    return np.where(cars.has_failed, unmet_kwh, cars.lacking_kwh)


def _none_if_nan(value: float) -> float | None:
    return None if math.isnan(value) else value


def queues(checkpoint: Checkpoint) -> list[Queue]:
    state, cars = checkpoint.queues, checkpoint.cars
    members, power_kw = Counter(cars.answered.group), dict.fromkeys(state.groups, 0.0)
    for group, setpoint_kw in zip(
        cars.answered.group, cars.answered.power_kw.tolist(), strict=True
    ):
        power_kw[group] = power_kw.get(group, 0) + setpoint_kw
    return [
        Queue(
            group=name,
            cars=members[name],
            q=float(state.q[row, 0]),
            z=float(state.z[row, 0]),
            v=float(state.v[row]),
            threshold_per_mwh=float(state.threshold_per_mwh[row]),
            power_kw=power_kw[name],
        )
        for row, name in enumerate(state.groups)
        if state.cars[row]
    ]


def plans_kw(checkpoint: Checkpoint) -> dict[str, list[list[float]]]:
    """Return each group's buffer of plans: newest first, from the present slot; NaN for none."""
    state = checkpoint.queues
    return dict(zip(state.groups, state.plans_kw.round(6).tolist(), strict=True))


def loads(site: Site, checkpoint: Checkpoint) -> list[Load]:
    """Return the load on each limit. Where a limit has several rows, the most loaded counts."""
    cars, now_s, wiring = checkpoint.cars, checkpoint.now_s, wiring_of(site)
    limits = build_limits(site, cars, {}, now_s, 1)
    disobedient = (
        car_loads.of_disobedient(wiring, cars, limits.draw) * ~cars.response.disobedience_is_doubted
    )
    # A charger that accepts no limit counts at what its meter shows.
    is_shown = (cars.answered.reason == Reason.CHARGER_SILENT) & (
        cars.metered.shown_s > now_s - SLOT_S
    )
    offered_kw = np.fmax(
        cars.answered.power_kw, cars.metered.shown_kw * is_shown / cars.response.share
    )
    of_cars = np.maximum(limits.draw * offered_kw, disobedient).sum(axis=1)
    meters = {name: m.without_absurd_doubt() for name, m in checkpoint.meters.items()}
    others = other_loads(site, limits.rows, meters, now_s, 1)
    battery_states = checkpoint.regulation.batteries
    storage = on_rows(site, limits.rows) * batteries.power_range_kw(site, battery_states, now_s)[1]
    charge, discharge = storage.clip(0).sum(axis=1), (-storage).clip(0).sum(axis=1)
    found: dict[object, Load] = {}
    for index, (row, other) in enumerate(zip(limits.rows, others, strict=True)):
        phase = {"kw": None, "amps": PHASES[row.phase], "imbalance": "imbalance"}[row.kind]
        building = float((other.expected[0] if other else 0) + charge[index])
        limit = limits.limit.item(index, 0)
        load = Load(row.circuit, phase, limit, of_cars.item(index), building, discharge.item(index))
        if row.is_controllable:
            load = structs.replace(load, discharge=0, scope="controllable")
        most_loaded = found.setdefault((row.circuit, phase, load.scope), load)
        if load.cars + load.building > most_loaded.cars + most_loaded.building:
            found[row.circuit, phase, load.scope] = load
    return [load for load in found.values() if load.limit < NO_LIMIT]


def undeclared_chargers(site: Site, checkpoint: Checkpoint) -> list[str]:
    """List the undeclared chargers that have a car, if the site has circuits."""
    declared = wiring_of(site).kind_of
    return [name for name in checkpoint.cars.charger_id if site.circuits and name not in declared]


def planned_kw(checkpoint: Checkpoint) -> Floats:
    """Return the cars' load in each slot from the present one, as far as the policy has planned."""
    return np.append(checkpoint.cars.answered.power_kw.sum(), checkpoint.planned_kw[1:])
