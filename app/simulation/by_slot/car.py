"""A simulated car, which may draw less than its charger offers."""

from typing import Self

import numpy as np
from msgspec import Struct

from app.model.charging.past_sessions import Stay
from app.model.site.wiring import Charger

TAPER_SHARE, TAPER_FLOOR = 0.2, 0.25
"""Over this last share of its energy, a car's power falls linearly to this share of full."""


class Quirks(Struct, frozen=True):
    """How a car differs from an ideal one. By default it draws exactly what it is offered."""

    phases: int = 3
    offset_a: float = 0
    """How far it stays under the current offered."""
    voltage_share: float = 1
    """The voltage at the car, against the one declared."""
    lag_s: float = 0
    tapers: bool = False
    timer_s: float = 0
    """It draws nothing for this long after it arrives."""

    @classmethod
    def random(cls, rng: np.random.Generator) -> Self:
        return cls(
            phases=int(rng.choice([1, 1, 2, 3])),
            offset_a=float(rng.choice([0, 0.5, 1.5])),
            voltage_share=float(rng.choice([1, 0.95, 0.87])),
            lag_s=float(rng.choice([0, 5, 25])),
            tapers=bool(rng.random() < 0.3),
            timer_s=float(rng.choice([0, 0, 0, 1800])),
        )


class Car:
    def __init__(self, stay: Stay, charger: Charger | None, quirks: Quirks) -> None:
        self.stay, self.charger, self.quirks = stay, charger, quirks
        self.energy_kwh = 0.0
        self.refill_kwh = 0.0
        """What it needs back for the energy that it has lent."""
        self.offer_kw = 0.0
        """What its charger offers, counted as if every phase took it."""
        self._phases_used = min(quirks.phases, charger.phase_count) if charger else 1
        if charger and not charger.neutral and self._phases_used < charger.phase_count:
            self._phases_used = 2  # a one-phase car is connected between two of the three lines

    def power_kw(self, now_s: float, offer_kw: float | None = None) -> float:
        """Return the steady power at the present offer, or at `offer_kw` if that is given."""
        stay, quirks, charger = self.stay, self.quirks, self.charger
        left_kwh = stay.energy_kwh + self.refill_kwh - self.energy_kwh
        if left_kwh <= 1e-9 or now_s < stay.arrival_s + quirks.timer_s:
            return 0
        power_kw = self.offer_kw if offer_kw is None else offer_kw
        if charger:
            power_kw = (
                max(power_kw - quirks.offset_a * charger.kw_per_a, 0)
                * self._phases_used
                / charger.phase_count
            )
        max_kw = stay.max_power_kw
        if quirks.tapers:
            max_kw *= min(max(left_kwh / (TAPER_SHARE * stay.energy_kwh), TAPER_FLOOR), 1)
        return min(power_kw * quirks.voltage_share, max_kw)

    def phase_currents_a(self, now_s: float) -> tuple[float, ...]:
        """Return the current on each of the charger's phases; one value if it is line to line."""
        if self.charger is None:
            return ()
        phase_count = self.charger.phase_count
        amps = self.power_kw(now_s) / self.quirks.voltage_share / self.charger.kw_per_a
        return tuple(
            amps * phase_count / self._phases_used * (phase < self._phases_used)
            for phase in range(phase_count)
        )

    def charge(self, offer_kw: float, start_s: float, seconds: float) -> float:
        """Charge at an offer for a while. Return the mean power."""
        before_kw = self.power_kw(start_s) if self.quirks.lag_s else 0
        self.offer_kw = offer_kw
        late = min(self.quirks.lag_s / seconds, 1)
        power_kw = late * before_kw + (1 - late) * self.power_kw(start_s)
        hours = seconds / 3600
        left_kwh = self.stay.energy_kwh + self.refill_kwh - self.energy_kwh
        power_kw = min(power_kw, max(left_kwh, 0) / hours)
        self.energy_kwh += power_kw * hours
        return power_kw

    def discharge(self, asked_kw: float, seconds: float, refill_per_kwh: float) -> float:
        """Discharge for a while. Return the mean power."""
        self.offer_kw, power_kw = 0.0, min(asked_kw, self.stay.max_discharge_kw)
        self.refill_kwh += power_kw * seconds / 3600 * refill_per_kwh
        return power_kw
