"""Records of the setpoints that chargers have fetched, and the polls that a decision waits for."""

from collections.abc import Collection, Iterable
from contextlib import suppress

from msgspec.structs import astuple, replace
from redis import RedisError
from sqlalchemy import Connection

from app.control.state.checkpoint import Checkpoint, valid_until_s
from app.model.charging.polls import PollBook, PollRecord, highest, updated
from app.model.codec import decode
from app.model.events import Arrival, Event, Poll
from app.model.results import Reason
from app.model.slots import SLOT_S, slot_of
from app.service.context import Service
from app.service.live import regulator
from app.service.live.render import render_row
from app.store.postgres.queries.charging import polls
from app.store.postgres.queries.site import sites
from app.store.redis.live import LivePolls

FORGET_IDLE_S = 3600
"""A charger with no car that is silent this long no longer counts as one that polls."""
FORGET_SILENT_S = 86_400
"""The same for a charger with a car."""

CUT_TOLERANCE_KW = 1e-3
"""A smaller drop of a setpoint is rounding, and no cut."""


def gather(
    service: Service, conn: Connection, row: sites.SiteRow, checkpoint: Checkpoint
) -> PollBook:
    """Return the last decision's records, updated with the polls since. Needs the site's lock."""
    last, fresh = decode(row.polls, PollBook), LivePolls()
    with suppress(RedisError):
        found = service.live.polls(row.id)
        if found.records and found.serial < row.serial:
            # A decision allows for a poll of the one before it, but not of any older.
            regulator.publish(service, render_row(row))
            found = service.live.polls(row.id)
        fresh = found
    records = dict(last.records)
    if last.redis_since not in (None, fresh.since):
        _allow_for_lost_polls(records, checkpoint, last.connectors)
    new_records = *polls.take(conn, row.id).items(), *fresh.records.items()
    return replace(last, records=updated(records, new_records), redis_since=fresh.since)


def _allow_for_lost_polls(
    records: dict[str, PollRecord], checkpoint: Checkpoint, connectors: Collection[str]
) -> None:
    """Assume the worst after Redis lost its records.

    A charger that was polling may or may not have fetched the last decision, so it counts at the
    higher of the two setpoints.
    """
    offers = _offers(checkpoint)
    for name, record in records.items():
        if not _is_silent(record, checkpoint.now_s):
            # A station reports its accepted limit again. A polling charger gets a slot to poll.
            valid_until_s = checkpoint.valid_until_s * (name not in connectors)
            last = PollRecord(0, *offers.get(name, (0, 0)), valid_until_s, checkpoint.valid_until_s)
            records[name] = highest(record, last)


def redate(book: PollBook, checkpoint: Checkpoint, redated: Checkpoint, serial: int) -> PollBook:
    """Shift the records after a clock jump. `serial` makes them override their copies in Redis."""
    records, shift_s = dict(book.records), redated.valid_until_s - checkpoint.valid_until_s
    _allow_for_lost_polls(records, checkpoint, book.connectors)
    moved = {
        name: replace(
            record,
            serial=serial,
            valid_until_s=record.valid_until_s + shift_s,
            power_until_s=record.power_until_s + shift_s,
        )
        for name, record in records.items()
    }
    return replace(book, records=moved)


def frees_power(book: PollBook, checkpoint: Checkpoint) -> bool:
    """Return whether a charger that the last decision waits for has now fetched its setpoint."""
    offers = _offers(checkpoint)

    def has_offer(name: str, record: PollRecord) -> bool:
        power_kw, fallback_kw = offers.get(name, (None, None))
        # A station may refuse its default profile, and still accept its cut.
        has_fallback = record.fallback_kw == fallback_kw or name in book.connectors
        # The regulator may have changed the offer since.
        return (record.power_kw == power_kw or checkpoint.bounds is not None) and has_fallback

    return any(
        has_offer(name, record) and record.valid_until_s == checkpoint.valid_until_s
        for name in book.awaited
        if (record := book.records.get(name))
    )


def for_decision(
    service: Service,
    site_id: str,
    book: PollBook,
    checkpoint: Checkpoint,
    events: Iterable[Event],
    now_s: float,
) -> tuple[PollBook, dict[str, Poll]]:
    """Return the records to keep, and the last poll of each connector and occupied charger."""
    if not book.records:
        return book, {}
    arrivals_s = dict(
        zip(checkpoint.cars.charger_id, checkpoint.cars.asked.arrival_s.tolist(), strict=True)
    )
    arrivals_s |= {event.charger_id: now_s for event in events if isinstance(event, Arrival)}
    kept = {
        name: record
        for name, record in book.records.items()
        if name in book.connectors or not _is_forgotten(record, arrivals_s.get(name, now_s), now_s)
    }
    if len(kept) < len(book.records) and book.redis_since is not None:
        with suppress(RedisError):
            service.live.forget_polls(site_id, book.records.keys() - kept)
    found = {
        name: poll
        for name in kept.keys() & arrivals_s
        if (poll := _as_poll(kept[name], arrivals_s[name]))
    }
    found |= {name: Poll(*astuple(kept[name])[1:]) for name in book.connectors}
    return replace(book, records=kept), found


def _is_forgotten(record: PollRecord, idle_until_s: float, now_s: float) -> bool:
    valid_until_s = record.valid_until_s
    return valid_until_s + FORGET_IDLE_S <= idle_until_s or valid_until_s + FORGET_SILENT_S <= now_s


def _as_poll(record: PollRecord, arrival_s: float) -> Poll | None:
    """Return the poll that a decision counts with, or None if the charger may not be polling."""
    if not _is_silent(record, arrival_s):
        return Poll(record.power_kw, record.fallback_kw, record.valid_until_s)
    # Many chargers poll only while they have a car, so silence before its arrival is no fault.
    # One that may still apply an old fallback gets the usual time for its first poll.
    if not record.fallback_kw:
        return None
    return Poll(record.fallback_kw, record.fallback_kw, valid_until_s(arrival_s))


def awaited(
    fetched: dict[str, Poll], before: Checkpoint, after: Checkpoint, *, has_limits: bool
) -> tuple[str, ...]:
    """Return the chargers whose next poll should start a decision.

    Those are the silent ones, and those whose unfetched cut keeps power from other cars.
    """
    if not fetched:
        return ()
    earlier = _offers(before)
    holds_power = bool((after.cars.answered.reason == Reason.HANDOVER).any())

    def is_awaited(name: str, poll: Poll, power_kw: float, fallback_kw: float) -> bool:
        earlier_power_kw, earlier_fallback_kw = earlier.get(name, (0, 0))
        return (
            _is_silent(poll, after.now_s)
            or (holds_power and max(poll.power_kw, earlier_power_kw) > power_kw + CUT_TOLERANCE_KW)
            or (
                has_limits
                and max(poll.fallback_kw, earlier_fallback_kw) > fallback_kw + CUT_TOLERANCE_KW
            )
        )

    return tuple(
        name
        for name, offer in _offers(after).items()
        if (poll := fetched.get(name)) and is_awaited(name, poll, *offer)
    )


def _is_silent(record: PollRecord | Poll, at_s: float) -> bool:
    """Return whether the fetched setpoint expires before the slot of `at_s` ends."""
    return record.valid_until_s < (slot_of(at_s) + 1) * SLOT_S


def _offers(checkpoint: Checkpoint) -> dict[str, tuple[float, float]]:
    """Return each charger's setpoint and fallback, in kW."""
    cars = checkpoint.cars
    powers = zip(cars.answered.power_kw.tolist(), cars.answered.fallback_kw.tolist(), strict=True)
    offers = dict(zip(cars.charger_id, powers, strict=True))
    for name, share_kw in checkpoint.shares_kw.items():
        offers[name] = offers.get(name, (0, 0))[0], share_kw
    return offers
