"""Replays a case through a running service, slot by slot, over its public interface."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from datetime import datetime
from itertools import groupby
from typing import Any

from msgspec import to_builtins

from app.client import Client
from app.model.arrays import Floats
from app.model.charging.requests import ArrivalRequest
from app.model.errors import InputError
from app.model.events import BatteryReading, CarReading, Departure
from app.model.pricing.prices import to_intervals
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, SLOT_S, iso, slot_of
from app.simulation.by_slot.site import Report, SimulatedSite
from app.simulation.case import Case
from app.simulation.ocpp.real_time import battery_body, battery_setpoints_kw
from app.simulation.ocpp.site import SimulatedStations

INTERVALS_PER_POST = 2000
MAX_LEAD_S = 31 * DAY_SLOTS * SLOT_S
"""How long before the first arrival the service's clock may start."""


def replay(
    case: Case, client: Client, watch: Callable[[int], None] | None = None, *, ocpp: bool = False
) -> SimulatedSite:
    """Replay the case, and return the simulated site with its schedules.

    `watch` is called after each slot.
    """
    batteries = Site.model_validate(client.call("GET", "/site")).batteries
    simulated = SimulatedSite(case, Site().model_copy(update={"batteries": batteries}))
    start = _present_slot(case, client)
    with SimulatedStations(simulated, client) if ocpp else nullcontext() as stations:
        for slot in play(
            simulated, client, start, lambda _: client.call("POST", "/clock/advance"), stations
        ):
            if watch:
                watch(slot)
    return simulated


def play(
    simulated: SimulatedSite,
    client: Client,
    start: int,
    advance: Callable[[int], object],
    stations: SimulatedStations | None = None,
) -> Iterator[int]:
    """Play the slots one by one, and yield each when it is done.

    `advance` moves the service's clock to the given slot. With `stations`, the cars charge over
    OCPP. Without, their events are posted and their setpoints polled over HTTP.
    """
    case, prices = simulated.case, simulated.case.prices
    _post_prices(client, "/forecasts/prices", prices.first_slot, prices.forecast)
    posted = 0
    for slot in range(start, case.end_slot + 1):
        is_idle = simulated.is_idle(slot)
        if not is_idle:  # before the tick, which must know them
            known = slot + case.known_slots - prices.first_slot
            _post_prices(client, "/prices", prices.first_slot + posted, prices.actual[posted:known])
            posted = known
        if slot > start:
            advance(slot)
        if stations and not is_idle:
            _play_on_stations(simulated, client, stations, slot)
        elif not is_idle:
            _post_events(client, simulated.events(slot))
            polled = client.call("GET", "/setpoints")
            simulated.charge_cars(
                slot, {p["session_id"]: p["power_kw"] for p in polled["setpoints"]}
            )
            simulated.run_batteries(slot, {p["id"]: p["power_kw"] for p in polled["batteries"]})
        yield slot


def _play_on_stations(
    simulated: SimulatedSite, client: Client, stations: SimulatedStations, slot: int
) -> None:
    _post_events(client, tuple(battery.reading(slot * SLOT_S) for battery in simulated.batteries))
    stations.play(slot)
    if simulated.batteries:
        simulated.run_batteries(slot, battery_setpoints_kw(client))


def _present_slot(case: Case, client: Client) -> int:
    """Return the slot on the service's clock, which must be manual and shortly before the case."""
    status = client.call("GET", "/status")
    now_s, first_s = datetime.fromisoformat(status["now"]).timestamp(), case.first_slot * SLOT_S
    if not (status["manual_clock"] and 0 <= first_s - now_s <= MAX_LEAD_S):
        clock = f"shows {status['now']}" if status["manual_clock"] else "is the real one"
        start = f"--clock manual --start {iso(first_s)}"
        raise InputError("--url", f"the service's clock {clock}; serve a new folder with {start}")
    return slot_of(now_s)


def _post_prices(client: Client, path: str, first_slot: int, prices: Floats) -> None:
    intervals = [
        {"start": iso(each.start_s), "end": iso(each.end_s), "price_per_mwh": each.price_per_mwh}
        for each in to_intervals(first_slot, prices)
    ]
    for first in range(0, len(intervals), INTERVALS_PER_POST):
        client.call("POST", path, {"intervals": intervals[first : first + INTERVALS_PER_POST]})


def _post_events(client: Client, events: tuple[Report, ...]) -> None:
    for _, run in groupby(events, type):
        readings: list[dict[str, Any]] = []
        for event in run:
            if isinstance(event, CarReading):
                reading = {"session_id": event.session_id, "time": iso(event.at_s)}
                readings.append(reading | {"energy_kwh": event.energy_kwh})
            elif isinstance(event, BatteryReading):
                readings.append(battery_body(event))
            elif isinstance(event, Departure):
                client.call("POST", "/departures", {"session_id": event.session_id})
            elif isinstance(event, ArrivalRequest):
                leaves = {"departure": iso(event.departure_s)} if event.departure_s else {}
                client.call("POST", "/arrivals", to_builtins(event) | leaves)
        if readings:
            client.call("POST", "/readings", {"readings": readings})
