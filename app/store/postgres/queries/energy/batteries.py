"""Batteries that the service reads and commands. Each is a job, named after its battery."""

import msgspec
from msgspec import structs
from sqlalchemy import Connection

from app.model.energy.batteries import BatteryDriver, SignCheck
from app.store.postgres.queries import jobs

KIND = "battery"


class DriverRow(jobs.Job, frozen=True):
    @property
    def driver(self) -> BatteryDriver:
        return BatteryDriver.model_validate_json(self.settings)

    @property
    def sign_check(self) -> SignCheck | None:
        found = self.state.get("sign_check")
        return msgspec.convert(found, SignCheck) if found else None


def row_of(job: jobs.Job) -> DriverRow:
    return DriverRow(*structs.astuple(job))


def of_site(conn: Connection, site_id: str) -> list[DriverRow]:
    return [row_of(job) for job in jobs.of_site(conn, site_id, KIND)]
