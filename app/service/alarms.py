"""Finds a site's active alarms, for `/alarms`, the console, the channels and Prometheus.

To add an alarm:

1. Add its name to `Kind` in `app/model/alarms.py`. If its subject is a charger's id, begin the name
   with `car_` or `charger_`: the charger's label then replaces that id in the text.
2. Write a check here, a generator from `SiteState` to `Alarm`s, and list it in `CHECKS`.
   `_cars_in_trouble` shows how to read the cars. People read the alarm's text as it is.
3. Add its row to `docs/alerts.md`, and a test to `tests/service/test_alarms.py`.

The console, MQTT, the metric `driftcharge_alarms` and its Prometheus rule need no change. To keep
the alarm off the Overview, name it in `ALARMS_WITHOUT_NOTICE` in `app/console/overview/glance.js`.

A check yields its alarm for as long as the problem lasts, and stores nothing.
`app/service/running/alarms.py` keeps the history and notifies the channels; it tells alarms apart
by kind and subject. The metric counts that history, so a test of it first calls `record` there.
"""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from app.control import batteries
from app.control.limits.wiring import currents_by_circuit, wiring_of
from app.control.state.checkpoint import Checkpoint
from app.forecast.tariff import retail_prices
from app.model.alarms import Alarm
from app.model.charging.bookings import LATE_S
from app.model.charging.car_states import CarState
from app.model.grid.openadr import OPENADR
from app.model.ocpp.stations import FLAGS, charger_of
from app.model.slots import HOUR_SLOTS, SLOT_S, slot_of
from app.service.context import Service
from app.service.errors import no_site
from app.service.live import present
from app.service.live.summary import Summary
from app.store.postgres.database import snapshot
from app.store.postgres.queries import jobs
from app.store.postgres.queries.charging import bookings
from app.store.postgres.queries.energy import batteries as battery_drivers
from app.store.postgres.queries.energy import meters
from app.store.postgres.queries.grid import dimming
from app.store.postgres.queries.ocpp import stations, transactions
from app.store.postgres.queries.ocpp.stations import StationRow
from app.store.postgres.queries.pricing import feeds, prices
from app.store.postgres.queries.site import outside, sites

OFFLINE_S = 120
"""A station with no car that is back within this time has only restarted."""
TICK_LATE_S = 30
FEED_DELIVERY_S = 60
"""The time that fetched prices may take to reach the site."""
FEED_FAILING_S = 7200
"""A publisher may be down this long with no harm done."""
OPENADR_FAILING_S = 900
"""Shorter than a feed's, since a new limit may be waiting."""
SOLAR_SILENT_S = 86_400
"""Many inverters do not answer at night, so only a whole day of silence counts."""
STOP_LATE_S = 600
"""A transaction's stop may come this long after its connector's status."""
MIN_DOUBTED_KW = 1
"""A power reading that the energy counter contradicts is *doubted*. One below this raises an alarm
only while the car charges."""
MAX_FLAGGED = 20
MIN_PRICE_HOURS = 6
MIN_FREE_SHARE, ENOUGH_FREE_BYTES = 0.05, 5e9


class SiteState(NamedTuple):
    """What a check may look at. It can query anything else through `conn`."""

    conn: Connection
    row: sites.SiteRow
    checkpoint: Checkpoint
    """The controller's state. `checkpoint.cars` has the cars that are plugged in."""
    summary: Summary
    """The loads and the meters' states."""
    stations: list[StationRow]
    offline_stations: list[StationRow]
    data_dir: Path | None
    now_s: float
    settled_s: float
    """A problem that began after this time may be a brief glitch, and is no alarm yet."""


class SiteAlarms(NamedTuple):
    now_s: float
    alarms: list[Alarm]
    has_unnoticed_outage: bool
    """A station with a car is offline, but the process that held its connection died before it
    could tell the controller."""
    to_stop: dict[str, list[str]]
    """By overloaded limit: the connectors on it that ignore their setpoints and may be stopped."""


def of_site(service: Service, site_id: str) -> SiteAlarms:
    """Run every check on one consistent snapshot of the site."""
    with snapshot(service.db) as conn:
        state = _read_state(service, conn, site_id)
        labels = stations.labels(conn, site_id)
        found = [_labelled(alarm, labels) for check in CHECKS for alarm in check(state)]
    return SiteAlarms(state.now_s, found, _has_unnoticed_outage(state), _to_stop(state))


def _read_state(service: Service, conn: Connection, site_id: str) -> SiteState:
    if (row := sites.read(conn, site_id)) is None:
        raise no_site(site_id)
    now_s, checkpoint = service.clock.now_s(conn), present.checkpoint_of(service, row)
    rows, processes = stations.read(conn, site_id), stations.live_processes(conn)
    return SiteState(
        conn=conn,
        row=row,
        checkpoint=checkpoint,
        summary=present.summary_of(row, checkpoint),
        stations=rows,
        offline_stations=[r for r in rows if not stations.is_online(r.connection, processes)],
        data_dir=service.data_dir,
        now_s=now_s,
        settled_s=now_s - service.clock.grace_s,
    )


def _labelled(alarm: Alarm, labels: dict[str, str]) -> Alarm:
    """Call a charger by its label in the text. The subject stays its id."""
    if not (alarm.kind.startswith(("car_", "charger_")) and alarm.subject in labels):
        return alarm
    text = alarm.text.replace(f" {alarm.subject} ", f" {labels[alarm.subject or '']} ", 1)
    return Alarm(alarm.kind, alarm.subject, text)


def _station_of(charger_id: str) -> str:
    return charger_id.rpartition("/")[0]


def _has_unnoticed_outage(state: SiteState) -> bool:
    cars = state.checkpoint.cars
    reachable = np.compress(~cars.condition.is_unreachable, cars.charger_id)
    assumed_online = set(map(_station_of, reachable))
    return any(row.id in assumed_online and row.connectors for row in state.offline_stations)


def _to_stop(state: SiteState) -> dict[str, list[str]]:
    """Return the OCPP connectors to stop, by overloaded limit.

    A reading must show the excess: a charger that only refuses its profile may draw little.
    """
    site, cars = state.row.site, state.checkpoint.cars
    if not site.stop_overloading_chargers:
        return {}
    station_ids, wiring = {row.id for row in state.stations}, wiring_of(site)
    ignoring = np.compress(cars.response.uncontrolled_kw > 0, cars.charger_id).tolist()
    ignoring = [name for name in ignoring if _station_of(name) in station_ids]

    def is_on(name: str, circuit: str | None) -> bool:
        charger = wiring.charger(name)
        return not (circuit and charger) or circuit in currents_by_circuit(site, charger)

    over = (load for load in state.summary.loads if load.is_over)
    return {load.name: [name for name in ignoring if is_on(name, load.circuit)] for load in over}


def _overloads(state: SiteState) -> Iterator[Alarm]:
    for load in state.summary.loads:
        if load.is_over:
            figures = f"{load.burden:.1f} {load.unit} against a limit of {load.limit:g}"
            yield Alarm("overload", load.name, f"Overload on {load.name}: {figures}.")


def _cars_in_trouble(state: SiteState) -> Iterator[Alarm]:
    cars = state.checkpoint.cars
    condition, at_risk_kwh = cars.condition, cars.answered.at_risk_kwh
    is_short = condition.is_in(CarState.STOPPED_SHORT)
    just_went_offline = condition.is_in(CarState.OFFLINE) & (condition.since_s > state.settled_s)
    for car in np.flatnonzero(is_short | ((at_risk_kwh > 0) & ~just_went_offline)):
        name, delivered_kwh = cars.charger_id[car], cars.done.delivered_kwh[car]
        if is_short[car]:
            cause = f"has stopped at {delivered_kwh:.1f} kWh, and did not wake"
            yield Alarm("car_stopped_short", name, f"The car on {name} {cause}.")
        else:
            lack = f"may leave {at_risk_kwh[car]:.2f} kWh short of its promise"
            yield Alarm("car_at_risk", name, f"The car on {name} {lack}.")


def _offline_chargers(state: SiteState) -> Iterator[Alarm]:
    """Report offline stations and silent polling chargers.

    A station that has never connected is left out, since it is still being installed.
    """
    cars, station_ids = state.checkpoint.cars, {row.id for row in state.stations}
    is_lost = cars.condition.is_in(CarState.OFFLINE) & (cars.condition.since_s <= state.settled_s)
    lost = np.compress(is_lost, cars.charger_id).tolist()
    with_car = set(map(_station_of, lost))
    names = [
        row.id
        for row in state.offline_stations
        if row.changed_s is not None
        and (row.id in with_car or state.now_s >= row.changed_s + OFFLINE_S)
    ]
    names += [name for name in lost if _station_of(name) not in station_ids]
    for name in names:
        yield Alarm("charger_offline", name, f"The charger {name} is offline.")


def _station_problems(state: SiteState) -> Iterator[Alarm]:
    """Report the faults and refused limits that OCPP stations have sent."""
    for row in state.stations:
        for number, reported in row.connectors.items():
            if reported.get("status") == "Faulted":
                name = row.id if number == "0" else charger_of(row.id, int(number))
                yield _fault(name, stations.error_of(reported))
        if answer := row.facts.get("profile_trouble"):
            text = f"The charger {row.id} does not accept its limit: {answer}."
            yield Alarm("charger_refuses_limits", row.id, text)


def _fault(name: str, code: str | None) -> Alarm:
    text = f"The charger {name} reports a fault{f': {code}' if code else ''}."
    return Alarm("charger_faulted", name, text)


def _charger_problems(state: SiteState) -> Iterator[Alarm]:
    """Report what the cars' readings show to be wrong with their chargers."""
    cars, station_ids = state.checkpoint.cars, {row.id for row in state.stations}
    condition, doubted_kw = cars.condition, cars.metered.doubted_kw
    for car in np.flatnonzero(condition.is_in(CarState.FAULTED)):
        name = cars.charger_id[car]
        # `_station_problems` has already reported a station's `Faulted`.
        if _station_of(name) not in station_ids or condition.status[car] == "Unavailable":
            yield _fault(name, condition.error[car] or condition.status[car])
    for car in np.flatnonzero(cars.response.uncontrolled_kw):
        name, drawn_kw = cars.charger_id[car], cars.response.uncontrolled_kw[car]
        text = f"The charger {name} draws {drawn_kw:.1f} kW, which is more than its limit."
        yield Alarm("charger_ignores_limits", name, text)
    doubted_while_charging = ~np.isnan(doubted_kw) & condition.is_in(CarState.CHARGING)
    for car in np.flatnonzero((doubted_kw > MIN_DOUBTED_KW) | doubted_while_charging):
        name, shown = cars.charger_id[car], f"keeps showing {doubted_kw[car]:.1f} kW"
        text = f"The charger {name} {shown}, but its energy counter disagrees. The counter is used."
        yield Alarm("charger_meter_doubted", name, text)


def _meter_problems(state: SiteState) -> Iterator[Alarm]:
    for meter in state.summary.meters:
        place = meter.circuit or "the site"
        if meter.fault_text:
            yield Alarm("meter_fault", place, f"The meter of {place}: {meter.fault_text}")
        elif meter.silent_since_s is not None and meter.silent_since_s <= state.settled_s:
            text = f"The meter of {place} gives no readings, so cars get less power."
            yield Alarm("meter_silent", place, text)


def _battery_problems(state: SiteState) -> Iterator[Alarm]:
    """Report batteries and their drivers. A driver's error replaces its battery's silence."""
    site, states, settled_s = state.row.site, state.checkpoint.regulation.batteries, state.settled_s
    drivers = battery_drivers.of_site(state.conn, state.row.id)
    failing = {row.id for row in drivers if row.error and (row.succeeded_s or 0) <= settled_s}
    for row in drivers:
        if row.id in failing:
            text = f"The connection to the battery {row.id} fails: {row.error}"
            yield Alarm("battery_driver_failing", row.id, text)
        elif fault := row.state.get("fault"):
            yield Alarm("battery_faulted", row.id, f"The battery {row.id} reports: {fault}")
    for status in batteries.statuses(site, states, state.now_s):
        name = status.id
        if status.state == "not_following":
            text = f"The battery {name} does not follow its setpoint, so it is only watched."
            yield Alarm("battery_not_following", name, text)
        elif name in states.keys() - failing and states[name].stale_s(site) <= settled_s:
            text = f"The battery {name} gives no readings, so it is not used."
            yield Alarm("battery_silent", name, text)


def _silent_dimming_input(state: SiteState) -> Iterator[Alarm]:
    if (row := dimming.of_site(state.conn, state.row.id)) and row.is_silent(state.now_s):
        rule = f"cars and batteries are held to the safe limit of {row.dimming.safe_kw:g} kW"
        text = f"The grid operator's signal (section 14a) is missing, so {rule}"
        yield Alarm("dimming_silent", None, f"{text}: {row.error}" if row.error else f"{text}.")


def _missed_bookings(state: SiteState) -> Iterator[Alarm]:
    now_s = state.now_s
    for booked in bookings.in_force(state.conn, state.row.id, now_s, now_s, only_named=True):
        overdue = booked.stays(state.row.site.zone, now_s, now_s - LATE_S - 1)
        if not all(map(booked.is_taken, overdue)):
            text = f"The car booked as {booked.id} has not come. Its capacity is released."
            yield Alarm("booking_missed", booked.id, text)


def _flagged_transactions(state: SiteState) -> Iterator[Alarm]:
    for row in transactions.page(state.conn, state.row.id, 0, MAX_FLAGGED, flagged=True):
        if row.has_stop or _has_passed(state, row.end_s, STOP_LATE_S):
            text = f"Check transaction {row.number} of {row.station_id}: {FLAGS[row.flag or '']}."
            yield Alarm("transaction_flagged", str(row.number), text)


def _has_passed(state: SiteState, since_s: float | None, seconds: float) -> bool:
    """Return whether so many seconds have passed since an event. False if it never happened."""
    return state.now_s >= (since_s or state.now_s) + seconds


def _prices_running_out(state: SiteState) -> Iterator[Alarm]:
    """Warn that prices end soon. A site that never had any is warned once a feed has been tried."""
    conn, row, slot = state.conn, state.row, slot_of(state.now_s)
    posted = prices.load(conn, row.id, slot, slot + MIN_PRICE_HOURS * HOUR_SLOTS)
    is_missing = np.isnan(retail_prices(row.site, slot, np.fmin(posted.actual, posted.forecast)))
    if is_missing.any() and (prices.any_at(conn, row.id) or _has_tried_a_feed(state)):
        minutes = int(is_missing.argmax()) * SLOT_S // 60
        when = f"run out in {minutes // 60} h {minutes % 60} min" if minutes else "have run out"
        yield Alarm("prices_running_out", None, f"Prices {when}.")


def _has_tried_a_feed(state: SiteState) -> bool:
    return any(
        row.error or row.refusal or _has_passed(state, row.succeeded_s, FEED_DELIVERY_S)
        for row in feeds.of_sites(state.conn, (state.row.id,))
    )


def _failing_price_feeds(state: SiteState) -> Iterator[Alarm]:
    for row in feeds.of_sites(state.conn, (state.row.id,)):
        has_lasted = row.succeeded_s is None or state.now_s >= row.succeeded_s + FEED_FAILING_S
        if cause := row.refusal or (has_lasted and row.error):
            yield Alarm("feed_failing", row.id, f"The price feed {row.id} fails: {cause}")


def _solar_problems(state: SiteState) -> Iterator[Alarm]:
    for job in jobs.of_site(state.conn, state.row.id, feeds.SOLAR_KIND):
        if job.error and state.now_s >= (job.succeeded_s or 0) + FEED_FAILING_S:
            yield Alarm("feed_failing", job.id, f"The solar forecast fails: {job.error}")
    for row in meters.of_site(state.conn, state.row.id):
        if row.error and row.meter.solar and _has_passed(state, row.succeeded_s, SOLAR_SILENT_S):
            text = f"The solar meter {row.id} has given no reading for a day: {row.error}"
            yield Alarm("meter_silent", row.id, text)


def _openadr_problems(state: SiteState) -> Iterator[Alarm]:
    for job in jobs.of_site(state.conn, state.row.id, OPENADR):
        if job.error and state.now_s >= (job.succeeded_s or 0) + OPENADR_FAILING_S:
            yield Alarm("feed_failing", job.id, f"The OpenADR server fails: {job.error}")
        elif refusals := job.state.get("refusals"):
            yield Alarm("feed_failing", job.id, f"The site does not follow OpenADR {refusals[0]}")


def _failing_tick(state: SiteState) -> Iterator[Alarm]:
    if state.row.error or state.now_s > (state.row.slot + 1) * SLOT_S + TICK_LATE_S:
        cause = state.row.error or "no process has made one in this slot"
        yield Alarm("tick_failing", None, f"There is no new plan: {cause}")


def _full_disk(state: SiteState) -> Iterator[Alarm]:
    if state.data_dir:
        disk = shutil.disk_usage(state.data_dir)
        if disk.free < min(MIN_FREE_SHARE * disk.total, ENOUGH_FREE_BYTES):
            text = f"The disk of the database has only {disk.free / 1e9:.1f} GB free."
            yield Alarm("disk_nearly_full", None, text)


def _connections_off(state: SiteState) -> Iterator[Alarm]:
    if outside.is_off(state.conn):
        text = (
            "Outside connections are off since a restore: no meter, battery, feed, back end or "
            "alarm channel is called. A global admin switches them on under Settings."
        )
        yield Alarm("connections_off", None, text)


CHECKS: tuple[Callable[[SiteState], Iterator[Alarm]], ...] = (
    _connections_off,  # first, since it explains others
    _overloads,
    _cars_in_trouble,
    _offline_chargers,
    _station_problems,
    _charger_problems,
    _meter_problems,
    _battery_problems,
    _silent_dimming_input,
    _missed_bookings,
    _flagged_transactions,
    _prices_running_out,
    _failing_price_feeds,
    _solar_problems,
    _openadr_problems,
    _failing_tick,
    _full_disk,
)
"""Alarms are listed in this order."""
