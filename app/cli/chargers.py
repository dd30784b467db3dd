"""`driftcharge chargers`."""

import itertools
import secrets
import signal
import sys
import time
from contextlib import ExitStack, suppress
from datetime import datetime
from typing import Annotated

import numpy as np
import typer

from app.backtest.client import Client, OutOfReachError
from app.backtest.world.car import Car, Quirks
from app.backtest.world.station import Station
from app.backtest.yard import add_station
from app.cli.options import remote
from app.model.history import Stay

POWER_KW, EVERY_S = 11, 5


def chargers(
    count: Annotated[int, typer.Option(min=1, max=200, help="How many stations.")] = 2,
    url: remote.UrlOption = remote.DEFAULT_URL,
    key: remote.KeyOption = None,
    site: remote.SiteOption = "default",
) -> None:
    """Attach simulated OCPP chargers, with generated cars, to a running service until Ctrl-C.

    They take capacity and enter the bill as real ones do, so use a site that has no real cars.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with (
        remote.connect(url, key, site) as client,
        ExitStack() as stack,
        suppress(KeyboardInterrupt),
    ):
        stations, prefix = [], f"simulated-{secrets.token_hex(2)}"
        for number in range(count):
            stations.append(add_station(client, f"{prefix}-{number + 1}", number, POWER_KW, 1))
            stack.callback(_remove, client, stations[-1])
        print(f"Added {', '.join(s.id for s in stations)}. Ctrl-C removes them.", flush=True)
        _run(client, stations)


def _remove(client: Client, station: Station) -> None:
    station.disconnect()
    client.call("DELETE", f"/stations/{station.id}")


def _run(client: Client, stations: list[Station]) -> None:
    rng, now_s = np.random.default_rng(0), _now_s(client)
    for turn in itertools.count():
        then_s, now_s = now_s, now_s + EVERY_S
        with suppress(OutOfReachError):
            now_s = _now_s(client)
        for station in stations:
            for charge in station.charges.values() if now_s > then_s else ():
                charge.car.charge(station.offer_kw(charge, then_s), then_s, now_s - then_s)
            if not station.is_online:
                station.connect(now_s)
            if turn:  # by now it has its default profile
                _come_and_go(station, rng, now_s)
                station.report(now_s)
        time.sleep(EVERY_S if turn else 1)


def _now_s(client: Client) -> float:
    return datetime.fromisoformat(client.call("GET", "/status")["now"]).timestamp()


def _come_and_go(station: Station, rng: np.random.Generator, now_s: float) -> None:
    if not station.charges:
        leaves_s, energy_kwh = now_s + 3600 * rng.uniform(1, 4), rng.uniform(5, 25)
        stay = Stay(f"card-{rng.integers(100)}", "", now_s, leaves_s, energy_kwh, POWER_KW)
        station.plug_in(1, Car(stay, None, Quirks()), now_s)
    elif station.charges[1].car.stay.departure_s <= now_s:
        station.unplug(1, now_s)
