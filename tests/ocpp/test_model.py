"""Stations through reboots, lost connections, late and repeated messages and wrong clocks."""

import random
from functools import partial

import pytest

from tests.ocpp.conftest import VERSIONS

LIMIT_KW, RATED_KW, STEPS = 16.56, 22.08, 45


class Station:
    """Its register and its profiles are the truth. What it cannot send, it queues."""

    def __init__(self, site, name, version, ahead_minutes, rng):
        self.site, self.ahead_minutes, self.rng = site, ahead_minutes, rng
        self.charger = site.add(name, version)
        self.charger.answers["ClearChargingProfile"] = self.charger.clear
        self.charger.connect().boot().settled()
        self.is_online, self.has_car, self.wh, self.start_wh = True, False, 100_000, 0
        self.queue, self.energies_kwh, self.started_s = [], [], 0

    @property
    def minutes(self):
        return self.site.minutes + self.ahead_minutes

    def power_kw(self, later_minutes=0):
        now_s = self.site.seconds(self.minutes + later_minutes)
        return (
            min(self.charger.profiles.limit_kw(1, self.started_s, now_s), RATED_KW) * self.has_car
        )

    def say(self, message, *values, **named):
        self.queue.append(partial(message, *values, minutes=self.minutes, **named))
        self.flush()

    def flush(self):
        while self.queue and self.is_online:
            message = self.queue.pop(0)
            for _ in range(self.rng.choice([1, 1, 2])):
                message()

    def tell_status(self):
        if self.is_online:
            busy = "Charging" if self.charger.version == "1.6" else "Occupied"
            self.charger.status(busy if self.has_car else "Available", minutes=self.minutes)

    def plug_or_unplug(self):
        if self.has_car:
            self.energies_kwh.append((self.wh - self.start_wh) / 1000)
            self.say(self.charger.stop, self.wh)
        else:
            self.wh = self.start_wh = self.wh + 1
            self.started_s = self.site.seconds(self.minutes)
            self.charger.profiles.clear("TxProfile")
            self.say(self._start, wh=self.wh)
        self.has_car = not self.has_car
        self.tell_status()

    def _start(self, **values):
        self.charger.start(keeps_profiles=True, **values)

    def lose_or_regain_connection(self):
        self.is_online = not self.is_online
        if not self.is_online:
            self.charger.socket.close()
            return
        self.charger.connect()
        steps = [self.flush, self.tell_status]
        for step in self.rng.sample(steps, 2):
            step()

    def reboot(self):
        """It says Available before it has seen its cable, and then goes on."""
        self.is_online = True
        self.charger.connect().boot().status("Available", minutes=self.minutes)
        self.flush()
        self.tell_status()
        self.sample()

    def sample(self):
        if self.has_car:
            self.say(self.charger.sample, self.wh, round(1000 * self.power_kw()))


def pass_five_minutes(site, stations):
    for minute in range(5):
        assert sum(station.power_kw(minute) for station in stations) <= LIMIT_KW + 0.01
        for station in stations:
            station.wh += int(station.power_kw(minute) * 1000 / 60)
    site.tick()
    for station in stations:
        station.sample()


@pytest.mark.parametrize("seed", range(3))
def test_the_limit_holds_and_the_books_equal_the_registers(site, seed):
    rng = random.Random(seed)
    site.configure(limit_kw=LIMIT_KW)
    clocks = [0, 0, rng.choice([0, -60, 60])]
    stations = [Station(site, f"s{n}", rng.choice(VERSIONS), clocks[n], rng) for n in range(3)]
    for _ in range(STEPS):
        own = rng.choice(stations)
        steps = [
            own.plug_or_unplug,
            own.lose_or_regain_connection,
            own.reboot,
            partial(pass_five_minutes, site, stations),
        ]
        rng.choices(steps, [3, 2, 1, 4])[0]()
        for station in stations:
            if station.is_online:
                station.charger.settled()
        assert sum(station.power_kw() for station in stations) <= LIMIT_KW + 0.01
    for station in stations:
        if not station.is_online:
            station.lose_or_regain_connection()
        if station.has_car:
            station.plug_or_unplug()
    for station in stations:
        own = [car for car in site.cars("all") if car["charger_id"] == f"{station.charger.name}/1"]
        booked_kwh = sorted(car["delivered_kwh"] for car in own if car["delivered_kwh"] > 1e-6)
        assert booked_kwh == pytest.approx(sorted(filter(None, station.energies_kwh)))
    assert sum(map(sum, (station.energies_kwh for station in stations))) > 0 and not site.cars()
