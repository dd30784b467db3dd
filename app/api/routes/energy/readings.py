"""Meter readings, of cars and of the building."""

from typing import Annotated, Any, Literal, Self

from fastapi import APIRouter, Response
from fastapi import Body as Json
from pydantic import Discriminator, Field, Tag, model_validator

from app.api.access import Operator, Reporter
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, Signed, example, seconds
from app.api.problems import BATCH, ONE
from app.model.drivers.drivers import Percent
from app.model.values import NUMBER, Amount, Name, Time
from app.service.actions.energy import meters, readings

router = APIRouter(tags=["Readings"], route_class=BoundedRoute)

MAX_READINGS = 20_000
_CAR_VALUES = ("energy_kwh", "lent_kwh", "power_kw", "current_a", "soc_percent", "status")
_CAR_FIELDS = ("session_id", "charger_id", "error", *_CAR_VALUES)
_BATTERY_FIELDS = ("time", "battery_id", "stored_kwh", "soc_percent", "power_kw", "every_s")
_BUILDING_FIELDS = ("load_kw", "solar_kw", "solar_id", "load_a", "circuit", "every_s")


def _check_battery(given: set[str]) -> None:
    for name in sorted(given.difference(_BATTERY_FIELDS)):
        raise ValueError(f"{name}: is not a battery's; send it as a reading of its own")
    if "battery_id" not in given:
        raise ValueError("battery_id: is needed with stored_kwh")
    if ("stored_kwh" in given) == ("soc_percent" in given):
        raise ValueError("stored_kwh: a battery's reading needs either this or soc_percent")


class Reading(Body):
    """A reading of a car (by `session_id` or `charger_id`), a battery, or else the building."""

    model_config = example(session_id="s-1042", energy_kwh=3.2, power_kw=10.8)

    time: Time | None = None
    """Now, if left out."""
    session_id: Name | None = None
    charger_id: Name | None = None
    """Selects the session that this charger had at `time`."""
    energy_kwh: Amount | None = None
    """Since the session began, or the meter's own count."""
    power_kw: Signed | None = None
    """Negative while a battery, or a car that has a `max_discharge_kw`, discharges."""
    lent_kwh: Amount | None = None
    """What such a car has given back. It counts as `energy_kwh` does."""
    current_a: Annotated[tuple[Amount, ...], Field(min_length=1, max_length=3)] | None = None
    """On each of the charger's `phases`, in the order in which they are declared."""
    soc_percent: Percent | None = None
    status: Literal["Charging", "SuspendedEV", "SuspendedEVSE", "Faulted"] | None = None
    """The charger's status. It holds until another is posted."""
    error: Name | None = None
    """The code that goes with `Faulted`."""

    battery_id: Name | None = None
    """One of the site's `batteries`. It takes `power_kw`, and `stored_kwh` or `soc_percent`."""
    stored_kwh: Amount | None = None

    circuit: Name | None = None
    """Where the building's meter is; null for the site's connection."""
    load_kw: Signed | None = None
    solar_kw: Amount | None = None
    """Beside a load: output that it is not already net of. Alone: a solar meter's reading."""
    solar_id: Name | None = None
    """Names a solar meter. Its `solar_kw` is added to the other solar meters'."""
    load_a: tuple[Signed, Signed, Signed] | None = None
    """On L1, L2 and L3."""
    includes_chargers: bool = False
    """The load is a grid meter's: it has the cars in it, and is negative while exporting."""
    every_s: Annotated[float, Field(ge=1, le=3600), NUMBER] | None = None
    """How often this meter is posted. It is then stale once three readings are missing."""

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        given = {name for name, value in self if value is not None and value is not False}
        if given & {"battery_id", "stored_kwh"}:
            _check_battery(given)
        elif given.intersection(_CAR_FIELDS):
            for name in given.intersection((*_BUILDING_FIELDS, "includes_chargers")):
                raise ValueError(f"{name}: is the building's; send it as a reading of its own")
            if not given & {"session_id", "charger_id"}:
                raise ValueError(
                    "session_id: a car's reading needs this or charger_id; "
                    "the building's takes load_kw"
                )
            if not given.intersection(_CAR_VALUES):
                raise ValueError("energy_kwh: a car's reading needs this, power_kw or current_a")
        elif self.solar_id and given - {"time", "every_s"} != {"solar_id", "solar_kw"}:
            raise ValueError("solar_id: goes with solar_kw, and with no load or circuit")
        elif not given & {"load_kw", "solar_kw", "load_a"}:
            raise ValueError("load_kw: the building's reading needs this, solar_kw or load_a")
        for name, loads in (("load_kw", [self.load_kw or 0]), ("load_a", self.load_a or [0])):
            if min(loads) < 0 and not self.includes_chargers:
                raise ValueError(f"{name}: may be negative only with includes_chargers")
        return self

    def posted(self, prefix: str) -> readings.Posted:
        return readings.Posted(prefix, seconds(self.time), **self.model_dump(exclude={"time"}))


class Readings(Body):
    model_config = example(
        readings=[{"charger_id": "bay-7", "energy_kwh": 3.2}, {"load_kw": 41, "solar_kw": 12}]
    )

    readings: list[Reading] = Field(max_length=MAX_READINGS, fail_fast=True)


class ReadingsAnswer(Answer):
    accepted: int
    ignored: int
    """Readings of a charger without a car, and those that change nothing in a closed session."""


def _shape(body: Any) -> str:
    return BATCH if isinstance(body, dict) and "readings" in body else ONE


OneOrMany = Annotated[
    Annotated[Reading, Tag(ONE)] | Annotated[Readings, Tag(BATCH)], Discriminator(_shape)
]


@router.delete("/readings", status_code=204, response_class=Response)
def forget_building_readings(access: Operator, circuit: Name | None = None) -> None:
    """Forget a posted meter and the building's load. The cars may then take the whole fuse."""
    meters.forget_posted_meter(access.service, access.site_id, circuit)


@router.post("/readings")
def post_readings(access: Reporter, body: Annotated[OneOrMany, Json()]) -> ReadingsAnswer:
    """Post one reading, or a batch that counts whole or not at all, and revise the setpoints.

    A batch is sorted by time. `time` may be up to 60 s ahead. A reading that is repeated, or older
    than the last, changes nothing. Each post with a car's reading is a decision, so send those of
    one moment together. A reading that names only the charger belongs to its last car for 5 minutes
    after that left.

    Post every reading of a building's meter: one that changes nothing stores nothing. An overload
    cuts the setpoints before the request returns, also while Postgres is down. `load_kw` is taken
    to be even across the phases, and `load_a` needs a limit in amps on its circuit or above.
    `solar_kw` counts until it is stale; posted alone beside a grid meter, it is taken to be in that
    meter's load.
    """
    if isinstance(body, Reading):
        posted = [body.posted("")]
    else:
        posted = [each.posted(f"readings.{i}.") for i, each in enumerate(body.readings)]
    accepted = readings.post(access.service, access.site_id, posted, access.key.charger_id)
    return ReadingsAnswer(accepted=accepted, ignored=len(posted) - accepted)
