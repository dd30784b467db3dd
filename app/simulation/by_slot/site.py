"""A site simulated slot by slot: it reports events to the controller, and follows setpoints."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from app.model.arrays import Floats
from app.model.charging.past_sessions import Stay
from app.model.charging.requests import ArrivalRequest
from app.model.events import BatteryReading, BuildingReading, CarReading, Departure
from app.model.site.settings import Site
from app.model.site.wiring import PHASES
from app.model.slots import SLOT_S, slot_of
from app.simulation.by_slot.battery import Battery
from app.simulation.by_slot.car import Car, Quirks
from app.simulation.by_slot.currents import TrueLoad, phase_volts, true_loads
from app.simulation.by_slot.meter import Meter
from app.simulation.by_slot.realism import PollingChargers, onset_chance
from app.simulation.case import Case

Report = ArrivalRequest | Departure | CarReading | BuildingReading | BatteryReading
ZERO_KW = 1e-7
STUCK_SLOTS = 6
"""The mean time for which a charger ignores its setpoints."""
READS_AMPS_SHARE = 0.5
"""In a case with faults, the share of meters that report currents."""


class SimulatedSite:
    """The true state of a case's cars, batteries and building.

    For each slot call `events`, and then `charge_cars` and `run_batteries` with the setpoints.
    """

    def __init__(self, case: Case, site: Site | None = None) -> None:
        self.case, self._site = case, site or Site()
        self.drawn_kw: list[Floats] = [
            np.zeros(slot_of(stay.departure_s) - slot_of(stay.arrival_s)) for stay in case.stays
        ]
        """The schedule: for each stay, its power in each of its slots."""
        self.cars: dict[int, Car] = {}
        """The cars that are present, by their index in the case's stays."""
        self.batteries = [Battery(settings) for settings in self._site.batteries]
        self.batteries_kw = np.zeros((len(self.batteries), case.end_slot - case.first_slot))
        self.stuck: set[int] = set()
        self.polling = (
            PollingChargers(case.lost_polls, case.faults.seed) if case.lost_polls else None
        )
        self.meters: dict[int, Meter] = {}
        self._chargers = {charger.id: charger for charger in self._site.chargers}
        self._rng = np.random.default_rng(case.faults.seed)
        self._arriving, self._leaving = defaultdict(list), defaultdict(list)
        for car, stay in enumerate(case.stays):
            self._arriving[slot_of(stay.arrival_s)].append(car)
            self._leaving[slot_of(stay.departure_s)].append(car)
        # Where cars draw their setpoints, a meter would add nothing.
        is_stated = case.is_blind or any(stay.stated_energy_kwh is not None for stay in case.stays)
        self._is_metered = is_stated or case.taper or case.lost_polls > 0 or bool(case.faults)

    def batteries_by_id_kw(self) -> dict[str, Floats]:
        return {b.settings.id: kw for b, kw in zip(self.batteries, self.batteries_kw, strict=True)}

    def is_idle(self, slot: int) -> bool:
        has_batteries = bool(self.batteries) and slot >= self.case.first_slot
        has_readings = self.case.building_kw is not None or has_batteries
        return not (self.cars or slot in self._arriving or has_readings)

    def events(self, slot: int) -> tuple[Report, ...]:
        """Start a slot, and return its events: readings, then departures, then arrivals."""
        stays = self.case.stays
        events = list[Report](battery.reading(slot * SLOT_S) for battery in self.batteries)
        if self.case.building_kw is not None and slot < self.case.end_slot:
            index, solar = slot - self.case.first_slot, self.case.solar_kw
            solar_kw = None if solar is None else float(solar[index])
            events.append(BuildingReading(slot * SLOT_S, None, self._building_kw(slot), solar_kw))
        for meter in self.meters.values():
            events += meter.readings(slot * SLOT_S)
        for car in self._leaving.get(slot, ()):
            del self.cars[car]
            self.meters.pop(car, None)
            events.append(Departure(stays[car].session_id))
        for car in self._arriving.get(slot, ()):
            self._plug_in(car)
            events.append(_arrival_request(stays[car], self.case.is_blind))
        return tuple(events)

    def _plug_in(self, index: int) -> None:
        stay, faults = self.case.stays[index], self.case.faults
        quirks = Quirks(tapers=self.case.taper)
        if faults.odd_cars and self._rng.random() < faults.odd_cars:
            quirks = Quirks.random(self._rng)
        self.cars[index] = car = Car(stay, self._chargers.get(stay.charger_id), quirks)
        if self._is_metered:
            self.meters[index] = meter = Meter(car, faults.bad_readings, self._rng)
            meter.reads_power = bool(faults)
            meter.reads_amps = bool(faults) and self._rng.random() < READS_AMPS_SHARE

    def charge_cars(self, slot: int, setpoints_kw: Mapping[str, float]) -> None:
        """Charge each car at its setpoint, by session id. A stuck charger keeps its last one."""
        if share := self.case.faults.stuck_chargers:
            sticks = onset_chance(share, STUCK_SLOTS)
            self.stuck = {
                index
                for index in self.cars
                if self._rng.random() < (1 - 1 / STUCK_SLOTS if index in self.stuck else sticks)
            }
        for index, car in self.cars.items():
            offer_kw = (
                car.offer_kw if index in self.stuck else setpoints_kw.get(car.stay.session_id, 0)
            )
            if offer_kw < 0:
                power_kw = -car.discharge(-offer_kw, SLOT_S, self._site.refill_per_kwh_lent)
            elif offer_kw or car.offer_kw:
                power_kw = car.charge(offer_kw, slot * SLOT_S, SLOT_S)
            else:
                continue
            self.drawn_kw[index][slot - slot_of(car.stay.arrival_s)] = power_kw

    def run_batteries(self, slot: int, setpoints_kw: Mapping[str, float]) -> None:
        """Run each battery at its setpoint, by id. One without a setpoint does self-consumption."""
        index = slot - self.case.first_slot
        if not 0 <= index < self.batteries_kw.shape[1]:
            return
        cars_kw = (self.drawn_kw[n][slot - slot_of(c.stay.arrival_s)] for n, c in self.cars.items())
        import_kw = self.case.other_kw[index] + sum(cars_kw)
        for battery, power_kw in zip(self.batteries, self.batteries_kw, strict=True):
            power_kw[index] = battery.hold(
                setpoints_kw.get(battery.settings.id, -import_kw), SLOT_S
            )
            import_kw += power_kw[index]

    def loads(self, slot: int) -> list[TrueLoad]:
        """Return the true loads as `slot` ends.

        The building's load is spread evenly over the phases of the first main circuit.
        """
        site, building_a = self._site, {}
        building_kw = self._building_kw(slot) + sum(each.power_kw for each in self.batteries)
        main = next((c.id for c in site.circuits if c.parent is None and not c.chargers_only), None)
        if main and (volts := phase_volts(site, main)):
            has = np.isin(PHASES, site.phases_of(main))
            building_a, building_kw = {main: has * 1000 * building_kw / volts / has.sum()}, 0
        whole, *circuits = true_loads(site, self.cars.values(), (slot + 1) * SLOT_S - 1, building_a)
        return [whole._replace(load=whole.load + building_kw), *circuits]

    def _building_kw(self, slot: int) -> float:
        load_kw = self.case.building_kw
        return 0 if load_kw is None else float(load_kw[slot - self.case.first_slot])


def _arrival_request(stay: Stay, is_blind: bool) -> ArrivalRequest:
    stated_kwh = stay.energy_kwh if stay.stated_energy_kwh is None else stay.stated_energy_kwh
    return ArrivalRequest(
        session_id=stay.session_id,
        charger_id=stay.charger_id,
        driver_id=stay.driver_id,
        departure_s=None if is_blind else stay.stated_departure_s or stay.departure_s,
        energy_kwh=None if is_blind else stated_kwh,
        max_power_kw=stay.max_power_kw,
        max_discharge_kw=stay.max_discharge_kw,
        lend_kwh=stay.lend_kwh or None,
    )


def schedule_rows(
    case: Case, drawn_kw: list[Floats], batteries_kw: Mapping[str, Floats]
) -> Iterator[tuple[int, str, float]]:
    """Return (slot, session or battery id, power) in order of slot, without the zeros."""
    names = [*(stay.session_id for stay in case.stays), *batteries_kw]
    starts = [*(slot_of(s.arrival_s) for s in case.stays), *[case.first_slot] * len(batteries_kw)]
    cells = sorted(
        (starts[row] + int(offset), row, float(power_kw[offset]))
        for row, power_kw in enumerate([*drawn_kw, *batteries_kw.values()])
        for offset in np.flatnonzero(np.abs(power_kw) > ZERO_KW)
    )
    return ((slot, names[row], power_kw) for slot, row, power_kw in cells)
