"""Simulated stations in real time, with a generated building behind the same grid meter."""

from collections.abc import Sequence

import numpy as np

from app.backtest.client import Client
from app.backtest.world.messages import Charge
from app.backtest.world.station import Station
from app.model.arrays import Floats
from app.model.site import Site
from app.simulation import generated
from app.simulation.car import KW_PER_A, Follower, Lag
from app.simulation.grid_meter import GridMeter, MeterModel

BUILDING_S = 6 * 3600
"""The building repeats itself after this long."""
METER = MeterModel()


class LiveSite:
    """Its cars follow their limits late. With `fuse_kw` it has a building, and posts its meter."""

    def __init__(self, client: Client, stations: Sequence[Station], fuse_kw: float | None) -> None:
        self._client, self._stations = client, stations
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
        """The same, of the moments at which the cars had followed the meter's last reading."""

    def live(self, now_s: float, seconds: float) -> None:
        """Let the cars charge for the seconds before `now_s`, and post the meter if that is due."""
        followers = {}
        for station in self._stations:
            for charge in station.charges.values():
                key = station.id, charge.connector, charge.started_s
                followers[key] = self._followers.get(key) or self._follower(station, charge)
                limit_a = station.offer_kw(charge, now_s) / station.wiring.kw_per_a
                followed_a = followers[key].follow(round(limit_a, 2), now_s)
                charge.followed_kw = followed_a * station.wiring.kw_per_a
                charge.car.charge(charge.followed_kw, now_s - seconds, seconds)
        self._followers = followers
        if self._building_a is not None:
            shown_a = self._meter.read(int(now_s), self._true_a(now_s))
            if shown_a is not None:
                self._post(shown_a, METER.every_s)

    def read_meter(self, now_s: float) -> None:
        """Post the true load, for a clock that moves by the slot."""
        self._post(self._true_a(now_s), None)

    def note_settled(self, now_s: float) -> None:
        self.held_kw = max(self.held_kw, self._true_a(now_s).sum() * KW_PER_A)

    def _follower(self, station: Station, charge: Charge) -> Follower:
        return Follower(Lag.random(self._rng), charge.car.offer_kw / station.wiring.kw_per_a)

    def _true_a(self, now_s: float) -> Floats:
        assert self._building_a is not None
        cars_kw = sum(s.power_kw(c, now_s) for s in self._stations for c in s.charges.values())
        true_a: Floats = self._building_a[int(now_s) % BUILDING_S] + cars_kw / 3 / KW_PER_A
        self.peak_kw = max(self.peak_kw, true_a.sum() * KW_PER_A)
        return true_a

    def _post(self, shown_a: Floats, every_s: float | None) -> None:
        reading = {
            "load_kw": shown_a.sum() * KW_PER_A,
            "includes_chargers": True,
            "every_s": every_s,
        }
        amps = {"load_a": shown_a.tolist()} if self._sends_amps else {}
        self._client.call("POST", "/readings", reading | amps)
