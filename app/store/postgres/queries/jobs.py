"""Background jobs and their leases, which run out by the database's clock."""

from collections.abc import Collection
from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, case, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.store.postgres.queries.clock import DATABASE_NOW_S
from app.store.postgres.tables import jobs

LEASE_S = 15
SHARED = ""
"""The `site_id` of a job that serves several sites."""


class Job(Struct, frozen=True):
    site_id: str
    kind: str
    id: str
    settings: str
    secret: str | None
    revision: int
    state: dict[str, Any]
    """What its work keeps from run to run, or has to show."""
    due_s: float
    succeeded_s: float | None
    error: str | None
    failures: int
    """Since the last success."""


_JOB = jobs.c[Job.__struct_fields__]
_IS_FREE = jobs.c.held_until_s < DATABASE_NOW_S


def put(
    conn: Connection,
    site_id: str,
    kind: str,
    name: str,
    settings: str,
    secret: str | None = None,
    *,
    due_s: float = 0,
    state: dict[str, Any] | None = None,
) -> None:
    """Add a job, or replace it. A run of the old one is stopped before the new one starts."""
    blank: dict[str, Any] = {
        "state": state or {},
        "succeeded_s": None,
        "error": None,
        "failures": 0,
    }
    values = blank | {"settings": settings, "secret": secret, "due_s": due_s}
    new = insert(jobs).values(site_id=site_id, kind=kind, id=name, **values)
    replaced = values | {"revision": jobs.c.revision + 1}
    conn.execute(new.on_conflict_do_update(constraint=jobs.primary_key, set_=replaced))


def remove(conn: Connection, site_id: str, kind: str, name: str) -> Job | None:
    gone = delete(jobs).filter_by(site_id=site_id, kind=kind, id=name).returning(*_JOB)
    return next((Job(*row) for row in conn.execute(gone)), None)


def of_site(conn: Connection, site_id: str, *kinds: str) -> list[Job]:
    query = select(*_JOB).filter_by(site_id=site_id).where(jobs.c.kind.in_(kinds))
    return [Job(*row) for row in conn.execute(query.order_by(jobs.c.id))]


def claim(
    conn: Connection, holder: str, kinds: Collection[str], in_real_time: list[str], now_s: float
) -> tuple[Job, float] | None:
    """Lease the job that has been due for longest. Return it, and the time by its kind's clock."""
    # Claims take turns, since one may also hold back the other jobs of its kind.
    if not conn.scalar(select(func.pg_try_advisory_xact_lock(func.hashtext("jobs")))):
        return None
    clock_s = case((jobs.c.kind.in_(in_real_time), DATABASE_NOW_S), else_=now_s)
    due = select(*_JOB, clock_s).where(jobs.c.kind.in_(kinds), jobs.c.due_s <= clock_s, _IS_FREE)
    first = due.order_by(jobs.c.due_s).limit(1).with_for_update(skip_locked=True)
    if (row := conn.execute(first).first()) is None:
        return None
    same = update(jobs).filter_by(site_id=row.site_id, kind=row.kind, id=row.id)
    conn.execute(same.values(holder=holder, held_until_s=DATABASE_NOW_S + LEASE_S))
    return Job(*row[:-1]), float(row[-1])


def hold_back(conn: Connection, kind: str, until_s: float) -> None:
    early = update(jobs).where(jobs.c.kind == kind, jobs.c.due_s < until_s, _IS_FREE)
    conn.execute(early.values(due_s=until_s))


def renew(conn: Connection, holders: Collection[str]) -> set[tuple[str, int]]:
    """Extend these leases. Return those that still stand, each with its job's revision."""
    held = update(jobs).where(jobs.c.holder.in_(holders))
    renewed = held.values(held_until_s=DATABASE_NOW_S + LEASE_S)
    return {
        (row[0], row[1]) for row in conn.execute(renewed.returning(jobs.c.holder, jobs.c.revision))
    }


def save(conn: Connection, holder: str, job: Job, **values: Any) -> None:
    """Store a run's outcome, unless the job has been replaced or has another holder."""
    conn.execute(update(jobs).filter_by(holder=holder, revision=job.revision).values(values))


def release(conn: Connection, holder: str) -> None:
    conn.execute(update(jobs).filter_by(holder=holder).values(holder=None, held_until_s=0))
