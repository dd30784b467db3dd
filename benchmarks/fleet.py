"""Many sites of 50 cars: a slot's live ticks and then its shadows, by one ticker and by two.

python benchmarks/fleet.py [SITES]
"""

import asyncio
import sys
from contextlib import ExitStack
from functools import partial
from itertools import product

import redis
from support import workplaces
from support.rig import Rig, fresh
from support.timing import best_s, row

from app.service.connections import handover
from app.service.reports.metrics import scrape
from app.service.running.ticker import price_lifetimes

CARS = 50


def one_slot(rig: Rig, site_ids: list[str], tickers: int) -> tuple[float, float, float]:
    workplaces.poll_all(rig, site_ids, CARS)
    with ExitStack() as stack:
        servers = [stack.enter_context(rig.serve("ticker")) for _ in range(tickers)]
        return rig.ticks_s(), rig.shadows_s(), max(server.peak_mb for server in servers)


async def revisions_s(rig: Rig, site_ids: list[str]) -> list[float]:
    """Each charger polls twice, and so slowly that no two revisions are merged."""
    live, times_s = rig.service.live, []
    async with live.async_client() as client:
        for site_id, car in product(site_ids, 2 * workplaces.cars(CARS)):
            found = await live.poll(client, site_id, car.charger_id, "fetched", rig.clock(), None)
            if found and found.was_awaited:
                times_s.append(best_s(partial(handover.revise, rig.service, site_id), 1))
    return times_s


def scrape_s(rig: Rig) -> float:
    return best_s(partial(scrape, rig.service, None, with_process=True), 3)


def main(count: int = 1000) -> None:
    with fresh(workplaces.START_S) as rig, redis.from_url(str(rig.config.redis_url)) as valkey:
        empty_mb = valkey.info("memory")["used_memory"] / 2**20
        site_ids = workplaces.add_fleet(rig, count, CARS)
        rig.clock.set(workplaces.START_S + 100)
        one = one_slot(rig, site_ids, 1)
        wal = rig.sql("SELECT pg_current_wal_lsn()::text")
        two = one_slot(rig, site_ids, 2)
        workplaces.check_binds(rig, site_ids[-1])
        works = f"{count:,} sites: live setpoints out", "Shadows done", "A ticker's memory"
        for work, unit, value, base in zip(works, ("s", "s", "MB"), one, two, strict=True):
            row(f"{work}, one ticker", value, unit, "two tickers", base)
        row(
            "Pricing every site, in upkeep",
            best_s(partial(price_lifetimes, rig.service), 1),
            "s",
            "their tick",
            one[0],
        )
        row("A scrape after that", scrape_s(rig), "s", "their tick", one[0])
        rig.sql("UPDATE lifetimes SET stamp = '' RETURNING 1")
        row("A scrape before it", scrape_s(rig), "s", "their tick", one[0])
        full_mb = valkey.info("memory")["used_memory"] / 2**20
        row("Redis's memory", full_mb, "MB", "empty", empty_mb)
        wal_bytes = rig.sql("SELECT pg_current_wal_lsn() - CAST(:since AS pg_lsn)", since=wal)
        print(f"Postgres wrote {wal_bytes / 2**20:.0f} MB of log in the second slot.")
        some = site_ids[: workplaces.KINDS]
        times_s = asyncio.run(revisions_s(rig, some))
        work = f"A site's {len(times_s) / len(some):.1f} revisions for polls"
        row(work, 1000 * sum(times_s) / len(some), "ms", "its tick", 1000 * one[0] / count)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
