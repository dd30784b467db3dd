"""What the regulator remembers, and the bounds that a decision sets for it.

A meter's *load* is four numbers here: kW, then amps on L1, L2 and L3.
"""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from msgspec import Struct, field

from app.control.state.batteries import BatteryPlan, States
from app.control.state.cars import Cars
from app.forecast.solar import Output
from app.model.arrays import Bools, Floats, Ints

MeterFault = Literal["frozen", "reversed", "not_following"]


class Bounds(Struct, frozen=True):
    """What a decision allows each car until the next one. Its floor is its minimum current."""

    target_kw: Floats
    ceiling_kw: Floats
    """What it may have if the building leaves more headroom than was planned."""
    order: Ints
    """The cars by rank: the first is cut last."""
    reason: Ints
    is_uncontrolled: Bools
    """Its charger is silent or disobeys, so its load is in `set_aside`, whatever it is offered."""
    set_aside: Floats
    """Per limit row: the load of chargers that we cannot cut."""
    grace_s: float
    """As in the decision's inputs. Zero on a simulated clock."""
    batteries: BatteryPlan | None = None
    discharge_kw: Floats | None = None
    """What each car lends; None if none does."""

    @classmethod
    def of(cls, cars: Cars, grace_s: float) -> Self:
        """Return bounds that hold the cars at their setpoints, or under them."""
        power_kw, count = cars.answered.power_kw, len(cars)
        lent_kw = cars.answered.discharge_kw if cars.answered.discharge_kw.any() else None
        return cls(
            target_kw=power_kw,
            ceiling_kw=power_kw,
            order=np.arange(count),
            reason=cars.answered.reason,
            is_uncontrolled=np.zeros(count, bool),
            set_aside=np.zeros(1),
            grace_s=grace_s,
            discharge_kw=lent_kw,
        )


class OfferLog(Struct, frozen=True):
    """The recent setpoints, with a row for each change and a column for each car."""

    session_id: list[str] = []
    times_s: Floats = field(default_factory=lambda: np.zeros(1))
    offered_kw: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    fetched_kw: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    """What each charger had fetched, as far as is known."""

    def rows(self, start_s: float, end_s: float) -> slice:
        """Return the rows that were in force in this span. The first stands for earlier times."""
        first, last = np.searchsorted(self.times_s, [start_s, end_s], "right").clip(1) - 1
        return slice(first, last + 1)

    def offered_at(self, at_s: float) -> Floats:
        row = max(int(self.times_s.searchsorted(at_s, "right")) - 1, 0)
        offered_kw: Floats = self.offered_kw[row]
        return offered_kw

    def between(self, start_s: float, end_s: float) -> tuple[Floats, Floats]:
        """Return the lowest and the highest limit that each car may have had, by row."""
        rows = self.rows(start_s, end_s)
        offered_kw, fetched_kw = self.offered_kw[rows], self.fetched_kw[rows]
        return np.minimum(offered_kw, fetched_kw), np.maximum(offered_kw, fetched_kw)

    def after(self, now_s: float, offered_kw: Floats, fetched_kw: Floats, since_s: float) -> Self:
        """Add a row if anything has changed, and drop those that ended before `since_s`."""
        if (offered_kw == self.offered_kw[-1]).all() and (fetched_kw == self.fetched_kw[-1]).all():
            return self
        now_s = max(now_s, self.times_s[-1])
        end = int(np.searchsorted(self.times_s, now_s))
        kept = slice(min(self.rows(since_s, since_s).start, max(end - 1, 0)), end)
        return type(self)(
            self.session_id,
            np.append(self.times_s[kept], now_s),
            np.vstack([self.offered_kw[kept], offered_kw]),
            np.vstack([self.fetched_kw[kept], fetched_kw]),
        )

    def for_cars(self, session_id: Sequence[str], unlogged_kw: Floats | float = 0) -> Self:
        """Return the log with these cars as its columns."""
        if session_id == self.session_id:
            return self
        if not self.session_id:
            table = np.zeros((len(self.times_s), len(session_id))) + unlogged_kw
            return type(self)(list(session_id), self.times_s, table, table)
        column_of = {name: column for column, name in enumerate(self.session_id)}
        columns = np.array([column_of.get(name, -1) for name in session_id], int)

        def taken(table: Floats) -> Floats:
            return np.where(columns < 0, unlogged_kw, table[:, columns])

        tables = taken(self.offered_kw), taken(self.fetched_kw)
        return type(self)(list(session_id), self.times_s, *tables)


class StepTest(Struct, frozen=True):
    """A change of setpoints that a grid meter has yet to show."""

    since_s: float
    shown: Floats
    """The meter's load before the change."""
    offered_kw: dict[str, float]
    """The setpoints before it, by session."""
    has_moved: Bools
    """For each part of its load."""
    is_void: Bools
    """For each part: later setpoints have taken the change back."""
    storage: Floats = field(default_factory=lambda: np.zeros(4))
    """The part of `shown` that was storage's."""


class Trust(Struct, frozen=True):
    """What a grid meter's readings have shown of the meter itself."""

    test: StepTest | None = None
    is_verified: Bools = field(default_factory=lambda: np.zeros(4, bool))
    """For each part of its load: it has been seen to move the right way."""
    misses: Ints = field(default_factory=lambda: np.zeros(4, int))
    """For each part: the steps in a row that it failed to show."""
    fault: MeterFault | None = None
    fault_s: float = 0
    changes: int = 0
    """The readings in a row that each differed from the last, before any `repeats`."""
    repeats: int = 0
    is_fine: bool = False
    """Its resolution is fine: it has shown a change of only a few watts."""
    overloaded_s: float | None = None
    """Since when it has shown an overload."""
    any_phase_until_s: float = 0
    """Until then every car counts on every phase."""
    is_miswired: bool = False
    """The cars' current showed on other phases than the declared ones."""


class Observation(Struct, frozen=True):
    """One meter's latest reading, and the building's load that follows from it."""

    read_s: float
    timeout_s: float | None
    """None for the site's `meter_timeout_s`."""
    includes_chargers: bool
    has_amps: bool
    shown: Floats
    solar_kw: float
    offered_kw: dict[str, float]
    """The setpoints at that reading, by session."""
    times_s: Floats
    building: Floats
    """The building's load at each of `times_s`: those of the last few minutes."""
    is_settled: Bools
    """For each of them: no car was still following a change."""
    reserved: Floats
    """The building's load that the cars leave headroom for."""
    serial: tuple[float, int] = (0, 0)
    """Orders two copies of one meter: by the time of the reading, then by a count of readings."""
    cuts_seen_s: float = 0
    """When a reading last showed that the cars had followed every cut."""
    trust: Trust = field(default_factory=Trust)
    storage: Floats = field(default_factory=lambda: np.zeros(4))
    """The part of `shown` that is the batteries', less what cars lend."""
    false_surplus_kw: float = 0
    """The part of the building's surplus that came with the cars' own draw, so is not solar."""
    imported_s: float = 0
    """When it last showed no export."""


class Pause(Struct, frozen=True):
    """When the regulator stopped a car, and until when that car stays off."""

    at_s: float
    rests_until_s: float


class Regulation(Struct, frozen=True):
    """The regulator's state between two readings."""

    log: OfferLog = field(default_factory=OfferLog)
    meters: dict[str, Observation] = {}
    """By circuit; the empty name is the whole site."""
    pauses: dict[str, Pause] = {}
    """By session: the last time that the regulator stopped it against the plan."""
    waiting: frozenset[str] = frozenset()
    """Sessions whose raise waits until another car's cut has been fetched or seen."""
    departure_s: float = 0
    """When a car that had power last left."""
    solar: dict[str, Output] = {}
    """Each solar meter's latest reading, which the next decision takes."""
    batteries: States = {}
    """Runs with no regulator keep theirs here too."""

    def emptied(self) -> "Regulation":
        """Return the state with nothing but the batteries."""
        return Regulation(batteries=self.batteries)
