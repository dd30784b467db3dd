"""How each car answers an offer, as far as its readings have shown.

Three things are kept apart: the offer, which is a current and is counted in kW as if every phase of
the charger took it; the phases that the car really loads; and the power that it gains.
"""

from typing import Self

import numpy as np
from msgspec import field

from app.control.state.per_car.columns import Columns
from app.model.arrays import Bools, Floats, Ints

SLOWING_SHARE = 0.9
"""A car is slowing down once it takes less than this share of its highest power."""


class Response(Columns):
    draw_share: Floats
    """What it lately gained for each kW offered, while it followed the offer."""
    best_share: Floats
    """The highest such share. Zero until it has been seen to follow."""
    gap_kw: Floats
    """The least by which it has stayed under an offer that it followed."""
    takes_kw: Floats
    """A ceiling of the car's own: infinite while there is none, and zero once it is full."""
    needs_kw: Floats
    """The least offer at which it starts, if it has refused a lower one. Else zero."""
    full_kwh: Floats
    highest_kw: Floats
    tapered_s: Floats
    """Charging time lost because the car took less than it had before."""

    used_phases: Ints = field(name="legs")
    """A bit for each of the charger's phases on which current was read. Zero if none was."""
    phase_share: Floats = field(name="leg_share")
    """The part of the charger's phases that it uses. NaN until that is known."""

    last_offer_kw: Floats
    """With `last_drawn_kw`, the latest sample in which it drew."""
    last_drawn_kw: Floats
    disobedient_kw: Floats = field(name="defiant_kw")
    """What its charger draws, if that is more than it was told; else zero."""
    disobedient_offer_kw: Floats = field(name="defiant_offer_kw")
    """The offer whose currents that draw may amount to."""
    disobedience_is_doubted: Bools = field(name="defiant_is_doubted")
    """Whether those two rest on an absurd reading. They then count on the limits alone."""

    @classmethod
    def blank(cls, count: int) -> Self:
        return cls(
            draw_share=np.ones(count),
            best_share=np.zeros(count),
            gap_kw=np.zeros(count),
            takes_kw=np.full(count, np.inf),
            needs_kw=np.zeros(count),
            full_kwh=np.full(count, np.inf),
            highest_kw=np.zeros(count),
            tapered_s=np.zeros(count),
            used_phases=np.zeros(count, int),
            phase_share=np.full(count, np.nan),
            last_offer_kw=np.zeros(count),
            last_drawn_kw=np.zeros(count),
            disobedient_kw=np.zeros(count),
            disobedient_offer_kw=np.zeros(count),
            disobedience_is_doubted=np.zeros(count, bool),
        )

    def gain_kw(self, offer_kw: Floats) -> Floats:
        """Return what each car is expected to draw under these offers."""
        obedient_kw = np.minimum(offer_kw * self.draw_share, self.takes_kw)
        return np.maximum(obedient_kw, self.uncontrolled_kw)

    @property
    def uncontrolled_kw(self) -> Floats:
        """What each car gains whatever it is offered."""
        return self.disobedient_kw * ~self.disobedience_is_doubted

    @property
    def is_slowing(self) -> Bools:
        """Cars that take less than they did before."""
        return (self.takes_kw > 0) & (self.takes_kw < SLOWING_SHARE * self.highest_kw)

    @property
    def share(self) -> Floats:
        """The most of an offer that each car is expected to take."""
        return np.where(self.best_share > 0, self.best_share, np.fmin(self.phase_share, 1))
