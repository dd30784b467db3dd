"""Simulated cars for backtests and replays: what they tell the controller, and what they draw."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from app.backtest.case import Case
from app.backtest.world.realism import tapered_kw
from app.model.arrays import Floats
from app.model.events import Arrival, BuildingReading, CarReading, Departure, Event
from app.model.slots import SLOT_H, SLOT_S, slot_of


class World:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.drawn_kw: list[Floats] = [
            np.zeros(slot_of(stay.departure_s) - slot_of(stay.arrival_s)) for stay in case.stays
        ]
        """The schedule: for each stay, its power in each of its slots."""
        self._energy_kwh = [0.0] * len(case.stays)
        self._present: dict[int, None] = {}
        self._arriving, self._leaving = defaultdict(list), defaultdict(list)
        for car, stay in enumerate(case.stays):
            self._arriving[slot_of(stay.arrival_s)].append(car)
            self._leaving[slot_of(stay.departure_s)].append(car)
        # Where cars draw their setpoints, a meter would add nothing.
        is_stated = any(stay.stated_energy_kwh is not None for stay in case.stays)
        self._is_metered = is_stated or case.taper or case.lost_polls > 0

    def is_idle(self, slot: int) -> bool:
        return not self._present and slot not in self._arriving and self.case.building_kw is None

    def events(self, slot: int) -> tuple[Event, ...]:
        """What happens as `slot` begins: readings, then departures, then arrivals."""
        stays, events = self.case.stays, list[Event]()
        if self.case.building_kw is not None and slot < self.case.end_slot:
            load_kw = float(self.case.building_kw[slot - self.case.first_slot])
            events.append(BuildingReading(slot * SLOT_S, load_kw=load_kw))
        if self._is_metered:
            events += [
                CarReading(stays[car].session_id, slot * SLOT_S, self._energy_kwh[car])
                for car in self._present
            ]
        for car in self._leaving.get(slot, ()):
            del self._present[car]
            events.append(Departure(stays[car].session_id))
        for car in self._arriving.get(slot, ()):
            self._present[car], stay = None, stays[car]
            said_kwh = stay.stated_energy_kwh
            events.append(
                Arrival(
                    stay.session_id,
                    stay.charger_id,
                    stay.stated_departure_s or stay.departure_s,
                    stay.energy_kwh if said_kwh is None else said_kwh,
                    stay.max_power_kw,
                )
            )
        return tuple(events)

    def draw(self, slot: int, setpoints_kw: Mapping[str, float]) -> None:
        """Each car takes its setpoint, by session id, until it is full."""
        for car in self._present:
            stay = self.case.stays[car]
            if setpoint_kw := setpoints_kw.get(stay.session_id):
                left_kwh = max(stay.energy_kwh - self._energy_kwh[car], 0)
                power_kw = min(setpoint_kw, stay.max_power_kw, left_kwh / SLOT_H)
                if self.case.taper:
                    power_kw = min(
                        power_kw, tapered_kw(stay.max_power_kw, stay.energy_kwh, left_kwh)
                    )
                self.drawn_kw[car][slot - slot_of(stay.arrival_s)] = power_kw
                self._energy_kwh[car] += power_kw * SLOT_H


def schedule_rows(case: Case, drawn_kw: list[Floats]) -> Iterator[tuple[int, str, float]]:
    """Slot, session id and power, by slot, without the zeros."""
    cells = sorted(
        (slot_of(stay.arrival_s) + int(offset), car, float(power_kw[offset]))
        for car, (stay, power_kw) in enumerate(zip(case.stays, drawn_kw, strict=True))
        for offset in np.flatnonzero(power_kw > 1e-7)
    )
    return ((slot, case.stays[car].session_id, power_kw) for slot, car, power_kw in cells)
