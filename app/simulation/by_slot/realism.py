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
"""The mean length of a lost link."""


def with_chargers(site: Site, case: Case, voltage_v: float, min_a: float, step_a: float) -> Site:
    """Declare each undeclared charger on one phase, rated for the strongest car that used it."""
    most_a: dict[str, float] = {}
    for stay in case.stays:
        car_a = 1000 * stay.max_power_kw / voltage_v
        most_a[stay.charger_id] = max(most_a.get(stay.charger_id, min_a), step_a, car_a)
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
        for place, (name, rating_a) in enumerate(most_a.items())
        if name not in declared
    ]
    return site.model_copy(update={"chargers": (*site.chargers, *chargers)})


def office_load_kw(site: Site, case: Case, peak_kw: float) -> Floats:
    """Generated: a third of the peak at night and at weekends, most of it by day, with noise."""
    local = local_slots(site.timezone, case.first_slot, case.end_slot - case.first_slot)
    hour = local % DAY_SLOTS / HOUR_SLOTS
    at_work = np.interp(hour, [6, 9, 16, 19], [0, 1, 1, 0]) * ~is_weekend(local)
    noise = np.random.default_rng(0).uniform(0.85, 1, len(local))
    load_kw: Floats = peak_kw * (1 + 2 * at_work) / 3 * noise
    return load_kw


class Links:
    """Chargers that poll under their own id, and lose their link for a share of the time."""

    def __init__(self, lost_share: float, seed: int = 0) -> None:
        self._loss = min(lost_share / (1 - lost_share) / OUTAGE_SLOTS, 1)
        self._rng = np.random.default_rng(seed)
        self.down: set[str] = set()
        self._held: dict[str, Setpoint] = {}
        self.polls: dict[str, Poll] = {}
        """As the service records them."""

    def move_on(self, sessions: set[str]) -> None:
        """To the next slot, in which these of the last slot's sessions are still open."""
        self._held = {name: p for name, p in self._held.items() if p.session_id in sessions}
        self.polls = {name: self.polls[name] for name in self._held}
        self.down = {
            name
            for name, chance in zip(self._held, self._rng.random(len(self._held)), strict=True)
            if (chance > 1 / OUTAGE_SLOTS if name in self.down else chance < self._loss)
        }

    def report(self, arrival: Arrival, valid_until_s: float) -> None:
        """A charger is in touch when a car comes, and has been polling with none."""
        self.polls[arrival.charger_id] = Poll(0, 0, valid_until_s)

    def fetch(self, setpoints: Iterable[Setpoint], valid_until_s: float) -> None:
        """`valid_until_s` is the decision's; a setpoint may outlast it."""
        for point in setpoints:
            if point.charger_id not in self.down:
                self._held[point.charger_id] = point
                self.polls[point.charger_id] = Poll(
                    point.power_kw, point.fallback_kw, valid_until_s
                )

    def applied_kw(self, slot: int) -> dict[str, float]:
        """By session: the slot's mean of the setpoint until it expires, then the fallback."""
        applied = {}
        for point in self._held.values():
            valid = min(max(point.valid_until_s / SLOT_S - slot, 0), 1)
            applied[point.session_id] = valid * point.power_kw + (1 - valid) * point.fallback_kw
        return applied
