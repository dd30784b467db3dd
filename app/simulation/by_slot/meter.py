"""A simulated charger's energy meter, which may report late, send one wrong value, or reset."""

import numpy as np
from msgspec import structs

from app.model.events import CarReading
from app.simulation.by_slot.car import Car

LIFETIME_KWH = 9917
"""What a meter sends when it reports its lifetime total in place of the session's."""


class Meter:
    def __init__(self, car: Car, fault_share: float, rng: np.random.Generator) -> None:
        self._car, self._fault_share, self._rng = car, fault_share, rng
        self._zero_kwh = 0.0
        """The car's energy at which the counter shows zero."""
        self.delayed: list[CarReading] = []
        self.reads_power = self.reads_amps = False

    def readings(self, at_s: float) -> list[CarReading]:
        """Return the readings that arrive now, oldest first."""
        arrived, self.delayed = self.delayed, []
        fault = self._next_fault()
        if fault == "reset":
            self._zero_kwh = self._car.energy_kwh
        reading = self._true_reading(at_s)
        if fault == "late":
            self.delayed = [reading]
            return arrived
        if fault in ("zero", "lifetime"):
            reading = structs.replace(reading, energy_kwh=0 if fault == "zero" else LIFETIME_KWH)
        return [*arrived, reading]

    def _next_fault(self) -> str | None:
        if not self._fault_share or self._rng.random() >= self._fault_share:
            return None
        return str(self._rng.choice(["late", "zero", "lifetime", "reset"]))

    def _true_reading(self, at_s: float) -> CarReading:
        car = self._car
        return CarReading(
            car.stay.session_id,
            at_s,
            energy_kwh=car.energy_kwh - self._zero_kwh,
            power_kw=car.power_kw(at_s) if self.reads_power else None,
            current_a=(car.phase_currents_a(at_s) or None) if self.reads_amps else None,
        )
