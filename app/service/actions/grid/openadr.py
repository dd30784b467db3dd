"""A site's OpenADR server: setting it, removing it, and putting its limits in force."""

from collections.abc import Sequence

from app.model.errors import InputError
from app.model.grid.grid_limits import GridLimit
from app.model.grid.openadr import OPENADR, Vtn
from app.service.actions.grid import grid_limits
from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.service.write_path import lock_site
from app.store.postgres.queries import jobs
from app.store.postgres.queries.jobs import Job


def job_of(service: Service, site_id: str) -> Job | None:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return next(iter(jobs.of_site(conn, site_id, OPENADR)), None)


def put(service: Service, site_id: str, vtn: Vtn, secret: str | None) -> None:
    """Set the server. The old one's limits hold until the new one has given a whole listing."""
    if secret and not vtn.client_id:
        raise InputError("client_id", "is needed with a client_secret")
    with lock_site(service, site_id) as locked:
        state = {}
        for job in jobs.of_site(locked.conn, site_id, OPENADR):
            old = Vtn.model_validate_json(job.settings)
            if _recipient(old) == _recipient(vtn):
                secret = secret or job.secret
            same = ("events", "is_listed") if _source(old) == _source(vtn) else ()
            state = {
                name: job.state[name] for name in ("seed", "prices", *same) if name in job.state
            }
        if vtn.client_id and not secret:
            raise InputError("client_secret", "is needed for a new client_id or address")
        settings = vtn.model_dump_json()
        jobs.put(
            locked.conn,
            site_id,
            OPENADR,
            OPENADR,
            settings,
            secret,
            state=state,
            due_s=locked.now_s,
        )


def _recipient(vtn: Vtn) -> tuple[object, ...]:
    """Return the settings that say who gets the secret. It is kept only while they are the same."""
    return vtn.url, vtn.token_url, vtn.client_id


def _source(vtn: Vtn) -> tuple[object, ...]:
    """Return the settings that select the events. Fetched ones are kept while they are the same."""
    return vtn.url, vtn.version, vtn.program, vtn.target_type, vtn.targets


def remove(service: Service, site_id: str) -> None:
    """Stop polling, and lift the server's limits. The site keeps the prices that it has."""
    with lock_site(service, site_id) as locked:
        jobs.remove(locked.conn, site_id, OPENADR, OPENADR)
        grid_limits.replace_in(locked, OPENADR, ())


def replace_limits(service: Service, job: Job, limits: Sequence[GridLimit]) -> bool:
    """Apply fetched limits. Return False if their job was replaced or removed meanwhile."""
    with lock_site(service, job.site_id) as locked:
        stored = jobs.of_site(locked.conn, job.site_id, OPENADR)
        if [(each.revision, each.settings) for each in stored] != [(job.revision, job.settings)]:
            return False
        grid_limits.replace_in(locked, OPENADR, limits)
        return True
