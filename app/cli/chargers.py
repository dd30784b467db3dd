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

from app.cli.options import remote
from app.client import Client, OutOfReachError
from app.control.limits.building import fuse_limits
from app.model.charging.past_sessions import Stay
from app.model.errors import InputError
from app.model.events import ConnectorRating
from app.model.ocpp.stations import charger_of
from app.model.site.settings import Site
from app.model.site.wiring import Charger
from app.simulation.by_slot.battery import Battery
from app.simulation.by_slot.car import Car, Quirks
from app.simulation.ocpp.real_time import LiveSite
from app.simulation.ocpp.site import add_station, connector_for
from app.simulation.ocpp.station import Station

POWER_KW, CURRENT_A = 11, 16
REPORT_EVERY_S = 5


def chargers(
    count: Annotated[int, typer.Option(min=1, max=200, help="How many stations.")] = 2,
    building: Annotated[
        bool, typer.Option("--building", help="Add a generated building behind a grid meter.")
    ] = False,
    url: remote.UrlOption = remote.DEFAULT_URL,
    key: remote.KeyOption = None,
    site: remote.SiteOption = "default",
) -> None:
    """Attach simulated OCPP chargers, with generated cars, to a running service until Ctrl-C.

    They use capacity and are billed as real ones are, so use a site that has no real cars.
    The site's batteries are simulated too, unless they are reporting.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with (
        remote.connect(url, key, site) as client,
        ExitStack() as stack,
        suppress(KeyboardInterrupt),
    ):
        fuse_kw = _fuse_kw(client, stack) if building else None
        prefix = f"simulated-{secrets.token_hex(2)}"
        names = [f"{prefix}-{number + 1}" for number in range(count)]
        rating = _declare(client, names, stack)
        stations = []
        for number, name in enumerate(names):
            stations.append(add_station(client, name, number, rating, 1))
            stack.callback(_remove, client, stations[-1])
        print(f"Added {', '.join(names)}. Ctrl-C removes them.", flush=True)
        batteries = _silent_batteries(client)
        for battery in batteries:
            print(f"Simulating the battery {battery.settings.id}, which is silent.", flush=True)
        _run(client, stations, LiveSite(client, stations, fuse_kw, batteries))


def _silent_batteries(client: Client) -> list[Battery]:
    """Return simulations of the site's batteries that send no readings. The others may be real."""
    listed = client.call("GET", "/status")["batteries"]
    silent = {each["id"] for each in listed if each["stored_kwh"] is None}
    site = Site.model_validate(client.call("GET", "/site"))
    return [Battery(settings) for settings in site.batteries if settings.id in silent]


def _fuse_kw(client: Client, stack: ExitStack) -> float:
    """Return the site's limit. The building's readings are deleted when `stack` closes."""
    fuse_kw = fuse_limits(Site.model_validate(client.call("GET", "/site")), None).item(0)
    if fuse_kw == np.inf:
        raise InputError("--building", "needs a site with a limit or a main fuse")
    if client.call("GET", "/status")["meters"]:
        raise InputError("--building", "the site has a meter already")
    stack.callback(_forget_building, client)
    return fuse_kw


def _forget_building(client: Client) -> None:
    if client.call("GET", "/status")["meters"]:
        client.call("DELETE", "/readings")


def _declare(client: Client, names: list[str], stack: ExitStack) -> ConnectorRating:
    """Return the stations' rating. If the fuse is in amps, declare them until `stack` closes."""
    site, ids = Site.model_validate(client.call("GET", "/site")), [charger_of(n, 1) for n in names]
    wired = list(filter(None, (site.on_every_phase(i, max_current_a=CURRENT_A) for i in ids)))
    if not wired:
        return connector_for(POWER_KW)
    _replace_chargers(client, ids, wired)
    stack.callback(_replace_chargers, client, ids, [])
    return ConnectorRating(wired[0].kw_per_a, wired[0].phase_count, CURRENT_A)


def _replace_chargers(client: Client, ids: list[str], new: list[Charger]) -> None:
    kept = [each for each in client.call("GET", "/site")["chargers"] if each["id"] not in ids]
    chargers = kept + [charger.model_dump(mode="json") for charger in new]
    client.call("PATCH", "/site", {"chargers": chargers}, if_match=client.etag)


def _remove(client: Client, station: Station) -> None:
    station.disconnect()
    client.call("DELETE", f"/stations/{station.id}")


def _run(client: Client, stations: list[Station], site: LiveSite) -> None:
    rng, now_s = np.random.default_rng(0), _now_s(client)
    for second in itertools.count():
        then_s, now_s = now_s, now_s + 1
        with suppress(OutOfReachError):
            now_s = _now_s(client)
        with suppress(OutOfReachError):
            if now_s > then_s:
                site.advance(now_s, now_s - then_s)
        for station in stations if second == 0 or second % REPORT_EVERY_S == 1 else ():
            if not station.is_online:
                station.connect(now_s)
            if second:  # by now it has its default profile
                _plug_or_unplug(station, rng, now_s)
                station.report(now_s)
        time.sleep(1 - time.time() % 1 if second else 1)


def _now_s(client: Client) -> float:
    return datetime.fromisoformat(client.call("GET", "/status")["now"]).timestamp()


def _plug_or_unplug(station: Station, rng: np.random.Generator, now_s: float) -> None:
    if not station.charges:
        leaves_s, energy_kwh = now_s + 3600 * rng.uniform(1, 4), rng.uniform(5, 25)
        stay = Stay(f"card-{rng.integers(100)}", "", now_s, leaves_s, energy_kwh, POWER_KW)
        station.plug_in(1, Car(stay, None, Quirks()), now_s)
    elif station.charges[1].car.stay.departure_s <= now_s:
        station.unplug(1, now_s)
