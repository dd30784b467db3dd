"""Commands to stations."""

import asyncio
import time
from datetime import datetime
from typing import Annotated, Self

from fastapi import APIRouter, Request
from pydantic import Field, model_validator

from app.api.access import Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import PAGE, Answer, Body, Limit, example
from app.model.keys import ADMINS
from app.model.ocpp.commands import ANSWER_WITHIN_S, FOR_ADMINS, SEND_WITHIN_S, Command, CommandName
from app.model.ocpp.stations import MAX_CONNECTORS
from app.model.slots import to_datetime
from app.model.values import NUMBER, Name
from app.service.actions import keys
from app.service.actions.ocpp import commands
from app.service.errors import UnavailableError
from app.store.postgres.queries.ocpp.commands import CommandRow

router = APIRouter(tags=["Stations"], route_class=BoundedRoute)
CHECK_EVERY_S = 0.1
_FIELDS: dict[CommandName, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "restart": ((), ("hard",)),
    "stop": ((), ("connector",)),
    "start": ((), ("connector", "driver_id")),
    "unlock": ((), ("connector",)),
    "take_out_of_service": ((), ("connector",)),
    "put_in_service": ((), ("connector",)),
    "get_configuration": ((), ("key",)),
    "set_configuration": (("key", "value"), ()),
    "update_firmware": (("url",), ()),
    "get_diagnostics": (("url",), ()),
}
"""What each command needs, and what else it takes."""


class NewCommand(Body):
    model_config = example(command="restart")

    command: CommandName
    connector: Annotated[int, Field(ge=1, le=MAX_CONNECTORS), NUMBER] | None = None
    hard: bool = False
    driver_id: Name | None = None
    key: Annotated[str, Field(max_length=50, pattern=r"^[!-~]+$")] | None = None
    value: Annotated[str, Field(max_length=500, pattern=r"^[ -~]*$")] | None = None
    url: Annotated[str, Field(max_length=512, pattern=r"^(https?|ftps?|sftp)://[!-~]+$")] | None = (
        None
    )
    """The station itself connects to this URL."""

    @model_validator(mode="after")
    def _has_its_fields(self) -> Self:
        needed, optional = _FIELDS[self.command]
        given = self.model_dump(exclude_defaults=True, exclude={"command"}).keys()
        for name in set(needed) - given:
            raise ValueError(f"{name}: is needed for {self.command}")
        for name in given - {*needed, *optional}:
            raise ValueError(f"{name}: has no meaning for {self.command}")
        return self


class CommandAnswer(Answer):
    number: int
    command: CommandName
    connector: int | None
    key: str | None
    value: str | None
    url: str | None
    """Without its login and query."""
    sender: str
    """The name and id of the API key."""
    time: datetime
    status: str | None
    """The station's answer, such as `Accepted` or `Rejected`. Null if it did not answer."""
    values: dict[str, str]
    """The configuration that was read, or the `file` that will be uploaded."""


class CommandList(Answer):
    commands: list[CommandAnswer]


def _present(row: CommandRow) -> CommandAnswer:
    command = row.command
    return CommandAnswer(
        number=row.number,
        command=command.name,
        connector=command.connector,
        key=command.key,
        value=command.value,
        url=command.url,
        sender=row.sender,
        time=to_datetime(row.at_s),
        status=row.status,
        values=row.answer or {},
    )


@router.post("/stations/{station_id}/commands")
async def send_command(
    request: Request, access: Operator, station_id: Name, body: NewCommand
) -> CommandAnswer:
    """Send a command to a station, and return its answer.

    Configuration changes, firmware and diagnostics need an admin. A command that cannot be sent
    within 10 s is dropped.

    `restart` takes `hard`; `start` takes `connector` and `driver_id`; `stop` and `unlock` take
    `connector`. `take_out_of_service` and `put_in_service` take `connector`, or none for the whole
    station. `get_configuration` with no `key` reads all keys on 1.6, and the usual ones on 2.x.
    `set_configuration` takes `key` and `value`; `update_firmware` and `get_diagnostics` take `url`.

    An offline station gives a 409, and one that does not answer a 503.
    """
    if body.command in FOR_ADMINS:
        keys.require(access.key, ADMINS, access.site_id)
    command = Command(name=body.command, **body.model_dump(exclude={"command"}))
    place, sender = (access.service, access.site_id, station_id), access.key.signature
    number = await asyncio.to_thread(commands.submit, *place, command, sender)
    await request.state.central_system.fetch_commands()
    until_s = time.monotonic() + SEND_WITHIN_S + ANSWER_WITHIN_S + 1
    while time.monotonic() < until_s:
        await asyncio.sleep(CHECK_EVERY_S)
        [row] = await asyncio.to_thread(commands.latest, *place, 1, number=number)
        if row.status:
            return _present(row)
        if row.answer is not None:
            break
    raise UnavailableError("station_id", "the station did not answer in time")


@router.get("/stations/{station_id}/commands")
def list_commands(access: Viewer, station_id: Name, limit: Limit = PAGE) -> CommandList:
    """List the commands that were sent to a station and by whom, newest first."""
    rows = commands.latest(access.service, access.site_id, station_id, limit)
    return CommandList(commands=[_present(row).model_copy(update={"values": {}}) for row in rows])
