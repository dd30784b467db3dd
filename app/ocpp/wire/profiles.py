"""Charging profiles, as all versions have them."""

import math
from typing import Literal, NamedTuple

from app.model.events import ConnectorRating
from app.model.ocpp.stations import Quirks
from app.model.slots import iso
from app.ocpp.wire.frames import Payload

BACKDATED_S = 16 * 3600
"""A schedule must have begun by the charger's clock, which may be slow without our knowing."""
Unit = Literal["A", "W"]


class Form(NamedTuple):
    """The variant of charging profile that a station accepts."""

    unit: Unit = "A"
    kind: Literal["Absolute", "Relative"] = "Absolute"
    single_period: bool = False
    is_dc: bool = False
    skew_s: float = 0
    """What is added to each time, for a clock that is wrong."""
    suspected_s: float = 0
    """The same for a clock that may be slow. It moves only a step down, which is safe if early."""
    ends_offline: bool = False
    """The profile also ends by how long the station is offline, whatever its clock says."""


def forms(quirks: Quirks, allowed_units: tuple[Unit, ...]) -> list[Form]:
    """Return the forms to try, the likeliest first."""
    units: tuple[Unit, ...] = ("W",) if quirks.dc else allowed_units or ("A", "W")
    units = (quirks.unit,) if quirks.unit else units
    first = Form(units[0], quirks.kind or "Absolute", bool(quirks.single_period), bool(quirks.dc))
    others = [
        first._replace(unit=units[1]) if len(units) > 1 else None,
        first._replace(unit="W", is_dc=True) if "W" in units and quirks.dc is None else None,
        None if quirks.kind else first._replace(kind="Relative"),
        None if quirks.single_period is not None else first._replace(single_period=True),
    ]
    return [first, *filter(None, others)]


class FormSearch:
    """Finds the form that a station accepts.

    A refusal may be temporary, so a later form is kept only after several acceptances.
    """

    CONFIRMATIONS = 3

    def __init__(self) -> None:
        self._index, self._last_accepted, self._acceptances = 0, 0, 0

    def current(self, forms: list[Form]) -> Form:
        return forms[self._index % len(forms)]

    def accepted(self) -> None:
        self._acceptances = self._acceptances + 1 if self._index == self._last_accepted else 1
        self._last_accepted = self._index
        if self._index == 0:
            self._acceptances = self.CONFIRMATIONS
        if self._acceptances < self.CONFIRMATIONS:
            self._index = 0

    def refused(self, forms: list[Form]) -> bool:
        """Move on to the next form. False if there is none to try now."""
        if self._acceptances >= self.CONFIRMATIONS:
            return False
        self._index = (self._index + 1) % len(forms)
        return self._index > 0


class Steps(NamedTuple):
    """One limit until some time, and another for ever after. Both are in a profile's unit.

    A negative first one is a discharge.
    """

    first: float
    then: float
    until_s: float
    """An instant; or, in the profile for the next car, the seconds from its start."""

    def covers(self, wanted: "Steps") -> bool:
        """Return whether these steps make `wanted` needless. A raise may come later than wanted."""
        if (self.first, self.then) != (wanted.first, wanted.then):
            return False
        is_later_raise = 0 <= self.first < self.then and self.until_s > wanted.until_s
        return self.first == self.then or self.until_s == wanted.until_s or is_later_raise


def power_kw(limit: float, wiring: ConnectorRating, form: Form) -> float:
    return limit * wiring.kw_per_a if form.unit == "A" else limit / 1000


def limit(power_kw: float, wiring: ConnectorRating, form: Form) -> float:
    """Convert a power to the form's unit, rounded towards zero to 0.1 A or 10 W."""
    if power_kw < 0:
        return -limit(-power_kw, wiring, form) or 0.0
    if form.unit == "A":
        return math.floor(power_kw / wiring.kw_per_a * 10 + 1e-3) / 10
    return math.floor(power_kw * 100 + 1e-3) * 10.0


class Profile(NamedTuple):
    id: int
    connector: int
    purpose: str
    kind: str
    stack_level: int
    schedule: Payload
    ocpp_id: str | None = None
    offline_s: int | None = None
    """How long it stays valid while the station is offline."""


def for_next_car(
    connector: int, steps: Steps, form: Form, phases: int, stack_level: int
) -> Profile:
    """Build a connector's default profile."""
    schedule = _schedule(steps, form, phases)
    return Profile(2 * connector, connector, "TxDefaultProfile", "Relative", stack_level, schedule)


def for_car(
    connector: int,
    steps: Steps,
    form: Form,
    phases: int,
    stack_level: int,
    ocpp_id: str | None,
    start_s: float,
) -> Profile:
    """Build the profile for a car. Without `ocpp_id` it replaces the default profile.

    `start_s` is the transaction's start for a relative profile, and else the present time.
    """
    start_s = math.floor(start_s) - BACKDATED_S * (form.kind == "Absolute")
    schedule = _schedule(steps._replace(until_s=steps.until_s - start_s), form, phases)
    if form.kind == "Absolute":
        shift_s = form.skew_s + form.suspected_s * (steps.first > steps.then)
        schedule["startSchedule"] = iso(start_s + shift_s)
    if form.single_period and steps.first != steps.then:
        schedule["duration"] = int(steps.until_s - start_s)
    if ocpp_id is None:
        return Profile(
            2 * connector, connector, "TxDefaultProfile", form.kind, stack_level, schedule
        )
    return Profile(
        2 * connector + 1, connector, "TxProfile", form.kind, stack_level, schedule, ocpp_id
    )


def _schedule(steps: Steps, form: Form, phases: int) -> Payload:
    periods = [(0, steps.first)]
    if steps.then != steps.first and not form.single_period:
        periods.append((max(int(steps.until_s), 1), steps.then))
    of_phases = {} if form.is_dc else {"numberPhases": phases}
    return {
        "chargingRateUnit": form.unit,
        "chargingSchedulePeriod": [
            {"startPeriod": start_s, **_power(value), **of_phases} for start_s, value in periods
        ],
    }


def _power(value: float) -> Payload:
    """Return a period's limit, or for a discharge its setpoint, which allows no limit beside it."""
    return (
        {"operationMode": "CentralSetpoint", "setpoint": value} if value < 0 else {"limit": value}
    )
