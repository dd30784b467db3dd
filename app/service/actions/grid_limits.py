"""Sets and lifts the grid operator's limits. Each source owns its own, and touches no other's."""

from collections.abc import Iterable

from app.model.errors import InputError
from app.model.grid_limits import CURTAILMENT, MOST_OF_A_SOURCE, GridLimit
from app.service.context import Service
from app.service.logs import log
from app.service.write_path import LockedSite, lock_site


def replace(service: Service, site_id: str, source: str, limits: Iterable[GridLimit]) -> bool:
    """Make these all the limits of one source, and decide. Return whether anything changed.

    Those that are over are left out. The same limits again cause no decision and no entry in the
    log, so a source that polls should give a limit the same `id` and `start` each time.
    """
    with lock_site(service, site_id) as locked:
        return replace_in(locked, source, limits)


def replace_in(locked: LockedSite, source: str, limits: Iterable[GridLimit]) -> bool:
    """Do the same within the caller's transaction, as its one decision."""
    new = sorted((each for each in limits if not each.is_over(locked.now_s)), key=lambda e: e.id)
    _check(source, new)
    grid = locked.site.grid
    if new == [each for each in grid.of(source) if not each.is_over(locked.now_s)]:
        return False
    locked.set_grid(grid.replacing(source, new))
    locked.decide("settings")
    log.info("grid limits changed", site=locked.row.id, source=source, limits=len(new))
    return True


def _check(source: str, limits: list[GridLimit]) -> None:
    if source == CURTAILMENT or any(each.source != source for each in limits):
        raise InputError("source", f"these are not the limits of {source!r}")
    if any(each.circuit or each.limit_a is not None for each in limits):
        raise InputError("circuit", "only a curtailment can be on a circuit, or in amps")
    if len({each.id for each in limits}) < len(limits):
        raise InputError("id", "appears twice")
    if len(limits) > MOST_OF_A_SOURCE:
        raise InputError("limits", f"one source may have at most {MOST_OF_A_SOURCE} at a time")
