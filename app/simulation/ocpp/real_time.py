"""Simulated stations in real time, with a generated building behind the same grid meter."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from app.client import Client
from app.model.arrays import Floats
from app.model.events import BatteryReading
from app.model.site.settings import Site
from app.model.slots import SLOT_S
from app.simulation.by_second import generated
from app.simulation.by_second.car import KW_PER_A, Follower, Lag
from app.simulation.by_second.grid_meter import GridMeter, MeterModel
from app.simulation.by_slot.battery import Battery
from app.simulation.ocpp.messages import Charge
from app.simulation.ocpp.station import Station

BUILDING_S = 6 * 3600
"""The building repeats itself after this long."""
METER = MeterModel()
MOMENT_S = 0.001
"""A step so short that it sets a battery's power and moves next to no energy."""


def battery_body(reading: BatteryReading) -> dict[str, Any]:
    """Return a battery's reading as `POST /readings` takes it."""
    figures = {"stored_kwh": max(reading.stored_kwh, 0), "power_kw": reading.power_kw}
    return {"battery_id": reading.battery_id, **figures}


def battery_setpoints_kw(client: Client) -> dict[str, float]:
    """Fetch the batteries' setpoints from `/status`.

    `GET /setpoints` would count as a poll by every charger too.
    """
    listed = client.call("GET", "/status")["batteries"]
    return {each["id"]: each["setpoint_kw"] for each in listed if each["setpoint_kw"] is not None}


class LiveSite:
    """A site in real time, whose cars follow their limits late.

    With `fuse_kw` it has a building, and posts grid meter readings. Its `batteries` follow their
    setpoints and post readings too. `solar_kw` gives a roof's output at a time.
    """

    def __init__(
        self,
        client: Client,
        stations: Sequence[Station],
        fuse_kw: float | None,
        batteries: Sequence[Battery] = (),
        solar_kw: Callable[[float], float] | None = None,
    ) -> None:
        self._client, self._stations = client, stations
        self._batteries, self._solar_kw = batteries, solar_kw
        self._stored_s: float | None = None
        self._rng = np.random.default_rng(0)
        self._followers: dict[tuple[str, int, float], Follower] = {}
        self._meter = GridMeter(METER, self._rng)
        self._building_a: Floats | None = None
        if fuse_kw:
            fuse_a = fuse_kw / 3 / KW_PER_A
            self._building_a = generated.building_for(fuse_a, "lively", BUILDING_S, self._rng)
            site = Site.model_validate(client.call("GET", "/site"))
            self._sends_amps = site.takes_amps(None)
        self.peak_kw = 0.0
        """The highest true load at the grid meter."""
        self.held_kw = 0.0
        """The highest true load at the moments when the cars had followed the last reading."""

    def advance(self, now_s: float, seconds: float) -> None:
        """Let the cars charge for the seconds before `now_s`, and post the meter if that is due."""
        followers = {}
        for station in self._stations:
            for charge in station.charges.values():
                key = station.id, charge.connector, charge.started_s
                followers[key] = self._followers.get(key) or self._follower(station, charge)
                limit_a = station.offer_kw(charge, now_s) / station.rating.kw_per_a
                followed_a = followers[key].follow(round(limit_a, 2), now_s)
                charge.followed_kw = followed_a * station.rating.kw_per_a
                charge.car.charge(charge.followed_kw, now_s - seconds, seconds)
        self._followers = followers
        is_due = int(now_s) % METER.every_s == 0
        if is_due:
            self._run_batteries(now_s)
        readings = self._device_readings(now_s) if is_due else []
        if self._building_a is not None:
            shown_a = self._meter.read(int(now_s), self._true_a(now_s))
            if shown_a is not None:
                readings.append(self._grid_reading(shown_a, METER.every_s))
        self._post(readings)

    def read_meter(self, now_s: float) -> None:
        """Post the true load, for a clock that moves by the slot."""
        self._run_batteries(now_s)
        self._post([*self._device_readings(now_s), self._grid_reading(self._true_a(now_s), None)])

    def note_settled(self, now_s: float) -> None:
        """Let the batteries follow the last reading too, post any change, and record the load."""
        before_kw = [battery.power_kw for battery in self._batteries]
        self._run_batteries(now_s)
        if before_kw != [battery.power_kw for battery in self._batteries]:
            self._post(
                [*self._device_readings(now_s), self._grid_reading(self._true_a(now_s), None)]
            )
        self.held_kw = max(self.held_kw, self._true_a(now_s).sum() * KW_PER_A)

    def _run_batteries(self, now_s: float) -> None:
        """Count their energy up to now, and give them their latest setpoints."""
        setpoints_kw = battery_setpoints_kw(self._client) if self._batteries else {}
        seconds, self._stored_s = now_s - (self._stored_s or now_s), now_s
        for battery in self._batteries:
            # A setpoint expires with its slot.
            battery.hold(battery.power_kw, min(max(seconds, MOMENT_S), SLOT_S))
            battery.hold(setpoints_kw.get(battery.settings.id, 0), MOMENT_S)

    def _device_readings(self, now_s: float) -> list[dict[str, Any]]:
        roof = [{"solar_id": "roof", "solar_kw": self._solar_kw(now_s)}] if self._solar_kw else []
        return [*(battery_body(battery.reading(now_s)) for battery in self._batteries), *roof]

    def _follower(self, station: Station, charge: Charge) -> Follower:
        return Follower(Lag.random(self._rng), charge.car.offer_kw / station.rating.kw_per_a)

    def _true_a(self, now_s: float) -> Floats:
        assert self._building_a is not None
        cars_kw = sum(s.power_kw(c, now_s) for s in self._stations for c in s.charges.values())
        even_kw = cars_kw + sum(battery.power_kw for battery in self._batteries)
        even_kw -= self._solar_kw(now_s) if self._solar_kw else 0
        true_a: Floats = self._building_a[int(now_s) % BUILDING_S] + even_kw / 3 / KW_PER_A
        self.peak_kw = max(self.peak_kw, true_a.sum() * KW_PER_A)
        return true_a

    def _grid_reading(self, shown_a: Floats, every_s: float | None) -> dict[str, Any]:
        reading = {
            "load_kw": shown_a.sum() * KW_PER_A,
            "includes_chargers": True,
            "every_s": every_s,
        }
        amps = {"load_a": shown_a.tolist()} if self._sends_amps else {}
        return reading | amps

    def _post(self, readings: list[dict[str, Any]]) -> None:
        if readings:
            self._client.call("POST", "/readings", {"readings": readings})
