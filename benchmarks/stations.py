"""Stations over real WebSockets: how many a process holds, and the CPU that a message takes,
against a server on the package `ocpp`.

python benchmarks/stations.py [fleet] [cpu]
"""

import asyncio
import base64
import hashlib
import itertools
import json
import re
import resource
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from support import workplaces
from support.rig import Rig, Server, fresh
from support.timing import row
from websockets import ConnectionClosed
from websockets.asyncio.client import connect

from app.model.ocpp.stations import Station
from app.model.site.settings import Site
from app.model.slots import iso
from app.service.actions.site import sites
from app.store.postgres.queries.ocpp import stations

CARS, PASSWORD = 50, "benchmark"


async def _until_closed(socket):
    with suppress(ConnectionClosed):
        async for text in socket:
            yield text


class Charger:
    """It accepts every call, and draws what its last profile allows."""

    def __init__(self, rig: Rig, port: int, site_id: str, name: str) -> None:
        self._rig, self._url, self._name = rig, f"ws://127.0.0.1:{port}/ocpp/{site_id}/{name}", name
        self._replies: asyncio.Queue = asyncio.Queue()
        self.limit_a, self._wh, self._read_s = 0.0, 0.0, rig.clock()

    async def start(self) -> None:
        login = base64.b64encode(f"{self._name}:{PASSWORD}".encode()).decode()
        options = {"proxy": None, "ping_interval": None, "open_timeout": 120}
        headers = {"Authorization": f"Basic {login}"}
        self._socket = await connect(self._url, additional_headers=headers, **options)
        self.reader = asyncio.create_task(self._read())
        await self._call("BootNotification", {"chargePointVendor": "a", "chargePointModel": "b"})
        said = {"connectorId": 1, "idTag": self._name, "meterStart": 0}
        answer = await self._call("StartTransaction", said | {"timestamp": iso(self._rig.clock())})
        self._id = answer["transactionId"]

    async def report(self) -> None:
        """Nine samples, as a three-phase charger sends."""
        now_s, watts = self._rig.clock(), 690 * self.limit_a
        self._wh, self._read_s = self._wh + watts * (now_s - self._read_s) / 3600, now_s
        values = [{"value": f"{self._wh:.0f}"}, {"value": "50", "measurand": "SoC"}]
        values.append({"value": f"{watts:.0f}", "measurand": "Power.Active.Import"})
        for phase, (name, value) in itertools.product(
            ("L1", "L2", "L3"), (("Current.Import", self.limit_a), ("Voltage", 230))
        ):
            values.append({"value": str(value), "measurand": name, "phase": phase})
        metered = [{"timestamp": iso(int(now_s)), "sampledValue": values}]
        await self._call(
            "MeterValues", {"connectorId": 1, "transactionId": self._id, "meterValue": metered}
        )

    async def _call(self, action: str, payload: dict) -> dict:
        await self._socket.send(json.dumps([2, "1", action, payload]))
        reply = await self._replies.get()
        if reply[0] != 3:
            sys.exit(f"{action}: {reply}")
        return reply[2]

    async def _read(self) -> None:
        async for text in _until_closed(self._socket):
            frame = json.loads(text)
            if frame[0] != 2:
                self._replies.put_nowait(frame)
                continue
            if frame[2] == "SetChargingProfile" and '"TxProfile"' in text:
                limit_a = float(re.search(r'"limit":([\d.]+)', text)[1])
                self.limit_a = limit_a
            await self._socket.send(json.dumps([3, frame[1], {"status": "Accepted"}]))


async def attach(rig: Rig, port: int, site_ids: list[str], limit_kw: float) -> list[Charger]:
    digest, settings = hashlib.sha256(PASSWORD.encode()).hexdigest(), Station().model_dump_json()
    chargers = []
    for site_id in site_ids:
        sites.create(rig.service, site_id, Site(limit_kw=limit_kw))
        with rig.service.db.begin() as conn:
            for number in range(CARS):
                stations.add(conn, stations.StationRow(site_id, f"s{number}", digest, settings))
        own = [Charger(rig, port, site_id, f"s{number}") for number in range(CARS)]
        await asyncio.gather(*(charger.start() for charger in own))
        chargers += own
    return chargers


def cpu_s(server: Server) -> float:
    fields = Path(f"/proc/{server.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100


async def fleet(rig: Rig, count: int = 40) -> None:
    with rig.serve("both") as server:
        empty_mb = server.peak_mb
        chargers = await attach(rig, server.port, [f"site-{n}" for n in range(count)], 400)
        rig.clock.set(rig.clock.next_slot_s - 20)
        boundary_s, began_s, used_s = rig.clock.next_slot_s, time.perf_counter(), cpu_s(server)

        async def report(charger: Charger, after_s: float) -> None:
            await asyncio.sleep(after_s)
            await charger.report()

        delays_s = np.random.default_rng(0).uniform(0, 60, len(chargers))
        await asyncio.gather(*map(report, chargers, delays_s))
        share = (cpu_s(server) - used_s) / (time.perf_counter() - began_s)
        last_s = rig.sql(
            "SELECT max(at_s) FROM decisions WHERE revision = 0 AND at_s >= :at", at=boundary_s
        )
        ticked = rig.sql("SELECT count(*) FROM sites WHERE slot * 300 >= :at", at=boundary_s)
        online = sum(not charger.reader.done() for charger in chargers)
        row(f"Memory with {online:,} stations online", server.peak_mb, "MB", "none", empty_mb)
        row(f"The last of {ticked} sites' ticks, after", last_s - boundary_s, "s", "late", 30)
        print(f"The process used {share:.0%} of a core.")


async def message_ms(rig: Rig, server: Server, site_id: str, each: int) -> float:
    chargers = await attach(rig, server.port, [site_id], 2000)
    await asyncio.sleep(1.5)
    used_s = cpu_s(server)
    for _ in range(each):
        await asyncio.gather(*(charger.report() for charger in chargers))
    return 1000 * (cpu_s(server) - used_s) / each / len(chargers)


async def cpu(rig: Rig) -> None:
    with rig.serve("api") as server:
        ours_ms = await message_ms(rig, server, "ours", 300)
    with rig.serve("api", str(Path(__file__).parent / "support/ocpp_server.py")) as server:
        theirs_ms = await message_ms(rig, server, "theirs", 30)
    row("CPU for a MeterValues, decisions included", ours_ms, "ms", "`ocpp`", theirs_ms)


def main(*names: str) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    for part in (fleet, cpu):
        if part.__name__ in names or not names:
            with fresh(workplaces.START_S) as rig:
                asyncio.run(part(rig))


if __name__ == "__main__":
    main(*sys.argv[1:])
