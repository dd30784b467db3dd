"""What was drawn under one grid limit, counted by slot."""

from collections.abc import Mapping
from typing import NamedTuple, Self

from msgspec import Struct

OPEN_SLOTS = 24
"""A charger's meter may still correct a slot that is this recent."""
MIN_PIECE_H = 1 / 60
"""A shorter part of a slot is not a peak, since a car takes some seconds to follow a cut."""


class Piece(NamedTuple):
    """The part of a slot in which the limit applied. Under a limit in amps, the unit is A·h."""

    hours: float = 0
    load_kwh: float = 0
    building_kwh: float = 0
    """The building's energy. Only a surplus counts, and is subtracted from `load_kwh`."""

    @property
    def drawn_kwh(self) -> float:
        return max(self.load_kwh + min(self.building_kwh, 0), 0)


class Drawn(Struct, frozen=True):
    recent: dict[int, Piece] = {}
    hours: float = 0
    """With the next two fields: the totals of the slots before those in `recent`."""
    drawn_kwh: float = 0
    top_kw: float = 0

    def plus(self, pieces: Mapping[int, Piece]) -> Self:
        recent = dict(self.recent)
        for slot, piece in pieces.items():
            if piece.hours or slot in recent:
                recent[slot] = Piece(*map(sum, zip(recent.get(slot, Piece()), piece, strict=True)))
        return self._closing(recent, max(recent, default=0) - OPEN_SLOTS)

    def _closing(self, recent: dict[int, Piece], before_slot: float) -> Self:
        old = [piece for slot, piece in recent.items() if slot < before_slot]
        return type(self)(
            {slot: piece for slot, piece in recent.items() if slot >= before_slot},
            self.hours + sum(piece.hours for piece in old),
            self.drawn_kwh + sum(piece.drawn_kwh for piece in old),
            max([self.top_kw, *(p.drawn_kwh / p.hours for p in old if p.hours >= MIN_PIECE_H)]),
        )

    @property
    def mean_and_highest(self) -> tuple[float, float] | None:
        """The mean power and the highest slot's mean. None until a minute has been counted."""
        whole = self._closing(self.recent, float("inf"))
        if whole.hours < MIN_PIECE_H:
            return None
        mean = whole.drawn_kwh / whole.hours
        return mean, max(mean, whole.top_kw)
