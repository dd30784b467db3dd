"""The baseline for stations.py: the package `ocpp` as shipped, with handlers that do nothing."""

import socket
from contextlib import suppress

import uvicorn
from fastapi import FastAPI, WebSocket, WebSocketDisconnect
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call_result

app = FastAPI()


class Station(ChargePoint):
    @on("BootNotification")
    def boot(self, **_):
        return call_result.BootNotification("2026-01-01T00:00:00Z", 60, "Accepted")

    @on("StartTransaction")
    def begin(self, **_):
        return call_result.StartTransaction(1, {"status": "Accepted"})

    @on("MeterValues")
    def meter(self, **_):
        return call_result.MeterValues()


class Adapter:
    def __init__(self, websocket: WebSocket) -> None:
        self.recv, self.send = websocket.receive_text, websocket.send_text


@app.websocket("/ocpp/{site}/{name}")
async def serve(websocket: WebSocket, name: str) -> None:
    await websocket.accept()
    with suppress(WebSocketDisconnect):
        await Station(name, Adapter(websocket)).start()


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    options = {"ws": "websockets-sansio", "ws_per_message_deflate": False}
    uvicorn.Server(uvicorn.Config(app, log_level="error", **options)).run([listener])
