"""Meters that the service reads. Each is a job, whose secret is the meter's password."""

from msgspec import structs
from sqlalchemy import Connection

from app.model.energy.meters import Meter
from app.store.postgres.queries import jobs

KIND = "meter"


class MeterRow(jobs.Job, frozen=True):
    @property
    def meter(self) -> Meter:
        return Meter.model_validate_json(self.settings)


def of_site(conn: Connection, site_id: str) -> list[MeterRow]:
    return [MeterRow(*structs.astuple(job)) for job in jobs.of_site(conn, site_id, KIND)]
