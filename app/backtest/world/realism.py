"""What real hardware adds to a backtest. Each part is off by default."""

from collections.abc import Iterable

import numpy as np

from app.backtest.case import Case
from app.forecast.calendar import is_weekend, local_slots
from app.model.arrays import Floats
from app.model.events import Poll
from app.model.results import Setpoint
from app.model.site import Charger, Site
from app.model.slots import DAY_SLOTS, HOUR_SLOTS, SLOT_S

TAPER_SHARE, TAPER_FLOOR = 0.2, 0.25
"""Over this last share of its energy a car's power falls in step, down to this share of full."""
OUTAGE_SLOTS = 6
"""The mean length of a lost link."""


def tapered_kw(max_kw: float, energy_kwh: float, left_kwh: float) -> float:
    return max_kw * min(max(left_kwh / (TAPER_SHARE * energy_kwh or 1), TAPER_FLOOR), 1)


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

    def __init__(self, lost_share: float) -> None:
        self._loss = min(lost_share / (1 - lost_share) / OUTAGE_SLOTS, 1)
        self._rng = np.random.default_rng(0)
        self._down: set[str] = set()
        self._held: dict[str, tuple[str, Poll]] = {}

    def move_on(self, sessions: set[str]) -> None:
        """To the next slot. A charger is in touch when a car comes, as it reported the arrival."""
        self._held = {name: held for name, held in self._held.items() if held[0] in sessions}
        self._down = {
            name
            for name, chance in zip(self._held, self._rng.random(len(self._held)), strict=True)
            if (chance > 1 / OUTAGE_SLOTS if name in self._down else chance < self._loss)
        }

    def fetch(self, setpoints: Iterable[Setpoint]) -> None:
        for point in setpoints:
            if point.charger_id not in self._down:
                poll = Poll(point.power_kw, point.fallback_kw, point.valid_until_s)
                self._held[point.charger_id] = point.session_id, poll

    @property
    def polls(self) -> dict[str, Poll]:
        return {name: poll for name, (_, poll) in self._held.items()}

    def applied_kw(self, slot: int) -> dict[str, float]:
        """By session: the slot's mean of the setpoint until it expires, then the fallback."""
        applied = {}
        for session_id, poll in self._held.values():
            valid = min(max(poll.valid_until_s / SLOT_S - slot, 0), 1)
            applied[session_id] = valid * poll.power_kw + (1 - valid) * poll.fallback_kw
        return applied
