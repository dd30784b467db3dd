"""`driftcharge demo`."""

import secrets
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec import convert

from app.backtest.compare import in_money
from app.backtest.replay import play
from app.cli.options import remote
from app.client import Client
from app.model.errors import InputError
from app.model.pricing.saving import Saving
from app.model.pricing.tariffs import Tariff
from app.model.site.battery import Battery
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, HOUR_SLOTS, SLOT_S, iso, slot_of, slot_start
from app.simulation.by_slot import generated
from app.simulation.by_slot.battery import Battery as SimulatedBattery
from app.simulation.by_slot.site import SimulatedSite
from app.simulation.ocpp.real_time import LiveSite
from app.simulation.ocpp.site import SimulatedStations
from app.store.embedded.folders import is_ours, try_lock

if TYPE_CHECKING:
    from app.api.server import Running

CARS, LIMIT_KW, DAYS = 40, 250, 14
ROOF_SHARE, BATTERY_HOURS = 0.6, 0.8
"""The roof's peak power and the battery's capacity, relative to `LIMIT_KW`."""
FORECAST_DAYS = 7
REPORT_EVERY_S = 60
REAL_TIME_SLOT = DAY_SLOTS + 10 * HOUR_SLOTS + 6
"""When the clock starts to run at real speed: 10:30 on day two, as some cars wait for noon."""
_PREFIX, _LOCK = "driftcharge-demo-", "demo.lock"


class _DemoClock:
    """A clock that stays at `at_s` until `running_since` is set, and then runs at real speed."""

    def __init__(self, start_s: float) -> None:
        self.at_s = start_s
        self.running_since: float | None = None

    def is_fast_forward(self) -> bool:
        return self.running_since is None

    def __call__(self) -> float:
        since = self.running_since
        return self.at_s + (0 if since is None else time.monotonic() - since)


def demo(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free port.")] = 0,
    exit_after: Annotated[
        bool, typer.Option("--exit", help="End after the first day and its saving.")
    ] = False,
) -> None:
    """Run a generated workplace on a temporary service, and keep its console open."""
    from app.api.server import running
    from app.service import logs
    from app.service.clock import WallClock
    from app.service.config import Config

    logs.configure("warning")
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(0))
    yesterday_s = (time.time() // 86_400 - 1) * 86_400
    settings, roof_kw = _settings(), ROOF_SHARE * LIMIT_KW
    simulated = SimulatedSite(generated.workplace(yesterday_s, CARS, days=DAYS))
    key, now = secrets.token_urlsafe(24), _DemoClock(simulated.case.first_slot * SLOT_S)
    with suppress(KeyboardInterrupt), _scratch_folder() as folder:
        # Never the stores that the environment names: those hold real sites.
        config = Config(data_dir=folder, database_url=None, redis_url=None, admin_key=key)
        with (
            running(
                config, WallClock(now, is_fast_forward=now.is_fast_forward), port=port
            ) as server,
            remote.connect(server.url, key) as client,
            SimulatedStations(simulated, client) as ocpp,
        ):
            address = f"{server.url}/#key={key}"
            client.call("PATCH", "/site", settings.model_dump(mode="json", exclude_unset=True))
            _post_solar_forecast(client, yesterday_s, roof_kw)
            print(
                f"A generated workplace: {CARS} cars a day on OCPP chargers, a building, "
                f"a {roof_kw:.0f} kW solar roof and a {BATTERY_HOURS * LIMIT_KW:.0f} kWh battery, "
                f"behind one grid meter and a {LIMIT_KW} kW fuse."
            )
            print(f"Watch it in the console: {address}\n", flush=True)
            solar_kw = partial(generated.roof_kw, roof_kw)
            batteries = [SimulatedBattery(each) for each in settings.batteries]
            site = LiveSite(client, ocpp.stations, LIMIT_KW, batteries, solar_kw)
            ocpp.read_meter, ocpp.on_settled = site.read_meter, site.note_settled
            slots = _slots(simulated, client, server, now, ocpp, site)
            _first_day(simulated, client, slots)
            _show_peak(site)
            if not exit_after:
                _continue_in_real_time(slots, slot_of(yesterday_s) + REAL_TIME_SLOT, now, address)
                server.wait()


def _settings() -> Site:
    capacity_kwh = BATTERY_HOURS * LIMIT_KW
    battery = Battery(
        id="battery",
        capacity_kwh=capacity_kwh,
        reserve_kwh=capacity_kwh / 10,
        max_charge_kw=capacity_kwh / 4,
        max_discharge_kw=capacity_kwh / 4,
        wear_per_mwh=30,
    )
    tariff = Tariff(export_price_per_mwh=10)
    return Site(limit_kw=LIMIT_KW, currency="EUR", tariff=tariff, batteries=(battery,))


def _post_solar_forecast(client: Client, midnight_s: float, roof_kw: float) -> None:
    intervals = [
        {
            "start": iso(start_s),
            "end": iso(start_s + 3600),
            "solar_kw": 0.9 * generated.clear_sky_kw(roof_kw, start_s + 1800),
        }
        for start_s in range(int(midnight_s), int(midnight_s) + FORECAST_DAYS * 86_400, 3600)
    ]
    client.call("POST", "/forecasts/building", {"intervals": intervals})


def _slots(
    simulated: SimulatedSite,
    client: Client,
    server: "Running",
    now: _DemoClock,
    ocpp: SimulatedStations,
    site: LiveSite,
) -> Iterator[int]:
    """Return an iterator that plays one slot of the demo at each step."""
    from app.service.running.ticker import tick_due

    def advance(slot: int) -> None:
        if now.running_since is not None:
            ocpp.is_live = True
            _run_live_until(slot * SLOT_S, now, ocpp, site)
        elif simulated.is_idle(slot):
            return  # The night passes in one step.
        else:
            server.flush()
            now.at_s = slot * SLOT_S
        tick_due(server.service, wait=True)

    return play(simulated, client, simulated.case.first_slot, advance, ocpp)


def _run_live_until(end_s: float, now: _DemoClock, ocpp: SimulatedStations, site: LiveSite) -> None:
    while now() < end_s:
        time.sleep(1 - now() % 1)
        site.advance(now_s := now(), 1)
        for station in ocpp.stations if int(now_s) % REPORT_EVERY_S == 0 else ():
            station.report(now_s)


def _first_day(simulated: SimulatedSite, client: Client, slots: Iterator[int]) -> None:
    last = max(slot_of(stay.departure_s) for stay in simulated.case.stays[:CARS])
    print("Time   Cars  Price   Solar  Battery  Power", flush=True)
    for slot in slots:
        if slot % HOUR_SLOTS == 0:
            _show_hour(client, slot)
        if slot == last:
            break
    policies = client.call("GET", "/comparison")["policies"]
    print()
    remote.print_comparison(policies)
    # A visitor may have switched greedy's shadow off by now.
    if (saving := convert(policies[0], Saving)).saving is not None:
        print(
            f"\nDriftcharge {in_money(saving, client.call('GET', '/site')['currency'])}", flush=True
        )


def _show_peak(site: LiveSite) -> None:
    print(f"Highest load held at the grid meter: {site.held_kw:.0f} of {LIMIT_KW} kW", flush=True)
    if round(site.peak_kw) > LIMIT_KW:
        print(
            f"A jump in the building's load took it to {site.peak_kw:.0f} kW, "
            "and the cars were cut with that reading.",
            flush=True,
        )


def _show_hour(client: Client, slot: int) -> None:
    status = client.call("GET", "/status")
    solar_kw, battery_kw = (status["flows"][part]["power_kw"] or 0 for part in ("solar", "battery"))
    figures = (
        f"{status['cars']:5} {status['price_per_mwh']:6.0f} {solar_kw:4.0f} kW"
        f" {battery_kw:z5.0f} kW {status['power_kw']:4.0f} kW"
    )
    bar = "#" * round(40 * status["power_kw"] / LIMIT_KW)
    print(f"{slot_start(slot):%H:%M} {figures} {bar}", flush=True)


def _continue_in_real_time(
    slots: Iterator[int], real_time_slot: int, now: _DemoClock, address: str
) -> None:
    print("\nSkipping to the next morning...", flush=True)
    try:
        for slot in slots:
            if slot == real_time_slot:
                now.running_since = time.monotonic()
                print(f"It is {slot_start(slot):%H:%M}, and the clock now runs at real speed.")
                print(f"Console: {address}\nCtrl-C ends the demo.", flush=True)
    except InputError as error:
        print(f"No more generated cars will come: {error}", flush=True)


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    """Make a temporary folder for this run, after removing those of runs that were killed."""
    for lock in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*/{_LOCK}"):
        if is_ours(lock.parent):
            with suppress(OSError), lock.open("rb") as file:
                if try_lock(file):
                    shutil.rmtree(lock.parent, ignore_errors=True)
    with (
        tempfile.TemporaryDirectory(prefix=_PREFIX) as name,
        (draft := Path(name, "draft")).open("wb") as held,
    ):
        try_lock(held)
        draft.rename(Path(name, _LOCK))  # Only now, so that no other run finds it unlocked.
        yield Path(name)
