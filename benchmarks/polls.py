"""`GET /setpoints?charger_id=` under wrk, for every charger of many sites in turn.

python benchmarks/polls.py [SITES]
"""

import statistics
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import redis
from fleet import CARS
from support import workplaces
from support.rig import KEY, Rig, Server, fresh
from support.timing import row

HERE = Path(__file__).parent
CONNECTIONS = 16


class Load(NamedTuple):
    per_s: float
    p99_ms: float


def load(server: Server, sites: int, seconds: int) -> Load:
    line = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}", f"-s{HERE / 'support/polls.lua'}"]
    line += [f"-HAuthorization: Bearer {KEY}", f"http://127.0.0.1:{server.port}"]
    report = subprocess.check_output([*line, "--", str(sites), str(CARS)], text=True)
    per_s, p99_ms, failed = map(float, report.splitlines()[-1].split())
    if failed:
        sys.exit(report)
    return Load(per_s, p99_ms)


def during_ticks(rig: Rig, server: Server, sites: int) -> Load:
    def decided(cause: str) -> int:
        return int(rig.sql("SELECT count(*) FROM decisions WHERE cause = :cause", cause=cause))

    ticks, revisions = decided("tick"), decided("poll")
    found = load(server, sites, 10)
    ticks, revisions = decided("tick") - ticks, decided("poll") - revisions
    left = sites - decided("tick")
    print(f"Under load: {ticks} ticks, {revisions} revisions for polls, {left} ticks still to go.")
    return found


def main(sites: int = 1000) -> None:
    with fresh(workplaces.START_S) as rig, redis.from_url(str(rig.config.redis_url)) as valkey:
        site_ids = workplaces.add_fleet(rig, sites, CARS)
        workplaces.poll_all(rig, site_ids, CARS)
        valkey.set("bare", "x" * 230)  # as long as a poll's answer
        with rig.serve("api") as api, rig.serve("api", str(HERE / "support/bare_route.py")) as bare:
            rounds = [(load(api, sites, 3), load(bare, sites, 3)) for _ in range(3)]
            own, base = (
                Load(*map(statistics.median, zip(*loads, strict=True)))
                for loads in zip(*rounds, strict=True)
            )
            row("Polls", own.per_s, "a second", "a bare route", base.per_s)
            with rig.serve("ticker"):
                rig.skip_to_boundary()
                busy = during_ticks(rig, api, sites)
        row("p99 while a ticker process ticks", busy.p99_ms, "ms", "no ticks", own.p99_ms)
        row("Polls meanwhile", busy.per_s, "a second", "no ticks", own.per_s)
        with rig.serve("both") as both:  # takes up the same round of ticks
            busy = during_ticks(rig, both, sites)
        row("p99 while the same process ticks", busy.p99_ms, "ms", "no ticks", own.p99_ms)
        row("Polls meanwhile", busy.per_s, "a second", "no ticks", own.per_s)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
