"""Sites and their settings."""

import hashlib
from collections.abc import Collection
from datetime import date, datetime, time
from typing import Any

from sqlalchemy import Connection

from app.control.regulator import headroom
from app.control.state.checkpoint import Checkpoint
from app.model.charging.polls import PollBook
from app.model.codec import encode
from app.model.errors import InputError
from app.model.pricing.feeds import RETAIL, Feed
from app.model.site.patch import patched
from app.model.site.settings import MAX_CURTAILMENTS, Site
from app.model.slots import DAY_SLOTS, slot_of
from app.service.context import Service
from app.service.errors import ChangedError, no_site
from app.service.live.publish import publish
from app.service.live.summary import Summary
from app.service.logs import log
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries.energy import batteries, meters
from app.store.postgres.queries.history import ledger
from app.store.postgres.queries.pricing import feeds
from app.store.postgres.queries.site import changes, sites

DEFAULT = "default"
Versions = Collection[str] | None
"""The versions of the settings that the caller may overwrite; None for any."""


def create(service: Service, site_id: str, site: Site) -> bool:
    """Create a site and make its first decision. Return False, and do nothing, if it exists."""
    with service.db.begin() as conn:
        now_s = service.clock.now_s(conn)
        row = sites.SiteRow(
            id=site_id,
            settings=site.model_dump_json(),
            created_s=now_s,
            checkpoint=encode(Checkpoint()),
            polls=encode(PollBook()),
            summary=encode(Summary()),
            serial=0,
            slot=slot_of(now_s),
            revision=-1,
            due_s=now_s,
            shadow_ids={},
            price_posts=0,
            error=None,
        )
        if not sites.create(conn, row):
            return False
        given = site.model_dump(mode="json", exclude_defaults=True)
        if given or changes.AUTHOR.get():
            changes.record(conn, site_id, "site", None, given)
        ledger.set_terms(conn, site_id, 0, ledger.terms_in(site))
        locked = LockedSite(service, conn, row)
        locked.configure(site)
        locked.decide("settings")
    assert locked.publication
    publish(service, locked.publication)
    return True


def version(site: Site) -> str:
    """Return a hash of the settings, for the ETag."""
    return hashlib.blake2b(site.model_dump_json().encode(), digest_size=12).hexdigest()


def replace(service: Service, site_id: str, site: Site, versions: Versions = None) -> Site:
    with lock_site(service, site_id) as locked:
        _check_version(locked.site, versions)
        put_in_force(locked, _with_active_curtailments(locked, site))
        return locked.site


def _with_active_curtailments(locked: LockedSite, site: Site) -> Site:
    """Add the unexpired curtailments that the new settings leave out, as a settings file does."""
    named = {(cut.circuit, cut.start) for cut in site.curtailments}
    kept = [
        cut
        for cut in locked.site.curtailments
        if (cut.circuit, cut.start) not in named and not cut.as_limit.is_over(locked.now_s)
    ]
    for cut in (cut for cut in kept if cut.circuit):
        circuit = site.circuit(cut.circuit)
        if circuit is None or (cut.limit_a is not None and circuit.limit_a is None):
            cause = f"{cut.circuit!r} is curtailed until {cut.end.isoformat()}; lift that first"
            raise InputError("circuits", cause)
    if len(cuts := (*site.curtailments, *kept)) > MAX_CURTAILMENTS:
        raise InputError("curtailments", f"are over {MAX_CURTAILMENTS} with the existing ones")
    return site.model_copy(update={"curtailments": cuts})


def patch(service: Service, site_id: str, given: dict[str, Any], versions: Versions = None) -> Site:
    with lock_site(service, site_id) as locked:
        _check_version(locked.site, versions)
        put_in_force(locked, patched(locked.site, given))
        return locked.site


def _check_version(site: Site, versions: Versions) -> None:
    if versions is not None and version(site) not in versions:
        raise ChangedError(
            "If-Match", "the settings have changed since you read them; read them again"
        )


def put_in_force(locked: LockedSite, site: Site) -> None:
    """Check new settings, log the change, and decide with them."""
    site = site.under(locked.site.grid)
    if site == locked.site:
        return
    _check_meters(locked, site)
    _check_batteries(locked, site)
    for row in feeds.of_sites(locked.conn, (locked.row.id,)):
        check_tax(site, row.feed)
    old, new = (each.model_dump(mode="json") for each in (locked.site, site))
    changes.record(locked.conn, locked.row.id, "site", old, new)
    feeds.offer_again(locked.conn, locked.row.id)
    if ledger.terms_in(site) != ledger.terms_in(locked.site):
        ledger.set_terms(locked.conn, locked.row.id, locked.slot, ledger.terms_in(site))
    locked.configure(site)
    locked.decide("settings")
    log.info("settings changed", site=locked.row.id)


def _check_meters(locked: LockedSite, site: Site) -> None:
    """Refuse settings that remove the circuit of a meter in use."""
    gone = {circuit.id for circuit in locked.site.circuits} - {c.id for c in site.circuits}
    for row in meters.of_site(locked.conn, locked.row.id) if gone else ():
        if row.meter.circuit in gone:
            cause = f"the meter {row.id} is on {row.meter.circuit!r}; remove the meter first"
            raise InputError("circuits", cause)
    for name, meter in locked.latest.regulation.meters.items() if gone and site.circuits else ():
        if name in gone and locked.now_s < headroom.stale_s(locked.site, meter):
            cause = f"a meter's readings are posted for {name!r}; stop them, and DELETE /readings"
            raise InputError("circuits", f"{cause} for that circuit first")


def _check_batteries(locked: LockedSite, site: Site) -> None:
    """Refuse settings that remove a connected battery, or control one that cannot be."""
    for row in batteries.of_site(locked.conn, locked.row.id):
        if (battery := site.battery(row.id)) is None:
            raise InputError("batteries", f"{row.id!r} is connected; disconnect it first")
        if battery.controlled and not row.driver.can_control:
            cause = f"the connection of {row.id!r} has no setpoint, so it can only be watched"
            raise InputError("batteries", cause)


def check_tax(site: Site, feed: Feed) -> None:
    """Refuse a tax on top of a feed whose prices include it."""
    if feed.kind in RETAIL and site.tariff.tax_percent:
        cause = f"must be 0 beside a feed from {feed.kind}, whose prices include tax"
        raise InputError("tariff.tax_percent", cause)


def check_circuit(site: Site, name: str | None, prefix: str, amps_field: str | None = None) -> None:
    """Refuse an unknown circuit, or a value in amps for a circuit that has no limit in amps.

    `amps_field` names that value, if one was given. `prefix` goes before field names in errors.
    """
    if name is not None and site.circuit(name) is None:
        raise InputError(f"{prefix}circuit", f"there is no circuit {name!r}")
    if amps_field and not site.takes_amps(name):
        raise InputError(prefix + amps_field, "needs a circuit with a limit_a")


def check_exists(conn: Connection, site_id: str) -> None:
    if sites.serial(conn, site_id) is None:
        raise no_site(site_id)


def settings(service: Service, site_id: str) -> Site:
    with service.db.begin() as conn:
        row = sites.read(conn, site_id)
    if row is None:
        raise no_site(site_id)
    return row.site


def with_site_prefix(site_id: str, title: str) -> str:
    """Prefix a title with the site's id, except for `default`, which means nothing to a driver."""
    return title if site_id == DEFAULT else f"{site_id}: {title}"


def correct_tariff(service: Service, site_id: str, start: date) -> None:
    """Reprice all energy since that local day with the current tariff and demand charges."""
    with lock_site(service, site_id) as locked:
        slot = slot_of(datetime.combine(start, time(0), locked.site.zone).timestamp())
        if slot > locked.slot:
            raise InputError("start", "is in the future")
        if slot // DAY_SLOTS < ledger.first_kept_day(locked.conn, site_id):
            raise InputError("start", "is before the oldest day that is still kept by session")
        ledger.bring_terms_back(locked.conn, site_id, slot)
        past = range(slot, locked.slot // DAY_SLOTS * DAY_SLOTS)
        ledger.unsettle(locked.conn, site_id, ledger.days_in_use(locked.conn, site_id, past))
        locked.decide("settings")
    log.info("tariff corrected", site=site_id, start=str(start))
