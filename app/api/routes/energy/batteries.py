"""Connections to batteries. Secrets, full URLs and HTTP requests are never returned."""

from datetime import datetime
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import APIRouter, Response
from msgspec.structs import asdict
from pydantic import Field

from app.api.access import Access, Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example, moment
from app.model.energy.batteries import (
    BatteryDriver,
    BatteryPaths,
    BatteryRegisters,
    DriverKind,
    Verdict,
)
from app.model.values import Name, Token
from app.service.actions.energy import batteries
from app.service.actions.keys import require_global_admin
from app.store.postgres.queries.energy.batteries import DriverRow

router = APIRouter(tags=["Batteries"], route_class=BoundedRoute)


class NewBatteryDriver(BatteryDriver, Body):
    model_config = example(kind="sunspec-124", host="battery.example")

    secret: Annotated[Token | None, Field(repr=False)] = None
    """A token or password, for HTTP. Write-only."""


class Signs(Body):
    model_config = example(invert_power=True)

    invert_power: bool = False
    invert_setpoint: bool = False
    """Either stays as it is if left out."""


class SignCheckAnswer(Answer):
    time: datetime
    verdict: Verdict
    text: str
    invert_power: bool | None
    invert_setpoint: bool | None
    """If a check found a sign wrong: the right settings. Until they are set, it is not used."""


class BatteryDriverAnswer(Answer):
    battery_id: str
    kind: DriverKind
    host: str | None
    port: int | None
    device_id: int
    rtu: bool
    registers: BatteryRegisters | None
    topic: str | None
    soc_topic: str | None
    paths: BatteryPaths | None
    auth: str
    ess_mode: int
    invert_power: bool
    invert_setpoint: bool
    every_s: float
    has_secret: bool
    last_reading: datetime | None
    last_error: str | None
    """Why it could not be read or commanded."""
    fault: str | None
    """What the device itself reported at the last reading."""
    has_timeout: bool | None
    """Whether the device drops a setpoint if the service dies. Null until it has been read."""
    sign_check: SignCheckAnswer | None


class BatteryDriverList(Answer):
    drivers: list[BatteryDriverAnswer]


def _answer(row: DriverRow) -> BatteryDriverAnswer:
    driver, check = row.driver, row.sign_check
    return BatteryDriverAnswer(
        **driver.model_dump(exclude={"host", "url", "command", "release"}),
        battery_id=row.id,
        host=driver.host or urlsplit(driver.url or "").hostname,
        has_secret=row.secret is not None,
        last_reading=moment(row.succeeded_s),
        last_error=row.error,
        fault=row.state.get("fault"),
        has_timeout=row.state.get("has_timeout"),
        sign_check=check
        and SignCheckAnswer.model_validate(asdict(check) | {"time": moment(check.at_s)}),
    )


def _one(access: Access, name: str) -> BatteryDriverAnswer:
    return _answer(batteries.one(access.service, access.site_id, name))


@router.get("/battery-drivers")
def list_battery_drivers(access: Viewer) -> BatteryDriverList:
    """List the connections to batteries, each with its last reading and error."""
    rows = batteries.of_site(access.service, access.site_id)
    return BatteryDriverList(drivers=[_answer(row) for row in rows])


@router.put("/battery-drivers/{battery_id:path}")
def put_battery_driver(
    access: Operator, battery_id: Name, body: NewBatteryDriver
) -> BatteryDriverAnswer:
    """Connect one of the site's `batteries`. Needs a global admin, since it names an address."""
    require_global_admin(access.key, "url" if body.url else "host")
    driver = BatteryDriver(**body.model_dump(exclude={"secret"}))
    batteries.put(access.service, access.site_id, battery_id, driver, body.secret)
    return _one(access, battery_id)


@router.patch("/battery-drivers/{battery_id:path}")
def set_battery_signs(access: Operator, battery_id: Name, body: Signs) -> BatteryDriverAnswer:
    """Invert the sign of a battery's reading or of its setpoint."""
    signs = body.model_dump(exclude_unset=True)
    batteries.set_signs(access.service, access.site_id, battery_id, signs)
    return _one(access, battery_id)


@router.delete("/battery-drivers/{battery_id:path}", status_code=204, response_class=Response)
def remove_battery_driver(access: Operator, battery_id: Name) -> None:
    """Disconnect a battery. Needs a global admin.

    The battery returns to its own control, and stays in the site's settings.
    """
    require_global_admin(access.key, "battery_id")
    batteries.remove(access.service, access.site_id, battery_id)


@router.post("/sign-checks/{battery_id:path}", status_code=202)
def start_sign_check(access: Operator, battery_id: Name) -> BatteryDriverAnswer:
    """Check a battery's signs, by changing its power slightly and watching the grid meter.

    The result appears as `sign_check`.
    """
    batteries.start_sign_check(access.service, access.site_id, battery_id)
    return _one(access, battery_id)
