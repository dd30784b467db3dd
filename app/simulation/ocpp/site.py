"""Puts a simulated site's cars on simulated OCPP stations, and plays them slot by slot."""

import math
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from app.client import Client
from app.model.events import ConnectorRating
from app.model.slots import SLOT_S, iso, slot_of
from app.simulation.by_slot.car import Car
from app.simulation.by_slot.realism import OUTAGE_SLOTS, onset_chance
from app.simulation.by_slot.site import SimulatedSite
from app.simulation.ocpp.messages import Version16, Version201
from app.simulation.ocpp.station import Station

CONNECTORS = 2
VOLTAGE_V, ONE_PHASE_KW = 230, 7.36
STEP_S = 60
SETTLE_TIMEOUT_S = 5
"""The longest wait for the stations and the service to agree, in a slot."""
SETTLE_CHECK_S = 0.03
MIN_RATING_A = 6


def connector_for(power_kw: float) -> ConnectorRating:
    phases = 1 if power_kw <= ONE_PHASE_KW else 3
    kw_per_a = phases * VOLTAGE_V / 1000
    return ConnectorRating(
        kw_per_a, phases, max(math.ceil(power_kw / kw_per_a - 1e-6), MIN_RATING_A)
    )


def add_station(
    client: Client, name: str, number: int, rating: ConnectorRating, connectors: int
) -> Station:
    """Register a station with the service. Odd numbers speak OCPP 2.0.1, even ones 1.6."""
    settings = {"id": name, "phases": rating.phases, "max_current_a": rating.max_current_a}
    credentials = client.call("POST", "/stations", settings)
    return Station(credentials, Version201() if number % 2 else Version16(), connectors, rating)


class SimulatedStations:
    """Stations for all of a case's chargers. Each is offline for `lost_share` of the time."""

    def __init__(
        self, simulated_site: SimulatedSite, client: Client, lost_share: float = 0
    ) -> None:
        self._world, self._client, stays = simulated_site, client, simulated_site.case.stays
        self._outage_chance = onset_chance(lost_share, OUTAGE_SLOTS)
        self._rng = np.random.default_rng(0)
        chargers = list(dict.fromkeys(stay.charger_id for stay in stays))
        rating = connector_for(max(stay.max_power_kw for stay in stays))
        self.stations = [
            add_station(client, f"station-{number + 1:02}", number, rating, CONNECTORS)
            for number in range(math.ceil(len(chargers) / CONNECTORS))
        ]
        self._connectors = {
            name: (self.stations[index // CONNECTORS], index % CONNECTORS + 1)
            for index, name in enumerate(chargers)
        }
        self._cars: dict[int, Car] = {}
        self._offline: set[str] = set()
        self._now_s = 0.0
        self.read_meter: Callable[[float], None] | None = None
        """Posts a grid meter's reading, at a site that has one."""
        self.on_settled: Callable[[float], None] = lambda _: None
        """Is called when the stations have followed that reading."""
        self.is_live = False
        """Whether the clock runs at real speed, in which case the caller charges the cars."""
        self.peak_kw = 0.0
        """The true peak, sampled each minute and whenever a profile or a car arrives."""
        for station in self.stations:
            station.on_profile = self._note_peak

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for station in self.stations:
            station.disconnect()

    def play(self, slot: int) -> None:
        """Play one slot. The service's clock must be at its start."""
        self._now_s = now_s = slot * SLOT_S
        self._world.events(slot)
        self._update_outages()
        for index in self._cars.keys() - self._world.cars.keys():
            station, connector = self._connectors[self._cars.pop(index).stay.charger_id]
            station.unplug(connector, now_s)
        self._reconnect()
        for index in sorted(self._world.cars.keys() - self._cars.keys()):
            self._cars[index] = self._world.cars[index]
            self._plug_in(self._cars[index])
        if not self.is_live:
            self._follow_limits(now_s)
        # Last, since the service takes a reading as the answer to the limits of the same instant.
        for station in self.stations:
            station.report(now_s)
        if not self.is_live:
            for at_s in range(slot * SLOT_S, (slot + 1) * SLOT_S, STEP_S):
                self._draw(at_s)

    def _follow_limits(self, now_s: float) -> None:
        """Wait until the stations have their limits for this slot."""
        self._settle()
        if self.read_meter:  # what the cuts have freed is handed on once the meter has shown it
            self.read_meter(now_s)
            self._settle()
            self.on_settled(now_s)

    def _update_outages(self) -> None:
        """Begin and end outages. Half of them drop traffic without closing the socket."""
        for station, chance in zip(
            self.stations, self._rng.random(len(self.stations)), strict=True
        ):
            if station.id in self._offline and chance < 1 / OUTAGE_SLOTS:
                self._offline.remove(station.id)
            elif (
                station.id not in self._offline and chance < self._outage_chance and station.socket
            ):
                self._offline.add(station.id)
                station.socket.is_cut = True
                if chance < self._outage_chance / 2:
                    station.disconnect()

    def _reconnect(self) -> None:
        is_first = not any(station.socket for station in self.stations)
        for station in self.stations:
            if not (station.is_online or station.id in self._offline):
                station.connect(self._now_s)
        if is_first:
            self._settle()

    def _plug_in(self, car: Car) -> None:
        stay, (station, connector) = car.stay, self._connectors[car.stay.charger_id]
        station.plug_in(connector, car, self._now_s)
        self._note_peak()
        if not self._world.case.is_blind and station.is_online:  # as on the driver's page
            [session] = self._client.call(
                "GET", "/sessions", charger_id=f"{station.id}/{connector}"
            )["sessions"]
            stated = {
                "departure": iso(stay.stated_departure_s or stay.departure_s),
                "energy_kwh": stay.stated_energy_kwh or stay.energy_kwh,
                "max_power_kw": stay.max_power_kw,
            }
            self._client.call("PATCH", f"/sessions/{session['session_id']}", stated)

    def _settle(self) -> None:
        """Wait until the stations have accepted their limits, before the clock moves on."""
        online, end_s = (
            {s.id for s in self.stations if s.is_online},
            time.monotonic() + SETTLE_TIMEOUT_S,
        )
        while online and time.monotonic() < end_s:
            time.sleep(SETTLE_CHECK_S)
            listed: list[dict[str, Any]] = self._client.call("GET", "/stations")["stations"]
            if all(c["in_step"] for s in listed if s["id"] in online for c in s["connectors"]):
                return

    def _draw(self, at_s: float) -> None:
        self._now_s = at_s
        self._note_peak()
        for index, car in self._cars.items():
            station, connector = self._connectors[car.stay.charger_id]
            power_kw = car.charge(station.offer_kw(station.charges[connector], at_s), at_s, STEP_S)
            offset = slot_of(at_s) - slot_of(car.stay.arrival_s)
            self._world.drawn_kw[index][offset] += power_kw * STEP_S / SLOT_S

    def _note_peak(self) -> None:
        now_s = self._now_s
        load_kw = sum(s.power_kw(c, now_s) for s in self.stations for c in s.charges.values())
        self.peak_kw = max(self.peak_kw, load_kw)
