"""Background jobs and their leases, which run out by the database's clock."""

import json
from collections.abc import Collection
from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, case, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.store.postgres.queries.clock import DATABASE_NOW_S
from app.store.postgres.queries.site import changes, outside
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
    """How many runs have failed since the last success."""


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
    log_change(conn, site_id, kind, name, settings, secret)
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
    job = next((Job(*row) for row in conn.execute(gone)), None)
    if job and site_id != SHARED:
        changes.record(conn, site_id, _subject(kind, name), _values(job.settings, job.secret), None)
    return job


def log_change(
    conn: Connection, site_id: str, kind: str, name: str, settings: str, secret: str | None
) -> None:
    """Log how these settings differ from the stored ones, which they are about to replace."""
    if site_id != SHARED:
        same = select(jobs.c.settings, jobs.c.secret).filter_by(site_id=site_id, kind=kind, id=name)
        old = next((_values(*row) for row in conn.execute(same)), None)
        changes.record(conn, site_id, _subject(kind, name), old, _values(settings, secret))


def _subject(kind: str, name: str) -> str:
    return kind if kind == name else f"{kind} {name}"


def _values(settings: str, secret: str | None) -> dict[str, Any]:
    """Return a job's settings and secret as one object. Its settings may be a plain string."""
    own = json.loads(settings) if settings.startswith("{") else {"settings": settings or None}
    return {**own, "secret": secret}


def with_addresses(conn: Connection, site_id: str) -> list[Job]:
    """Return the site's jobs that call an address which was typed in, and not a publisher's."""
    found = [Job(*row) for row in conn.execute(select(*_JOB).filter_by(site_id=site_id))]
    return [job for job in found if _has_address(job)]


def _has_address(job: Job) -> bool:
    """Return whether a job calls a typed address. Without JSON settings, that is its secret."""
    values = _values(job.settings, job.secret)
    return bool(values.get("host") or values.get("url") or "settings" in values)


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
    due = due.where(~outside.IS_OFF)
    first = due.order_by(jobs.c.due_s).limit(1).with_for_update(skip_locked=True)
    if (row := conn.execute(first).first()) is None:
        return None
    same = update(jobs).filter_by(site_id=row.site_id, kind=row.kind, id=row.id)
    conn.execute(same.values(holder=holder, held_until_s=DATABASE_NOW_S + LEASE_S))
    return Job(*row[:-1]), float(row[-1])


def hold_back(conn: Connection, kind: str, until_s: float) -> None:
    """Delay the waiting jobs of a kind until that time."""
    early = update(jobs).where(jobs.c.kind == kind, jobs.c.due_s < until_s, _IS_FREE)
    conn.execute(early.values(due_s=until_s))


def renew(conn: Connection, holders: Collection[str]) -> set[tuple[str, int]]:
    """Extend these leases. Return those that are still held, each with its job's revision."""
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
