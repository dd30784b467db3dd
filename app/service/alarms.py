"""The one list of alarms, for `/alarms`, the console, the channels and Prometheus."""

import shutil
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from app.control import batteries
from app.control.limits.wiring import currents_by_circuit, wiring_of
from app.control.state.batteries import States
from app.control.state.cars import Cars
from app.forecast.tariff import retail_prices
from app.model.alarms import Alarm
from app.model.charging.bookings import LATE_S
from app.model.charging.car_states import CarState
from app.model.grid.openadr import OPENADR
from app.model.ocpp.stations import FLAGS, charger_of
from app.model.results import Load
from app.model.site.settings import Site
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
FEED_HANDOVER_S = 60
FEED_FAILING_S = 7200
OPENADR_FAILING_S = 900
"""Shorter than a feed's, since a new limit may be waiting."""
SOLAR_SILENT_S = 86_400
STOP_LATE_S = 600
"""A stop may follow its connector's status by this much."""
MOST_FLAGGED = 20
LEAST_PRICE_HOURS = 6
LEAST_FREE_SHARE, ENOUGH_FREE_BYTES = 0.05, 5e9
_CONNECTIONS_OFF = Alarm(
    "connections_off",
    None,
    "Outside connections are off since a restore: no meter, battery, feed, back end or alarm "
    "channel is called. A global admin switches them on under Settings.",
)


class Standing(NamedTuple):
    now_s: float
    alarms: list[Alarm]
    has_unheard_outage: bool
    """A station with a car is offline, and no decision knows: the process that held it died."""
    to_stop: dict[str, list[str]]
    """By overloaded limit: the connectors on it that do not hold their own, if we may stop them."""


def of_site(service: Service, site_id: str) -> Standing:
    with snapshot(service.db) as conn:
        if (row := sites.read(conn, site_id)) is None:
            raise no_site(site_id)
        now_s, checkpoint = service.clock.now_s(conn), present.checkpoint_of(service, row)
        rows, processes = stations.read(conn, site_id), stations.live_processes(conn)
        of_prices = [*_prices_running_out(conn, row, now_s), *_feeds(conn, site_id, now_s)]
        of_openadr = list(_openadr(conn, site_id, now_s))
        of_solar = list(_solar(conn, site_id, now_s))
        flagged, labels = list(_flagged(conn, site_id, now_s)), stations.labels(conn, site_id)
        drivers = battery_drivers.of_site(conn, site_id)
        of_grid = list(_dimming(conn, site_id, now_s))
        of_restore = [_CONNECTIONS_OFF] if outside.is_off(conn) else []
        missed = list(_missed(conn, row, now_s))
    summary, cars = present.summary_of(row, checkpoint), checkpoint.cars
    offline = [own for own in rows if not stations.is_online(own.connection, processes)]
    settled_s = now_s - service.clock.grace_s
    found = [
        *(_overload(load) for load in summary.loads if load.is_over),
        *_cars(cars, settled_s),
        *_offline(offline, rows, cars, now_s, settled_s),
        *(alarm for own in rows for alarm in _station(own)),
        *_chargers(cars, rows),
        *_meters(summary, settled_s),
        *_batteries(row.site, checkpoint.regulation.batteries, drivers, now_s, settled_s),
        *of_grid,
        *missed,
        *flagged,
        *of_prices,
        *of_solar,
        *of_openadr,
        *_service(service, row, now_s),
        *of_restore,
    ]
    found = [_labelled(alarm, labels) for alarm in found]
    heard = cars.condition.is_unreachable
    unheard = {name.rpartition("/")[0] for name in np.compress(~heard, cars.charger_id)}
    has_outage = any(own.id in unheard and own.connectors for own in offline)
    to_stop = _to_stop(row.site, summary, cars, rows) if row.site.stop_overloading_chargers else {}
    return Standing(now_s, found, has_outage, to_stop)


def _to_stop(
    site: Site, summary: Summary, cars: Cars, rows: list[StationRow]
) -> dict[str, list[str]]:
    """A reading must show the excess: a charger that only refuses its profile may draw little."""
    own, wiring = {row.id for row in rows}, wiring_of(site)
    ignoring = np.compress(cars.response.uncontrolled_kw > 0, cars.charger_id).tolist()
    ignoring = [name for name in ignoring if name.rpartition("/")[0] in own]

    def is_on(name: str, circuit: str | None) -> bool:
        charger = wiring.charger(name)
        return not (circuit and charger) or circuit in currents_by_circuit(site, charger)

    over = (load for load in summary.loads if load.is_over)
    return {load.name: [name for name in ignoring if is_on(name, load.circuit)] for load in over}


def _labelled(alarm: Alarm, labels: dict[str, str]) -> Alarm:
    """Call a charger by its label in the text. The subject stays its id."""
    if not (alarm.kind.startswith(("car_", "charger_")) and alarm.subject in labels):
        return alarm
    text = alarm.text.replace(f" {alarm.subject} ", f" {labels[alarm.subject or '']} ", 1)
    return Alarm(alarm.kind, alarm.subject, text)


def _missed(conn: Connection, row: sites.SiteRow, now_s: float) -> Iterator[Alarm]:
    for booked in bookings.in_force(conn, row.id, now_s, now_s, only_named=True):
        if not all(map(booked.is_taken, booked.stays(row.site.zone, now_s, now_s - LATE_S - 1))):
            text = f"The car booked as {booked.id} has not come. Its capacity is released."
            yield Alarm("booking_missed", booked.id, text)


def _flagged(conn: Connection, site_id: str, now_s: float) -> Iterator[Alarm]:
    for row in transactions.page(conn, site_id, 0, MOST_FLAGGED, flagged=True):
        if row.has_stop or now_s >= (row.end_s or now_s) + STOP_LATE_S:
            text = f"Check transaction {row.number} of {row.station_id}: {FLAGS[row.flag or '']}."
            yield Alarm("transaction_flagged", str(row.number), text)


def _overload(load: Load) -> Alarm:
    figures = f"{load.burden:.1f} {load.unit} against a limit of {load.limit:g}"
    return Alarm("overload", load.name, f"Overload on {load.name}: {figures}.")


def _cars(cars: Cars, settled_s: float) -> Iterator[Alarm]:
    condition, at_risk_kwh = cars.condition, cars.answered.at_risk_kwh
    is_short = condition.is_in(CarState.STOPPED_SHORT)
    may_be_blink = condition.is_in(CarState.OFFLINE) & (condition.since_s > settled_s)
    for car in np.flatnonzero(is_short | (at_risk_kwh > 0) & ~may_be_blink):
        name, delivered_kwh = cars.charger_id[car], cars.done.delivered_kwh[car]
        if is_short[car]:
            cause = f"has stopped at {delivered_kwh:.1f} kWh, and did not wake"
            yield Alarm("car_stopped_short", name, f"The car on {name} {cause}.")
        else:
            lack = f"may leave {at_risk_kwh[car]:.2f} kWh short of its promise"
            yield Alarm("car_at_risk", name, f"The car on {name} {lack}.")


def _offline(
    offline: list[StationRow], rows: list[StationRow], cars: Cars, now_s: float, settled_s: float
) -> Iterator[Alarm]:
    """A station that has never connected is still being installed."""
    is_lost = cars.condition.is_in(CarState.OFFLINE) & (cars.condition.since_s <= settled_s)
    lost = np.compress(is_lost, cars.charger_id).tolist()
    with_car, own = {name.rpartition("/")[0] for name in lost}, {row.id for row in rows}
    names = [
        row.id
        for row in offline
        if row.changed_s is not None and (row.id in with_car or now_s >= row.changed_s + OFFLINE_S)
    ]
    names += [name for name in lost if name.rpartition("/")[0] not in own]
    return (Alarm("charger_offline", name, f"The charger {name} is offline.") for name in names)


def _station(row: StationRow) -> Iterator[Alarm]:
    for number, said in row.connectors.items():
        if said.get("status") == "Faulted":
            yield _fault(
                row.id if number == "0" else charger_of(row.id, int(number)),
                stations.error_of(said),
            )
    if answer := row.facts.get("profile_trouble"):
        text = f"The charger {row.id} does not accept its limit: {answer}."
        yield Alarm("charger_refuses_limits", row.id, text)


def _fault(name: str, code: str | None) -> Alarm:
    text = f"The charger {name} reports a fault{f': {code}' if code else ''}."
    return Alarm("charger_faulted", name, text)


def _chargers(cars: Cars, rows: list[StationRow]) -> Iterator[Alarm]:
    """What the cars' readings show of their chargers."""
    condition, doubted_kw, own = cars.condition, cars.metered.doubted_kw, {row.id for row in rows}
    for car in np.flatnonzero(condition.is_in(CarState.FAULTED)):
        name = cars.charger_id[car]
        if name.rpartition("/")[0] not in own or condition.status[car] == "Unavailable":
            yield _fault(name, condition.error[car] or condition.status[car])
    for car in np.flatnonzero(cars.response.uncontrolled_kw):
        name, drawn_kw = cars.charger_id[car], cars.response.uncontrolled_kw[car]
        text = f"The charger {name} draws {drawn_kw:.1f} kW, which is more than its limit."
        yield Alarm("charger_ignores_limits", name, text)
    is_charging = condition.is_in(CarState.CHARGING)
    for car in np.flatnonzero((doubted_kw > 1) | ~np.isnan(doubted_kw) & is_charging):
        name, shown = cars.charger_id[car], f"keeps showing {doubted_kw[car]:.1f} kW"
        text = f"The charger {name} {shown}, against its own counter. We go by the counter."
        yield Alarm("charger_meter_doubted", name, text)


def _meters(summary: Summary, settled_s: float) -> Iterator[Alarm]:
    for meter in summary.meters:
        place = meter.circuit or "the site"
        if meter.fault_text:
            yield Alarm("meter_fault", place, f"The meter of {place}: {meter.fault_text}")
        elif meter.silent_since_s is not None and meter.silent_since_s <= settled_s:
            text = f"The meter of {place} gives no readings, so cars get less power."
            yield Alarm("meter_silent", place, text)


def _batteries(
    site: Site,
    states: States,
    drivers: list[battery_drivers.DriverRow],
    now_s: float,
    settled_s: float,
) -> Iterator[Alarm]:
    """A driver's error says more than its battery's silence, so only that is raised."""
    failing = {row.id for row in drivers if row.error and (row.succeeded_s or 0) <= settled_s}
    for row in drivers:
        if row.id in failing:
            text = f"The connection to the battery {row.id} fails: {row.error}"
            yield Alarm("battery_driver_failing", row.id, text)
        elif fault := row.state.get("fault"):
            yield Alarm("battery_faulted", row.id, f"The battery {row.id} reports: {fault}")
    for own in batteries.statuses(site, states, now_s):
        name = own.id
        if own.state == "not_following":
            text = f"The battery {name} does not follow its setpoint, so it is only watched."
            yield Alarm("battery_not_following", name, text)
        elif name in states.keys() - failing and states[name].stale_s(site) <= settled_s:
            text = f"The battery {name} gives no readings, so it is not used."
            yield Alarm("battery_silent", name, text)


def _dimming(conn: Connection, site_id: str, now_s: float) -> Iterator[Alarm]:
    if (row := dimming.of_site(conn, site_id)) and row.is_silent(now_s):
        rule = f"cars and batteries are held to the safe limit of {row.dimming.safe_kw:g} kW"
        text = f"The grid operator's signal (section 14a) is missing, so {rule}"
        yield Alarm("dimming_silent", None, f"{text}: {row.error}" if row.error else f"{text}.")


def _feeds(conn: Connection, site_id: str, now_s: float) -> Iterator[Alarm]:
    """A publisher may be down for a while with no harm done."""
    for row in feeds.of_sites(conn, (site_id,)):
        has_lasted = row.succeeded_s is None or now_s >= row.succeeded_s + FEED_FAILING_S
        if cause := row.refusal or (has_lasted and row.error):
            yield Alarm("feed_failing", row.id, f"The price feed {row.id} fails: {cause}")


def _openadr(conn: Connection, site_id: str, now_s: float) -> Iterator[Alarm]:
    for job in jobs.of_site(conn, site_id, OPENADR):
        if job.error and now_s >= (job.succeeded_s or 0) + OPENADR_FAILING_S:
            yield Alarm("feed_failing", job.id, f"The OpenADR server fails: {job.error}")
        elif refusals := job.state.get("refusals"):
            yield Alarm("feed_failing", job.id, f"The site does not follow OpenADR {refusals[0]}")


def _solar(conn: Connection, site_id: str, now_s: float) -> Iterator[Alarm]:
    """Many inverters do not answer at night, so only a whole day of silence counts."""
    for job in jobs.of_site(conn, site_id, feeds.SOLAR_KIND):
        if job.error and now_s >= (job.succeeded_s or 0) + FEED_FAILING_S:
            yield Alarm("feed_failing", job.id, f"The solar forecast fails: {job.error}")
    for row in meters.of_site(conn, site_id):
        if row.error and row.meter.solar and now_s >= (row.succeeded_s or now_s) + SOLAR_SILENT_S:
            text = f"The solar meter {row.id} has given no reading for a day: {row.error}"
            yield Alarm("meter_silent", row.id, text)


def _service(service: Service, row: sites.SiteRow, now_s: float) -> Iterator[Alarm]:
    if row.error or now_s > (row.slot + 1) * SLOT_S + TICK_LATE_S:
        cause = row.error or "no process has made one in this slot"
        yield Alarm("tick_failing", None, f"There is no new plan: {cause}")
    if service.data_dir:
        disk = shutil.disk_usage(service.data_dir)
        if disk.free < min(LEAST_FREE_SHARE * disk.total, ENOUGH_FREE_BYTES):
            text = f"The disk of the database has only {disk.free / 1e9:.1f} GB free."
            yield Alarm("disk_nearly_full", None, text)


def _has_tried_a_feed(conn: Connection, site_id: str, now_s: float) -> bool:
    """Fetched prices reach the site a moment after the fetch, so a new success does not count."""
    return any(
        row.error or row.refusal or now_s >= (row.succeeded_s or now_s) + FEED_HANDOVER_S
        for row in feeds.of_sites(conn, (site_id,))
    )


def _prices_running_out(conn: Connection, row: sites.SiteRow, now_s: float) -> Iterator[Alarm]:
    """Warn that prices end soon. A site that never had any is warned once a feed has been tried."""
    slot = slot_of(now_s)
    posted = prices.load(conn, row.id, slot, slot + LEAST_PRICE_HOURS * HOUR_SLOTS)
    is_missing = np.isnan(retail_prices(row.site, slot, np.fmin(posted.actual, posted.forecast)))
    if is_missing.any() and (prices.any_at(conn, row.id) or _has_tried_a_feed(conn, row.id, now_s)):
        minutes = 5 * int(is_missing.argmax())
        when = f"run out in {minutes // 60} h {minutes % 60} min" if minutes else "have run out"
        yield Alarm("prices_running_out", None, f"Prices {when}.")
