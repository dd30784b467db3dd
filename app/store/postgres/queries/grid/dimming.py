"""The input for section 14a's dimming signal, which is a job. A site has at most one."""

from typing import NamedTuple

from sqlalchemy import Connection, update

from app.model.grid.dimming import Dimming
from app.store.postgres import tables
from app.store.postgres.queries import jobs

KIND = NAME = "dimming"


class DimmingRow(NamedTuple):
    dimming: Dimming
    job: jobs.Job

    @property
    def silent_s(self) -> float:
        """When the input will count as silent, unless a value comes first."""
        last_value_s: float = self.job.succeeded_s or self.job.state["added_s"]
        return last_value_s + self.dimming.timeout_s

    @property
    def error(self) -> str | None:
        return self.job.error or self.job.state.get("refusal")

    def is_silent(self, now_s: float) -> bool:
        """Return whether the last value is too old, or dated ahead by a clock since set back."""
        return not self.silent_s - 2 * self.dimming.timeout_s < now_s < self.silent_s


def of_site(conn: Connection, site_id: str) -> DimmingRow | None:
    found = jobs.of_site(conn, site_id, KIND)
    return DimmingRow(Dimming.model_validate_json(found[0].settings), found[0]) if found else None


def note_value(conn: Connection, site_id: str, now_s: float) -> None:
    own = update(tables.jobs).filter_by(site_id=site_id, kind=KIND)
    conn.execute(own.values(succeeded_s=now_s, state={}))


def note_refusal(conn: Connection, site_id: str, cause: str) -> None:
    """Store why a value was refused: not as the job's error, which a run would overwrite."""
    own = update(tables.jobs).filter_by(site_id=site_id, kind=KIND)
    conn.execute(own.values(state=tables.jobs.c.state.concat({"refusal": cause})))
