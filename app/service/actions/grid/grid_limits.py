"""Sets and lifts the grid operator's limits. Each source can change only its own."""

from collections.abc import Iterable

from app.model.errors import InputError
from app.model.grid.grid_limits import API, CURTAILMENT, MAX_PER_SOURCE, GridLimit
from app.model.slots import iso
from app.service.context import Service
from app.service.errors import NotFoundError
from app.service.logs import log
from app.service.write_path import LockedSite, lock_site


def replace_in(locked: LockedSite, source: str, limits: Iterable[GridLimit]) -> bool:
    """Replace all the limits of one source, and decide. Return whether anything changed.

    Expired limits are left out. The same limits again cause no decision and no entry in the log, so
    a source that is polled should give a limit the same `id` and `start` each time.
    """
    new = sorted((each for each in limits if not each.is_over(locked.now_s)), key=lambda e: e.id)
    _check(source, new)
    grid = locked.site.grid
    if new == [each for each in grid.of(source) if not each.is_over(locked.now_s)]:
        return False
    locked.set_grid(grid.replacing(source, new))
    locked.decide("settings")
    log.info("grid limits changed", site=locked.row.id, source=source, limits=len(new))
    return True


def put(service: Service, site_id: str, limit: GridLimit) -> float:
    """Add a limit to those of its source, or replace the one with its id. Return the time."""
    with lock_site(service, site_id) as locked:
        if limit.end_s <= locked.now_s:
            raise InputError("end", f"is not in the future; it is now {iso(locked.now_s)}")
        others = [each for each in locked.site.grid.of(limit.source) if each.id != limit.id]
        replace_in(locked, limit.source, [*others, limit])
        return locked.now_s


def lift(service: Service, site_id: str, limit_id: str) -> None:
    """Remove a limit that was set through the API."""
    with lock_site(service, site_id) as locked:
        own = locked.site.grid.of(API)
        if all(each.id != limit_id for each in own):
            raise NotFoundError("limit_id", f"there is no limit {limit_id!r} that was set with PUT")
        replace_in(locked, API, [each for each in own if each.id != limit_id])


def _check(source: str, limits: list[GridLimit]) -> None:
    if source == CURTAILMENT or any(each.source != source for each in limits):
        raise InputError("source", f"these are not the limits of {source!r}")
    if any(each.circuit or each.limit_a is not None for each in limits):
        raise InputError("circuit", "only a curtailment can be on a circuit, or in amps")
    if len({each.id for each in limits}) < len(limits):
        raise InputError("id", "appears twice")
    if len(limits) > MAX_PER_SOURCE:
        raise InputError("limits", f"one source may have at most {MAX_PER_SOURCE} at a time")
