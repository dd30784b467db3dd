"""Each site's MQTT broker. It is a job, whose secret is the broker's password."""

import json
from typing import Any

from msgspec import structs
from sqlalchemy import Connection, update

from app.model.mqtt import Broker
from app.store.postgres import tables
from app.store.postgres.queries import jobs
from app.store.postgres.queries.energy import batteries, meters
from app.store.postgres.queries.grid import dimming

KIND = "mqtt"
_READERS = (meters.KIND, batteries.KIND, dimming.KIND)


class BrokerRow(jobs.Job, frozen=True):
    @property
    def broker(self) -> Broker:
        return Broker.model_validate_json(self.settings)


def of_site(conn: Connection, site_id: str) -> BrokerRow | None:
    rows = (BrokerRow(*structs.astuple(job)) for job in jobs.of_site(conn, site_id, KIND))
    return next(rows, None)


def readers(conn: Connection, site_id: str) -> list[jobs.Job]:
    """Return the jobs that read a topic on the site's broker."""
    found = jobs.of_site(conn, site_id, *_READERS)
    return [job for job in found if json.loads(job.settings)["kind"] == "mqtt"]


def restart(conn: Connection, job: jobs.Job, **changes: Any) -> None:
    """Replace a job, and keep its state as its present run leaves it."""
    settings, secret = changes.get("settings", job.settings), changes.get("secret", job.secret)
    jobs.log_change(conn, job.site_id, job.kind, job.id, settings, secret)
    same = update(tables.jobs).filter_by(site_id=job.site_id, kind=job.kind, id=job.id)
    fresh = {"revision": tables.jobs.c.revision + 1, "due_s": 0, "error": None, "failures": 0}
    conn.execute(same.values(fresh | changes))
