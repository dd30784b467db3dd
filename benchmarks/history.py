"""A tick, a poll and `/comparison` with a year of history, beside the same with one day.

python benchmarks/history.py [DAYS]

One day of a 50-car site goes through the service. A copy of that database gets it again for each
earlier day, and the two are then timed in turn.
"""

import statistics
import sys
from collections.abc import Callable
from functools import partial

from sqlalchemy import make_url
from support import workplaces
from support.rig import Rig, fresh, joined
from support.timing import best_s, row
from support.workplaces import DAY_S, MIDNIGHT_S, START_S

from app.model.charging.past_sessions import Stay
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, SLOT_S, slot_of
from app.service.actions.charging import sessions
from app.service.actions.site import sites
from app.service.running.history import daily_totals
from app.service.running.ticker import follow_up, tick_due
from app.simulation.by_slot import generated
from app.store.postgres import database, tables
from app.store.postgres.queries.history import ledger

SITE = "default"
CARS = 50
TICKS = 20


def arrive(rig: Rig, stay: Stay) -> None:
    request = sessions.ArrivalRequest(
        session_id=stay.session_id,
        charger_id=stay.charger_id,
        departure_s=stay.departure_s,
        energy_kwh=stay.energy_kwh,
        max_power_kw=stay.max_power_kw,
    )
    sessions.arrive(rig.service, SITE, request)


def live_a_day(rig: Rig) -> None:
    """Yesterday, and today until START_S."""
    service, first_s = rig.service, MIDNIGHT_S - DAY_S
    sites.create(service, SITE, Site(limit_kw=workplaces.LIMIT_KW_PER_CAR * CARS))
    workplaces.post_prices(rig, SITE, 1, START_S + TICKS * SLOT_S)
    events: list[tuple[float, Callable[[], object]]] = [
        (at_s, partial(tick_due, service)) for at_s in range(int(first_s), int(START_S), SLOT_S)
    ]
    for stay in generated.workplace_stays(first_s, CARS, 2, 0):
        depart = partial(sessions.depart, service, SITE, stay.session_id, None)
        events += [(stay.arrival_s, partial(arrive, rig, stay)), (stay.departure_s, depart)]
    for at_s, happen in sorted(events, key=lambda event: event[0]):
        if at_s < START_S:
            rig.clock.set(max(at_s, rig.clock()))
            happen()
    follow_up(service, wait=True)


def lengthen(rig: Rig, days: int) -> None:
    today, copies = slot_of(MIDNIGHT_S), days - 1
    last = rig.sql("SELECT max(serial) FROM decisions WHERE slot < :today", today=today)
    shifts = {"slot": DAY_SLOTS, "serial": last, "day": 1}
    shifts |= dict.fromkeys(("at_s", "valid_until_s", "arrival_s", "closed_s"), DAY_S)
    earlier = {name: f"{name} - {by} * n" for name, by in shifts.items()}
    earlier |= {name: f"{name} || '-' || n" for name in ("id", "session_id")}
    for table, yesterday in (
        (tables.decisions, f"serial <= {last}"),
        (tables.setpoints, f"serial <= {last}"),
        (tables.sessions, f"arrival_s < {MIDNIGHT_S}"),
        (tables.prices, f"day < {today // DAY_SLOTS}"),
        (tables.usage, f"slot < {today}"),
        (tables.outcomes, f"slot < {today}"),
    ):
        workplaces.repeat(rig, table, copies, earlier, yesterday)
    rig.sql(f"UPDATE sites SET created_s = created_s - {copies * DAY_S}")
    with rig.service.db.begin() as conn:
        ledger.unsettle(conn, SITE, range(today // DAY_SLOTS - days, today // DAY_SLOTS))
    daily_totals.settle(rig.service, SITE)


def compare(work: str, repeats: int, *times_ms: Callable[[], float]) -> None:
    rounds = [[time_ms() for time_ms in times_ms] for _ in range(repeats)]
    long_ms, short_ms = map(statistics.median, zip(*rounds, strict=True))
    row(work, long_ms, "ms", "one day", short_ms)


def measure(year: Rig, day: Rig) -> None:
    def tick_ms(rig: Rig) -> float:
        if rig is year:
            rig.clock.set(rig.clock.next_slot_s)
        took_s = best_s(partial(tick_due, rig.service), 1)
        follow_up(rig.service, wait=True)
        return 1000 * took_s

    for rig in (year, day):
        rig.sql("VACUUM ANALYZE")
    year.sql("CHECKPOINT")
    compare("A tick", TICKS, partial(tick_ms, year), partial(tick_ms, day))
    with year.serve("api") as a, day.serve("api") as b, a.client() as long, b.client() as short:
        for work, path in (
            ("A poll", "/setpoints?charger_id=bay-01"),
            ("`/comparison`, the site's whole life", "/comparison"),
        ):
            compare(work, 200, partial(long.call_ms, path), partial(short.call_ms, path))
    for work, unit, query in (
        ("Setpoints kept", "rows", "SELECT count(*) FROM setpoints"),
        ("The database", "MB", "SELECT pg_database_size(current_database()) / 2^20"),
    ):
        row(work, year.sql(query), unit, "one day", day.sql(query))


def main(days: int = 365) -> None:
    with fresh(MIDNIGHT_S - DAY_S) as day:
        live_a_day(day)
        url = make_url(str(day.config.database_url))
        day.sql(f"CREATE DATABASE year TEMPLATE {url.database}")
        year_url = url.set(database="year").render_as_string(hide_password=False)
        config = day.config.model_copy(update={"database_url": year_url})
        with joined(config) as year:
            year.sql("UPDATE installation SET token = :token", token=database.new_token())
            lengthen(year, days)
        with joined(config) as year:
            measure(year, day)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
