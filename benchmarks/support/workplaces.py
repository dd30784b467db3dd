"""Generated workplaces, put into the stores in bulk. Each has a limit that binds at START_S."""

import asyncio
import sys
from collections.abc import Mapping, Sequence
from datetime import datetime

from sqlalchemy import Table

from app.model.charging.requests import ArrivalRequest
from app.model.codec import decode
from app.model.events import Arrival
from app.model.site.settings import Site
from app.service.actions.pricing import prices
from app.service.actions.site import sites
from app.service.live.publish import reconcile
from app.service.live.summary import Summary
from app.service.running.ticker import follow_up
from app.service.write_path import lock_site
from app.simulation.by_slot import generated
from app.store.postgres import tables
from app.store.postgres.queries.charging import sessions
from support.rig import Rig

DAY_S = 86_400
MIDNIGHT_S = datetime.fromisoformat("2030-01-15T00:00Z").timestamp()
START_S = MIDNIGHT_S + 11 * 3600
LIMIT_KW_PER_CAR = 3
PRICE_DAYS = 22
KINDS = 20
"""A fleet repeats this many different sites."""


def cars(count: int, seed: int = 0) -> list[Arrival]:
    """A day's cars, as if all came at START_S."""
    return [
        Arrival(
            stay.session_id,
            stay.charger_id,
            START_S + stay.departure_s - stay.arrival_s,
            stay.energy_kwh,
            stay.max_power_kw,
        )
        for stay in generated.workplace_stays(MIDNIGHT_S, count, 1, seed)
    ]


def post_prices(rig: Rig, site_id: str, days: int, known_until_s: float, seed: int = 0) -> None:
    true, forecast = generated.workplace_prices(MIDNIGHT_S - days * DAY_S, days + 1, seed)
    prices.post(rig.service, site_id, "forecast", forecast)
    known = [interval for interval in true if interval.start_s < known_until_s]
    prices.post(rig.service, site_id, "actual", known)


def add(rig: Rig, site_id: str, count: int, seed: int = 0, **settings: object) -> None:
    site = Site.model_validate({"limit_kw": LIMIT_KW_PER_CAR * count, **settings})
    sites.create(rig.service, site_id, site)
    post_prices(rig, site_id, PRICE_DAYS, START_S + 3600, seed)
    with lock_site(rig.service, site_id) as locked:
        arrivals = cars(count, seed)
        for arrival in arrivals:
            request = ArrivalRequest(charger_id=arrival.charger_id)
            sessions.add(locked.conn, site_id, arrival.session_id, request, locked.now_s)
        locked.decide("arrival", *arrivals)


def add_fleet(rig: Rig, count: int, cars_each: int) -> list[str]:
    names = [f"site-{n}" for n in range(count)]
    for seed, name in enumerate(names[:KINDS]):
        add(rig, name, cars_each, seed)
    follow_up(rig.service, wait=True)
    copy = f"(substr({{}}, 6)::int + {KINDS} * n)"
    own_id, its_site = (f"'site-' || {copy.format(name)}" for name in ("id", "site_id"))
    times = count // KINDS - 1
    repeat(rig, tables.sites, times, {"id": own_id})
    for table in (tables.terms, tables.sessions, tables.shadows):
        repeat(rig, table, times, {"site_id": its_site})
    # The last bits of a price differ, so that no two sites share a cached forecast.
    repeat(rig, tables.prices, times, {"site_id": its_site, "actual": "set_byte(actual, 0, n)"})
    rig.sql(
        "UPDATE sites SET shadow_ids ="
        " (SELECT jsonb_object_agg(policy, id) FROM shadows WHERE site_id = sites.id)"
    )
    rig.sql("VACUUM ANALYZE")
    rig.sql("CHECKPOINT")
    reconcile(rig.service)
    return names


def repeat(
    rig: Rig, table: Table, times: int, changed: Mapping[str, str], where: str = "true"
) -> None:
    """Copy the table's rows for each `n` from 1, with SQL expressions for the changed columns."""
    names = [column.name for column in table.c if not column.identity]
    values = ", ".join(changed.get(name, name) for name in names)
    rig.sql(
        f"INSERT INTO {table.name} ({', '.join(names)}) SELECT {values}"
        f" FROM generate_series(1, {times}) n, {table.name} WHERE {where}"
    )


def poll_all(rig: Rig, site_ids: Sequence[str], cars_each: int) -> None:
    """Every charger fetches its setpoint, so that the next decision has their records to weigh."""
    live = rig.service.live
    chargers = [car.charger_id for car in cars(cars_each)]
    left = ((site_id, charger) for site_id in site_ids for charger in chargers)

    async def poll() -> None:
        async with live.async_client() as client:
            for site_id, charger in left:
                found = await live.poll(client, site_id, charger, "fetched", rig.clock(), None)
                assert found and found.items

    async def together() -> None:
        await asyncio.gather(*(poll() for _ in range(16)))

    asyncio.run(together())


def check_binds(rig: Rig, site_id: str) -> None:
    summary = decode(rig.sql("SELECT summary FROM sites WHERE id = :id", id=site_id), Summary)
    if summary.degraded or summary.power_kw < 0.8 * summary.loads[0].limit:
        sys.exit(f"{site_id} is not at its limit: {summary.loads} {summary.degraded}")
