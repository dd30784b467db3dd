"""Shadow runs: each follows the journal in its own transactions, off the live path."""

import time
from collections.abc import Iterator
from contextlib import nullcontext

from msgspec.structs import replace
from sqlalchemy import Connection

from app.control import readout
from app.control.state.checkpoint import Checkpoint
from app.control.step import step
from app.model.codec import decode, encode
from app.model.events import Inputs
from app.model.pricing.saving import UNCONTROLLED
from app.model.results import BatterySetpoint, Setpoint
from app.model.slots import slot_of
from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.service.errors import NotFoundError, UnavailableError
from app.service.logs import log
from app.store.postgres import eviction
from app.store.postgres.database import UNAVAILABLE
from app.store.postgres.queries.charging import draws
from app.store.postgres.queries.history import ledger, shadows
from app.store.postgres.queries.site import sites

MAX_BATCH_ENTRIES = 64
"""How many journal entries are in memory at the same time."""
MAX_BATCH_S = 1.0
"""A batch ends early after this long, so that a slow shadow leaves time for the others."""


def catch_up(service: Service, site_id: str, *, wait: bool = True) -> None:
    """Follow the decisions made so far.

    Without `wait`, follow one batch, and leave alone a shadow that another process is working on.
    """
    place = service.site_queues.at_front("shadows", site_id) if wait else nullcontext()
    with place, service.db.connect() as conn:
        goal = sites.serial(conn, site_id) or 0
        for state in shadows.behind(conn, site_id):
            more = True
            while more:
                more = _advance(service, conn, state, goal, wait) and wait
                conn.commit()
        shadows.commit_without_waiting(conn)
        shadows.delete_finished(conn, site_id)
        conn.commit()


def setpoints(
    service: Service, site_id: str, policy: str
) -> tuple[int, list[Setpoint], list[BatterySetpoint]]:
    """Return the slot of a shadow's latest decision, and its setpoints."""
    catch_up(service, site_id)
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        states = {state.policy: state for state in shadows.states(conn, (site_id,))}
        row = shadows.read(conn, states[policy].id) if policy in states else None
    if row is None:
        on = ", ".join(states) or "none"
        raise NotFoundError("policy", f"{policy!r} is not among this site's shadows ({on})")
    if error := states[policy].error:
        raise UnavailableError("policy", f"this shadow's last decision failed: {error}")
    site, checkpoint = sites.parse_settings(row.settings), decode(row.checkpoint, Checkpoint)
    batteries = readout.battery_setpoints(site, checkpoint.regulation, checkpoint.now_s)
    return slot_of(checkpoint.now_s), readout.setpoints(site, checkpoint), batteries


def _advance(
    service: Service, conn: Connection, state: shadows.ShadowState, goal: int, wait: bool
) -> bool:
    """Replay one batch of entries. Return whether the shadow is still short of serial `goal`."""
    shadows.commit_without_waiting(conn)
    row = shadows.lock(conn, state.id, wait=wait)
    entries = shadows.entries(conn, row.site_id, row.serial, MAX_BATCH_ENTRIES) if row else []
    if not row or not entries:
        return False
    if entries[-1].serial != row.serial + len(entries):
        log.warning("shadow fell behind", site=row.site_id, policy=row.policy)
        service.instruments.failures.labels("shadow").inc()
        _restart(service, conn, state.id, "it fell too far behind the live run")
        return False
    try:
        return _follow(conn, state.id, row, entries) < goal
    except UNAVAILABLE:
        raise
    except Exception as error:
        log.exception("shadow failed", site=row.site_id, policy=row.policy)
        service.instruments.failures.labels("shadow").inc()
        conn.rollback()
        _restart(service, conn, state.id, f"{type(error).__name__}: {error}")
        return False


def _follow(
    conn: Connection, shadow_id: int, row: shadows.ShadowRow, entries: list[shadows.Entry]
) -> int:
    """Make the shadow's decision for each entry, and return the serial reached."""
    reached, with_inputs = entries[-1].serial, [entry for entry in entries if entry.inputs]
    if not with_inputs:
        shadows.save(conn, shadow_id, serial=reached)
        return reached
    checkpoint, changes = decode(row.checkpoint, Checkpoint), {}
    site, end_s = sites.parse_settings(row.settings), time.monotonic() + MAX_BATCH_S
    for entry, inputs in _merged(with_inputs):
        if entry.settings is not None:
            site, changes = sites.parse_settings(entry.settings), {"settings": entry.settings}
        slots = slot_of(checkpoint.now_s or inputs.now_s), slot_of(inputs.now_s)
        if entry.redated_s is not None:
            checkpoint = checkpoint.rewound(entry.redated_s)
        with eviction.computing(conn):
            outcome = step(site, row.policy, checkpoint, inputs, regulates=False)
        checkpoint = outcome.checkpoint
        ledger.record(conn, row.site_id, row.policy, slots, outcome.usage, outcome.closed)
        if row.policy == UNCONTROLLED:
            draws.add(conn, row.site_id, outcome.draws, UNCONTROLLED)
        if time.monotonic() > end_s:
            reached = entry.serial
            break
    shadows.save(
        conn,
        shadow_id,
        checkpoint=encode(checkpoint),
        serial=reached,
        power_kw=sum(point.power_kw for point in readout.setpoints(site, checkpoint)),
        error=None,
        **changes,
    )
    return reached


def _merged(entries: list[shadows.Entry]) -> Iterator[tuple[shadows.Entry, Inputs]]:
    """Merge entries of one instant and one set of settings, which need only one decision."""
    first, held = entries[0], decode(entries[0].inputs, Inputs)
    for entry in entries[1:]:
        inputs = decode(entry.inputs, Inputs)
        if inputs.now_s == held.now_s and entry.settings is None and entry.redated_s is None:
            first = replace(first, serial=entry.serial)
            held = replace(inputs, events=held.events + inputs.events)
        else:
            yield first, held
            first, held = entry, inputs
    yield first, held


def _restart(service: Service, conn: Connection, shadow_id: int, error: str) -> None:
    """Begin again from a copy of the live run, so that the journal cannot pile up."""
    row = shadows.lock(conn, shadow_id, wait=True)
    if row and (live := sites.read(conn, row.site_id)):
        shadows.save(
            conn,
            shadow_id,
            settings=live.settings,
            checkpoint=live.checkpoint,
            serial=live.serial,
            since_s=service.clock.now_s(conn),
            error=error,
        )
