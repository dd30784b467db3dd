"""The events that a site knows of, and how a server's listing changes them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from msgspec import Struct

from app.feeds.openadr import signals
from app.feeds.openadr.client import Client
from app.feeds.openadr.models import Event, Program, parse
from app.feeds.openadr.signals import Timed
from app.feeds.openadr.timing import timing_of
from app.model.errors import InputError
from app.model.grid.openadr import Vtn
from app.model.slots import SLOT_S

CLOCK_SKEW_S = 60
"""By the server's clock an event may be over this much sooner than by ours."""


class Kept(Struct):
    """A stored event."""

    text: str
    """The event as it was sent. As a string, since JSONB cannot hold all that JSON can."""
    seen_s: float
    reported_s: dict[int, float] = {}
    """By report descriptor: when its last report was due."""


@contextmanager
def noting(notes: list[str], event_id: str) -> Iterator[None]:
    """Note a fault in one event, so that it stops no other."""
    try:
        yield
    except InputError as error:
        notes.append(f"event {event_id}: {error}")


class KnownEvents:
    """A site's events. It changes `kept` in place, so a listing that fails midway still counts."""

    def __init__(self, kept: dict[str, Kept], vtn: Vtn, now_s: float) -> None:
        self._kept, self._vtn, self._now_s = kept, vtn, now_s
        self._slots = signals.window(now_s)
        self._since_s = self._slots.start * SLOT_S
        for each in kept.values():
            each.seen_s = min(each.seen_s, now_s)  # the clock may have been set back

    def timed(self) -> list[Timed]:
        return [self._timed(each) for each in self._kept.values()]

    def update(self, client: Client, program: Program, refusals: list[str]) -> None:
        """Add new events as they come. Apply changes and removals once the listing is complete."""
        listed = {}
        for sent in client.events(program.id):
            name = sent["id"]
            listed[name] = old = self._kept.get(name)  # kept if the new one cannot be read
            with noting(refusals, name):
                listed[name] = self._admit(sent, old, program)
            if old is None and (new := listed[name]):
                self._kept[name] = new
        ended = {name: each for name, each in self._kept.items() if self._has_just_ended(each)}
        self._kept.clear()
        self._kept.update({name: each for name, each in (ended | listed).items() if each})

    def _admit(self, sent: dict[str, Any], old: Kept | None, program: Program) -> Kept | None:
        """Return what to keep of an event; None if it is long over, or for someone else."""
        event = parse(Event, sent)
        if event.program_id != program.id or not signals.is_for(self._vtn, event):
            return None
        descriptors = [*(event.payload_descriptors or ()), *(program.payload_descriptors or ())]
        with_defaults = [each.model_dump(by_alias=True) for each in descriptors]
        text = json.dumps(sent | {"payloadDescriptors": with_defaults}, sort_keys=True)
        new = Kept(text, self._now_s, old.reported_s if old else {})
        # As if seen now: one that began "now" must be kept, or it would begin again.
        timed = self._timed(new)
        if event.intervals and timed.timing.end_s < self._since_s:
            return None
        signals.check_limits(timed, self._slots)
        return old if old and old.text == text else new

    def _has_just_ended(self, kept: Kept) -> bool:
        """Return whether an event ended recently.

        A server stops listing such an event, but its reports and random delay may still be due.
        """
        return self._since_s < self._timed(kept).timing.end_s <= self._now_s + CLOCK_SKEW_S

    def _timed(self, kept: Kept) -> Timed:
        event = parse(Event, json.loads(kept.text))
        return Timed(event, timing_of(event, self._vtn.version, kept.seen_s), kept.seen_s)
