"""Charging profiles, as both versions have them."""

import math
from typing import Literal, NamedTuple

from app.model.events import Bay
from app.model.slots import iso
from app.model.stations import Quirks
from app.ocpp.wire.frames import Payload

BACKDATED_S = 60
"""A schedule that starts now may not have started yet by the charger's clock."""


class Form(NamedTuple):
    """How a station takes its profiles."""

    unit: Literal["A", "W"] = "A"
    kind: Literal["Absolute", "Relative"] = "Absolute"
    single_period: bool = False


def forms(quirks: Quirks, allowed_unit: Literal["A", "W"] | None) -> list[Form]:
    """Those to try, the likeliest first."""
    unit = quirks.unit or allowed_unit or "A"
    first = Form(unit, quirks.kind or "Absolute", bool(quirks.single_period))
    others = [
        None if quirks.unit else first._replace(unit="W" if unit == "A" else "A"),
        None if quirks.kind else first._replace(kind="Relative"),
        None if quirks.single_period is not None else first._replace(single_period=True),
    ]
    return [first, *filter(None, others)]


class Steps(NamedTuple):
    """One limit until some time, and another for ever after. Both are in a profile's unit."""

    first: float
    then: float
    until_s: float
    """An instant; or, in the profile for the next car, the seconds from its start."""

    def covers(self, wanted: "Steps") -> bool:
        """Whether a charger that has these needs no others. A raise may come later than it must."""
        if (self.first, self.then) != (wanted.first, wanted.then):
            return False
        is_later_raise = self.first < self.then and self.until_s > wanted.until_s
        return self.first == self.then or self.until_s == wanted.until_s or is_later_raise


def limit(power_kw: float, wiring: Bay, form: Form) -> float:
    """Rounded down: to a tenth of an amp, or to ten watts."""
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


def for_next_car(
    connector: int, steps: Steps, form: Form, phases: int, stack_level: int
) -> Profile:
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
    """Without `ocpp_id` it takes the place of the default profile. `start_s` is the transaction's
    start for a relative profile, and else the present time."""
    start_s = math.floor(start_s) - BACKDATED_S * (form.kind == "Absolute")
    schedule = _schedule(steps._replace(until_s=steps.until_s - start_s), form, phases)
    if form.kind == "Absolute":
        schedule["startSchedule"] = iso(start_s)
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
    return {
        "chargingRateUnit": form.unit,
        "chargingSchedulePeriod": [
            {"startPeriod": start_s, "limit": value, "numberPhases": phases}
            for start_s, value in periods
        ],
    }
