"""Curtailments: temporary lower limits on the site or a circuit."""

from datetime import datetime

from msgspec import Struct, structs

from app.model.errors import InputError
from app.model.site.curtailment import Curtailment
from app.model.site.settings import Site
from app.model.slots import SLOT_S, iso, to_datetime
from app.service.actions.site.sites import check_circuit, put_in_force
from app.service.context import Service
from app.service.write_path import lock_site


class CurtailmentRequest(Struct, frozen=True):
    start: datetime | None
    """None for now."""
    end: datetime
    circuit: str | None
    limit_kw: float | None
    limit_a: float | None


def add(service: Service, site_id: str, request: CurtailmentRequest) -> tuple[Curtailment, ...]:
    """Add a curtailment, replacing any with the same circuit and start.

    Expired ones are dropped.
    """
    with lock_site(service, site_id) as locked:
        site, start = locked.site, request.start or to_datetime(locked.now_s)
        new = Curtailment.model_validate(structs.asdict(request) | {"start": start})
        check_circuit(site, new.circuit, "", "limit_a" if new.limit_a is not None else None)
        if new.end.timestamp() <= locked.now_s:
            raise InputError("end", f"is not in the future; it is now {iso(locked.now_s)}")
        kept = [
            cut
            for cut in site.curtailments
            if cut.end.timestamp() > locked.slot * SLOT_S
            and (cut.circuit, cut.start) != (new.circuit, new.start)
        ]
        cuts = sorted([*kept, new], key=lambda cut: (cut.start, cut.circuit or ""))
        put_in_force(locked, Site.model_validate(dict(site) | {"curtailments": cuts}))
        return locked.site.curtailments


def lift(
    service: Service, site_id: str, circuit: str | None, start: datetime | None
) -> tuple[Curtailment, ...]:
    """Remove the curtailments that match; None matches all."""
    with lock_site(service, site_id) as locked:
        check_circuit(locked.site, circuit, "")
        kept = tuple(
            cut
            for cut in locked.site.curtailments
            if circuit not in (None, cut.circuit) or start not in (None, cut.start)
        )
        put_in_force(locked, locked.site.model_copy(update={"curtailments": kept}))
        return kept
