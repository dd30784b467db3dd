"""What real hardware adds to a backtest. Each part is off by default."""

from collections.abc import Iterable

import numpy as np

from app.forecast.calendar import is_weekend, local_slots
from app.model.arrays import Floats
from app.model.events import Arrival, Poll
from app.model.results import Setpoint
from app.model.site.settings import Site
from app.model.site.wiring import Charger
from app.model.slots import DAY_SLOTS, HOUR_SLOTS, SLOT_S
from app.simulation.case import Case

OUTAGE_SLOTS = 6
"""The mean length of a network outage."""


def onset_chance(time_share: float, mean_slots: int) -> float:
    """Return the chance per slot that a fault begins, for it to last `time_share` of the time."""
    return min(time_share / (1 - time_share) / mean_slots, 1)


def with_chargers(site: Site, case: Case, voltage_v: float, min_a: float, step_a: float) -> Site:
    """Declare each undeclared charger on one phase, rated for the strongest car that used it."""
    max_a: dict[str, float] = {}
    for stay in case.stays:
        car_a = 1000 * stay.max_power_kw / voltage_v
        max_a[stay.charger_id] = max(max_a.get(stay.charger_id, min_a), step_a, car_a)
    declared = {charger.id for charger in site.chargers}
    chargers = [
        Charger(
            id=name,
            phases=(("L1", "L2", "L3")[place % 3],),
            voltage_v=voltage_v,
            min_current_a=min_a,
            max_current_a=rating_a,
            step_a=step_a,
        )
        for place, (name, rating_a) in enumerate(max_a.items())
        if name not in declared
    ]
    return site.model_copy(update={"chargers": (*site.chargers, *chargers)})


def office_load_kw(site: Site, case: Case, peak_kw: float) -> Floats:
    """Generate an office's load: near its peak by day, and a third at night and at weekends."""
    local = local_slots(site.timezone, case.first_slot, case.end_slot - case.first_slot)
    hour = local % DAY_SLOTS / HOUR_SLOTS
    at_work = np.interp(hour, [6, 9, 16, 19], [0, 1, 1, 0]) * ~is_weekend(local)
    noise = np.random.default_rng(0).uniform(0.85, 1, len(local))
    load_kw: Floats = peak_kw * (1 + 2 * at_work) / 3 * noise
    return load_kw


class PollingChargers:
    """Chargers that poll for their setpoints, and are offline for a share of the time."""

    def __init__(self, lost_share: float, seed: int = 0) -> None:
        self._outage_chance = onset_chance(lost_share, OUTAGE_SLOTS)
        self._rng = np.random.default_rng(seed)
        self.offline: set[str] = set()
        self._fetched: dict[str, Setpoint] = {}
        self.polls: dict[str, Poll] = {}
        """Each charger's last poll, as the service records it."""

    def next_slot(self, sessions: set[str]) -> None:
        """Start the next slot, in which outages begin and end. `sessions` are those still open."""
        self._fetched = {name: p for name, p in self._fetched.items() if p.session_id in sessions}
        self.polls = {name: self.polls[name] for name in self._fetched}
        self.offline = {
            name
            for name, chance in zip(
                self._fetched, self._rng.random(len(self._fetched)), strict=True
            )
            if (chance > 1 / OUTAGE_SLOTS if name in self.offline else chance < self._outage_chance)
        }

    def note_arrival(self, arrival: Arrival, valid_until_s: float) -> None:
        """Record a poll for an arriving car's charger, which was polling while it was empty."""
        self.polls[arrival.charger_id] = Poll(0, 0, valid_until_s)

    def fetch(self, setpoints: Iterable[Setpoint], valid_until_s: float) -> None:
        """Let each online charger fetch its setpoint.

        `valid_until_s` is when the decision expires; a setpoint may be valid for longer.
        """
        for point in setpoints:
            if point.charger_id not in self.offline:
                self._fetched[point.charger_id] = point
                self.polls[point.charger_id] = Poll(
                    point.power_kw, point.fallback_kw, valid_until_s
                )

    def applied_kw(self, slot: int) -> dict[str, float]:
        """Return each session's mean power: its setpoint until that expires, then its fallback."""
        applied = {}
        for point in self._fetched.values():
            valid = min(max(point.valid_until_s / SLOT_S - slot, 0), 1)
            applied[point.session_id] = valid * point.power_kw + (1 - valid) * point.fallback_kw
        return applied
