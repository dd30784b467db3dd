"""The WebSocket on which stations connect."""

import base64
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial
from urllib.parse import unquote

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from app.api.access import address_of
from app.api.problems import problem
from app.ocpp.central_system import CentralSystem
from app.ocpp.connection import DIALECTS
from app.ocpp.relay import Relay
from app.ocpp.wire import frames
from app.ocpp.wire.caps import Caps
from app.service.actions.ocpp import stations
from app.service.connections.failures import Failures
from app.service.errors import UnknownKeyError
from app.service.running.loops import contained
from app.store.postgres.database import UNAVAILABLE
from app.store.postgres.queries.ocpp.stations import StationRow

router = APIRouter()
_ASK_FOR_PASSWORD = {"WWW-Authenticate": 'Basic realm="Driftcharge"'}


@router.websocket("/ocpp/{path:path}")
async def connect_station(socket: WebSocket) -> None:
    """Authenticate a station, agree on an OCPP version, and serve it until the socket closes."""
    central_system: CentralSystem = socket.state.central_system
    if (row := await _admitted(socket, central_system)) is None:
        return
    station, offered = row.station, socket.scope["subprotocols"]
    known = [name for name in DIALECTS if name in map(str.lower, offered)]
    protocol: str = station.protocol or (known[0] if known else "ocpp1.6")
    # A station that is pinned may speak one version under the other's name.
    agreed = next((name for name in offered if name.lower() == protocol), next(iter(known), None))
    if offered and not agreed:
        await socket.send_denial_response(problem(400, detail="Use ocpp1.6, ocpp2.0.1 or ocpp2.1."))
        return
    relay = None
    if station.upstream_url:
        caps = Caps(row.facts.get("caps"))
        relay = Relay(
            station.upstream_url, row.upstream_password, protocol, caps, central_system.service
        )
        if await relay.connect() and station.when_upstream_is_down == "close":
            await socket.send_denial_response(problem(503, detail="The back end is down."))
            return
    try:
        await socket.accept(agreed)
        with contained(central_system.service, "ocpp"), suppress(WebSocketDisconnect):
            await central_system.serve(
                row, protocol, _frames(socket), partial(_send, socket), relay
            )
    finally:
        if relay:
            await relay.close()
    with suppress(RuntimeError, WebSocketDisconnect):  # it may have closed already
        await socket.close()


async def _admitted(socket: WebSocket, central_system: CentralSystem) -> StationRow | None:
    """Return the station's row, or refuse the connection and return None."""
    failures: Failures = socket.state.key_check.failures
    address, credentials = address_of(socket), _credentials(socket)
    admit = partial(
        stations.admit, central_system.service, *_site_and_identity(socket), credentials, address
    )
    try:
        return await failures.look_up(address, admit)
    except UnknownKeyError as error:
        await failures.count(address)
        refusal = problem(401, [(error.where, error.cause)], headers=_ASK_FOR_PASSWORD)
    except UNAVAILABLE:
        refusal = problem(503, detail="The database is out of reach. Connect again.")
    await socket.send_denial_response(refusal)
    return None


def _site_and_identity(socket: WebSocket) -> tuple[str, str]:
    """Read the site from the path's first part and the station's identity from its last.

    Some chargers append their identity to the URL, and some add more before it.
    """
    path = socket.scope["raw_path"].decode("latin-1").partition("/ocpp/")[2]
    names = [unquote(name) for name in path.split("/") if name] or [""]
    site_id, identity = (frames.printable(name) for name in (names[0], names[-1]))
    return site_id, identity


def _credentials(socket: WebSocket) -> bytes | None:
    scheme, _, encoded = socket.headers.get("authorization", "").partition(" ")
    try:
        return base64.b64decode(encoded) if scheme.lower() == "basic" else None
    except ValueError:
        return None


async def _frames(socket: WebSocket) -> AsyncIterator[str]:
    while (message := await socket.receive())["type"] == "websocket.receive":
        yield message.get("text") or (message.get("bytes") or b"").decode(errors="replace")


async def _send(socket: WebSocket, frame: str) -> None:
    with suppress(RuntimeError, WebSocketDisconnect):  # it has closed, which ends `_frames` too
        await socket.send_text(frame)
