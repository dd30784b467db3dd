"""A real server on the manual clock, and chargers that a test scripts.

Every frame that the service sends is held to the schemas of the package `ocpp`.
"""

import base64
import itertools
import json
import queue
import threading
from contextlib import ExitStack, suppress
from decimal import Decimal

import httpx
import pytest
from ocpp.messages import MessageType, get_validator
from websockets import WebSocketException
from websockets.sync.client import connect

from app.api.server import running
from app.ocpp import batcher, caller, steering
from app.service.clock import ManualClock
from app.simulation.ocpp.profiles import Profiles
from tests.conftest import START_S, Api
from tests.faults.rig import until

VERSIONS = ["1.6", "2.0.1"]


def check_schema(kind, action, text, version):
    frame = json.loads(text, parse_float=Decimal)
    get_validator(kind, action, version, parse_float=Decimal).validate(frame[-1])
    if action == "SetChargingProfile" and kind == MessageType.Call:
        check_periods(frame[-1].get("chargingProfile") or frame[-1]["csChargingProfiles"], version)


def check_periods(profile, version):
    """The rules that no schema checks. A discharge is one transaction's, and ends by itself."""
    schedule = profile["chargingSchedule"]
    schedule = schedule if version == "1.6" else schedule[0]
    for period in (periods := schedule["chargingSchedulePeriod"]):
        powers = period.keys() - {"startPeriod", "numberPhases", "phaseToUse"}
        if powers == {"limit"}:
            assert period["limit"] >= 0
            continue
        assert (version, profile["chargingProfilePurpose"]) == ("2.1", "TxProfile")
        assert powers == {"operationMode", "setpoint"} and period["setpoint"] < 0
        assert period["operationMode"] == "CentralSetpoint"
        assert "limit" in periods[-1] or "duration" in schedule


class Charger:
    """It accepts every profile, and answers other calls with an error, unless `answers` differs."""

    def __init__(self, site, name, version):
        self.site, self.name, self.version = site, name, version
        self.answers, self.calls, self.faults = {}, [], []
        self.profiles, self.ids, self.started_s = Profiles(0.69), {}, {}
        self._numbers, self._starting = itertools.count(), 1

    def connect(self, url=None, password=None, protocols=(), user=None):
        login = f"{user or self.name}:{password or self.credentials['password']}".encode()
        self.socket = self.site.stack.enter_context(
            connect(
                url or self.credentials["url"],
                subprotocols=[f"ocpp{self.version}"] if protocols == () else protocols,
                additional_headers={"Authorization": f"Basic {base64.b64encode(login).decode()}"},
                proxy=None,
            )
        )
        self.replies, self.closed = queue.SimpleQueue(), threading.Event()
        threading.Thread(target=self._read, args=(self.socket, self.closed), daemon=True).start()
        return self

    def _read(self, socket, closed):
        with suppress(WebSocketException):
            for text in socket:
                frame = json.loads(text)
                if frame[0] == 2:
                    self._answer(socket, text, *frame[1:])
                    continue
                if frame[0] == 3 and "transactionId" in frame[2]:
                    self.ids[self._starting] = str(frame[2]["transactionId"])
                self.replies.put(text)
        closed.set()

    def _answer(self, socket, text, call_id, action, payload):
        try:
            check_schema(MessageType.Call, action, text, self.version)
        except Exception as error:
            self.faults.append(error)
        answer = self.answers.get(action, self.obey if action == "SetChargingProfile" else "error")
        answer = answer(payload) if callable(answer) else answer
        self.calls.append((action, payload))
        if answer != "hang":
            error = [4, call_id, "NotSupported", "", {}]
            socket.send(json.dumps(error if answer == "error" else [3, call_id, answer]))

    def obey(self, payload):
        return {"status": "Accepted" if self.profiles.set(payload, self.ids) else "Rejected"}

    def clear(self, payload):
        self.profiles.clear(
            payload.get("chargingProfileCriteria", payload)["chargingProfilePurpose"]
        )
        return {"status": "Accepted"}

    def raw(self, text):
        self.socket.send(text)
        return json.loads(self.replies.get(timeout=20))

    def call(self, action, payload):
        self.socket.send(json.dumps([2, f"c{next(self._numbers)}", action, payload]))
        text = self.replies.get(timeout=20)
        assert json.loads(text)[0] == 3, text
        check_schema(MessageType.CallResult, action, text, self.version)
        return json.loads(text)[2]

    def boot(self, vendor="Maker", model="One"):
        said = {"chargePointVendor": vendor, "chargePointModel": model}
        if self.version != "1.6":
            said = {"reason": "PowerUp", "chargingStation": {"vendorName": vendor, "model": model}}
        self.call("BootNotification", said)
        return self

    def status(self, status, connector=1, minutes=None):
        said = {"connectorId": connector, "status": status, "errorCode": "NoError"}
        if self.version != "1.6":
            said = {"evseId": connector, "connectorId": 1, "connectorStatus": status}
        self.call("StatusNotification", said | {"timestamp": self.site.stamp(minutes)})

    def event(self, kind, connector=1, minutes=None, values=(), info=None, **more):
        stamp = self.site.stamp(minutes)
        said = {"eventType": kind, "timestamp": stamp, "seqNo": 0, "triggerReason": "Trigger"}
        said["transactionInfo"] = {"transactionId": self.ids[connector]} | (info or {})
        metered = {"meterValue": [{"timestamp": stamp, "sampledValue": values}]} if values else {}
        return self.call("TransactionEvent", said | metered | more)

    def start(self, connector=1, wh=5000, tag="card", minutes=None, keeps_profiles=False):
        self._starting, self.started_s[connector] = connector, self.site.seconds(minutes)
        if not keeps_profiles:
            self.profiles.clear("TxProfile", connector)
        if self.version == "1.6":
            said = {"connectorId": connector, "idTag": tag, "meterStart": wh}
            return self.call("StartTransaction", said | {"timestamp": self.site.stamp(minutes)})
        self.ids[connector] = f"t-{connector}-{wh}"
        said = {"evse": {"id": connector}, "idToken": {"idToken": tag, "type": "ISO14443"}}
        return self.event("Started", connector, minutes, [{"value": wh}], **said)

    def sample(self, wh=None, watts=None, connector=1, minutes=None, values=()):
        values = [*values, *([{"value": wh}] if wh is not None else [])]
        values += (
            [{"value": watts, "measurand": "Power.Active.Import"}] if watts is not None else []
        )
        if self.version != "1.6":
            return self.event("Updated", connector, minutes, values)
        metered = [{"timestamp": self.site.stamp(minutes), "sampledValue": values}]
        said = {"connectorId": connector, "transactionId": int(self.ids.get(connector, 0))}
        return self.call("MeterValues", said | {"meterValue": metered})

    def stop(self, wh, connector=1, minutes=None):
        if self.version != "1.6":
            return self.event("Ended", connector, minutes, [{"value": wh}])
        said = {"transactionId": int(self.ids[connector]), "meterStop": wh}
        return self.call("StopTransaction", said | {"timestamp": self.site.stamp(minutes)})

    def limit_kw(self, connector=1, minutes=None):
        started_s = self.started_s[connector]
        return self.profiles.limit_kw(connector, started_s, self.site.seconds(minutes))

    def gets(self, power_kw, connector=1):
        until(lambda: abs(self.limit_kw(connector) - power_kw) < 0.08, 10)

    def sent(self, action="SetChargingProfile"):
        return [payload for name, payload in self.calls if name == action]

    @property
    def shown(self):
        return self.site.get(f"/stations/{self.name}")

    def settled(self):
        until(lambda: (own := self.shown["connectors"]) and all(c["in_step"] for c in own), 10)
        return self


class Site(Api):
    minutes, may_fail = 0, False

    def __init__(self, server, stack):
        client = stack.enter_context(httpx.Client(base_url=server.url, trust_env=False, timeout=30))
        super().__init__(server.service, client)
        self.stack, self.chargers = stack, []

    def seconds(self, minutes=None):
        return START_S + 60 * (self.minutes if minutes is None else minutes)

    def stamp(self, minutes=None):
        return self.at(self.minutes if minutes is None else minutes)

    def add(self, name="s", version="1.6", **settings):
        self.chargers.append(charger := Charger(self, name, version))
        charger.credentials = self.post("/stations", {"id": name} | settings, status=201)
        return charger

    def online(self, name="s", version="1.6", **settings):
        return self.add(name, version, **settings).connect().boot().settled()

    def tick(self, *in_touch, slots=1):
        for _ in range(slots):
            self.advance()
            self.minutes += 5
            for charger in in_touch:
                charger.settled()

    def cars(self, state="open"):
        return self.get("/sessions", state=state)["sessions"]

    def counts(self, energy_kwh):
        until(lambda: abs(self.cars()[0]["delivered_kwh"] - energy_kwh) < 1e-3, 10)


@pytest.fixture
def site(config, monkeypatch):
    monkeypatch.setattr(batcher, "MIN_GAP_S", 0.2)
    for module in (caller, steering):
        monkeypatch.setattr(module, "SETUP_ANSWER_S", 0.5)
    with running(config, ManualClock(START_S), role="api") as server, ExitStack() as stack:
        site = Site(server, stack)
        site.configure(shadows=[])
        yield site
        assert not [fault for charger in site.chargers for fault in charger.faults]
        assert site.may_fail or site.metric("failures_total", task="ocpp") == [0]
