"""A site as it is now: its last decision, with what the regulator has seen and done since."""

from msgspec import structs

from app.control import building, readout
from app.control.state.checkpoint import Checkpoint
from app.model.codec import decode
from app.service.context import Service
from app.service.live import regulator
from app.service.live.summary import Summary, meter_states
from app.store.postgres.queries.site.sites import SiteRow


def checkpoint_of(service: Service, row: SiteRow) -> Checkpoint:
    """Return the site's current checkpoint, for display only. No decision may start from it."""
    latest = regulator.with_latest(service, row.id, decode(row.checkpoint, Checkpoint))
    return building.as_regulated(row.site, latest)


def summary_of(row: SiteRow, checkpoint: Checkpoint) -> Summary:
    """Return the last decision's summary, with the current power, loads and meters."""
    summary = decode(row.summary, Summary)
    if checkpoint.bounds is None:
        return summary
    return structs.replace(
        summary,
        power_kw=float(checkpoint.cars.answered.power_kw.sum()),
        loads=tuple(readout.loads(row.site, checkpoint)),
        meters=meter_states(row.site, checkpoint),
    )
