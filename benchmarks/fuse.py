"""The regulator in the real service: 50 stations on WebSockets, and a grid meter that it reads.

python benchmarks/fuse.py [cuts] [growth]
"""

import asyncio
import json
import os
import signal
import sys
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
from stations import attach
from support import workplaces
from support.rig import Rig, fresh
from support.timing import row

from app.model.charging.requests import ArrivalRequest
from app.model.site.settings import Site
from app.model.slots import SLOT_S
from app.service.actions.charging import sessions
from app.service.actions.energy import readings
from app.service.actions.site import sites
from app.service.live import regulator
from app.service.running.ticker import follow_up, tick_due

LIMIT_KW, EVERY_S = 500, 3
GROWTH_CARS, GROWTH_HOURS = 20, 3


@contextmanager
def paused_postgres(rig: Rig):
    pid_file = next(rig.config.data_dir.rglob("postmaster.pid"))
    server = int(pid_file.read_text().split()[0])
    pids = [server, *map(int, Path(f"/proc/{server}/task/{server}/children").read_text().split())]
    try:
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


async def cuts(rig: Rig, rounds: int = 15) -> None:
    """At random moments the building's load takes the site 5 kW over its limit."""
    building_kw, rng = 20.0, np.random.default_rng(0)

    def cars_kw() -> float:
        return 0.69 * sum(charger.limit_a for charger in chargers)

    async def meter(reader, writer) -> None:
        await reader.readuntil(b"\r\n\r\n")
        body = json.dumps({"total_act_power": 1000 * (building_kw + cars_kw() + rng.random())})
        writer.write(f"HTTP/1.1 200 OK\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
        writer.close()

    async def until(is_done) -> float:
        began_s = time.perf_counter()
        async with asyncio.timeout(180):
            while not is_done():
                await asyncio.sleep(0.005)
        return time.perf_counter() - began_s

    with rig.serve("both") as server, server.client() as client:
        chargers = await attach(rig, server.port, ["cuts"], LIMIT_KW)
        port = (await asyncio.start_server(meter, "127.0.0.1", 0)).sockets[0].getsockname()[1]
        added = {"kind": "shelly-pro-3em", "host": "127.0.0.1", "port": port, "every_s": EVERY_S}
        await asyncio.to_thread(client.call_ms, "/meters?site=cuts", added)
        await until(lambda: cars_kw() < 0.6 * LIMIT_KW)
        await until(lambda: cars_kw() > 0.9 * (LIMIT_KW - building_kw))
        await asyncio.sleep(35)
        for name, fault in (("", nullcontext()), (", Postgres paused", paused_postgres(rig))):
            times_s = []
            with fault:
                for _ in range(rounds):
                    await asyncio.sleep(EVERY_S + rng.uniform(0, EVERY_S))
                    building_kw = LIMIT_KW - cars_kw() + 5
                    times_s.append(await until(lambda: building_kw + cars_kw() <= LIMIT_KW))  # noqa: B023
            row(f"From an overload to its end, worst{name}", max(times_s), "s", "period", EVERY_S)


def grown_kb(rig: Rig, site_id: str, noise_kw: float | None) -> float:
    """Return what a site's history gains while its cars share a limit with a building."""
    service, rng, cars_kw = rig.service, np.random.default_rng(0), 0.0
    rig.clock.set(start_s := rig.clock.next_slot_s)
    sites.create(service, site_id, Site(limit_kw=160 if noise_kw else 120))
    for car in range(GROWTH_CARS):
        request = ArrivalRequest(charger_id=f"c{car}", max_power_kw=11, min_power_kw=4.1)
        sessions.arrive(service, site_id, request)
    for second in range(0, GROWTH_HOURS * 3600, EVERY_S if noise_kw else SLOT_S):
        rig.clock.set(start_s + second)
        if second % SLOT_S == 0:
            tick_due(service)
            follow_up(service, wait=True)
        if noise_kw:
            load_kw = 40 + cars_kw + rng.uniform(-noise_kw, noise_kw)
            posted = readings.Posted(load_kw=load_kw, includes_chargers=True, every_s=EVERY_S)
            readings.post(service, site_id, [posted], None)
            cars_kw = regulator.current(service, site_id).state.log.offered_kw[-1].sum()
    tables = "decisions", "setpoints", "draws"
    size = "SELECT coalesce(sum(pg_column_size(t)), 0) FROM {} t WHERE site_id = :site"
    return sum(rig.sql(size.format(table), site=site_id) for table in tables) / 1000


async def growth(rig: Rig) -> None:
    plain_kb, noisy_kb = grown_kb(rig, "plain", None), grown_kb(rig, "noisy", 4)
    row("Rows that 20 cars and a noisy meter add in 3 hours", noisy_kb, "kB", "no meter", plain_kb)


if __name__ == "__main__":
    for part in (cuts, growth):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with fresh(workplaces.START_S) as rig:
                asyncio.run(part(rig))
