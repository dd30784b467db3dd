"""`driftcharge demo`."""

import secrets
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import Annotated

import typer

from app.backtest import generated
from app.backtest.client import Client
from app.backtest.replay import replay
from app.cli import remote
from app.model.slots import HOUR_SLOTS, SLOT_S, slot_start

CARS, LIMIT_KW = 40, 180


def demo(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free port.")] = 0,
) -> None:
    """Play a generated workplace day through a throwaway service."""
    from app.api.server import running
    from app.service import logs
    from app.service.clock import ManualClock
    from app.service.config import Config

    logs.configure("warning")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    case = generated.workplace(time.time() // 86_400 * 86_400, CARS)
    key, clock = secrets.token_urlsafe(24), ManualClock(case.first_slot * SLOT_S)
    with tempfile.TemporaryDirectory(prefix="driftcharge-demo-") as folder:
        # Never the stores that the environment names: those hold real sites.
        config = Config(data_dir=Path(folder), database_url=None, redis_url=None, admin_key=key)
        with running(config, clock, port=port) as server, remote.connect(server.url, key) as client:
            client.call("PATCH", "/site", {"limit_kw": LIMIT_KW})
            print(f"A generated workplace day: {CARS} cars behind a {LIMIT_KW} kW fuse.\n")
            print("Time   Cars  Price  Power", flush=True)
            replay(case, client, lambda slot: _show_hour(client, slot))
            policies = client.call("GET", "/comparison")["policies"]
            print()
            remote.print_comparison(policies)
            print(f"\nSaving against greedy charging: {policies[0]['saving_percent']:.0f}%")


def _show_hour(client: Client, slot: int) -> None:
    if slot % HOUR_SLOTS == 0:
        status = client.call("GET", "/status")
        figures = f"{status['cars']:5} {status['price_per_mwh']:6.0f} {status['power_kw']:4.0f} kW"
        bar = "#" * round(40 * status["power_kw"] / LIMIT_KW)
        print(f"{slot_start(slot):%H:%M} {figures} {bar}", flush=True)
