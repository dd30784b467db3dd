"""A station that keeps its billing back end."""

import json
import threading
from contextlib import suppress

import pytest
from websockets import InvalidStatus, WebSocketException
from websockets.sync.server import serve

from app.ocpp import relay
from tests.faults.rig import until

ACCEPTED = {"idTagInfo": {"status": "Accepted"}}
ANSWERS = {
    "BootNotification": {
        "status": "Accepted",
        "currentTime": "2030-01-01T00:00:00Z",
        "interval": 9,
    },
    "StartTransaction": ACCEPTED | {"transactionId": 4711},
}


class BackEnd:
    def __init__(self):
        self.frames, self.is_up, self.socket = [], True, None

    def refuse(self, socket, request):
        self.headers = request.headers
        return None if self.is_up else socket.respond(503, "")

    def handle(self, socket):
        self.socket = socket
        with suppress(WebSocketException):
            for text in socket:
                self.frames.append(text)
                if (frame := json.loads(text))[0] == 2:
                    socket.send(json.dumps([3, frame[1], ANSWERS.get(frame[2], {})]))

    def call(self, call_id, action, payload):
        self.socket.send(json.dumps([2, call_id, action, payload]))
        return json.loads(until(lambda: [f for f in self.frames if f'"{call_id}"' in f])[0])

    def count(self, action):
        return sum(action in frame for frame in self.frames)


@pytest.fixture
def back_end(monkeypatch):
    monkeypatch.setattr(relay, "RECONNECT_S", [0.05])
    end = BackEnd()
    options = {"subprotocols": ["ocpp1.6", "ocpp2.1"], "process_request": end.refuse}
    with serve(end.handle, "127.0.0.1", 0, **options) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        end.url = f"ws://127.0.0.1:{server.socket.getsockname()[1]}/ocpp/theirs"
        yield end


def test_frames_pass_unchanged_and_only_our_profiles_are_added(back_end, site):
    site.configure(limit_kw=6.9)
    charger = site.online(upstream_url=back_end.url, upstream_password="hidden")
    odd = '[2,  "x", "DataTransfer", {"vendorID": 1.50}]'
    assert charger.raw(odd) == [3, "x", {}] and odd in back_end.frames
    assert charger.start()["transactionId"] == 4711
    charger.gets(6.9)
    until(lambda: "'transactionId': 4711" in str(charger.sent()))
    charger.stop(5000)
    assert not site.cars() and [json.loads(frame)[0] for frame in back_end.frames] == [2] * 4
    assert {action for action, _ in charger.calls} == {"ClearChargingProfile", "SetChargingProfile"}
    assert back_end.headers["Authorization"] == "Basic dGhlaXJzOmhpZGRlbg=="
    assert "hidden" not in str(site.get("/stations"))


def test_the_back_end_commands_the_station_but_its_profiles_only_cap_ours(back_end, site):
    charger = site.online(upstream_url=back_end.url)
    charger.answers["RemoteStartTransaction"] = {"status": "Accepted"}
    schedule = {
        "chargingRateUnit": "A",
        "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 10}],
    }
    profile = {"chargingProfileId": 9, "chargingProfilePurpose": "TxDefaultProfile"}
    profile["chargingSchedule"] = schedule
    start = {"idTag": "x", "chargingProfile": profile}
    assert back_end.call("u1", "RemoteStartTransaction", start) == [3, "u1", {"status": "Accepted"}]
    assert charger.sent("RemoteStartTransaction") == [{"idTag": "x"}]
    charger.start()
    back_end.call("u2", "SetChargingProfile", {"connectorId": 1, "csChargingProfiles": profile})
    charger.gets(6.9)
    back_end.call("u3", "ClearChargingProfile", {})
    charger.gets(22.08)
    assert back_end.call("u4", "ChangeConfiguration", {"key": "AuthorizationKey"})[0] == 4


def test_a_2_1_station_is_relayed_and_its_back_end_cannot_discharge_it(back_end, site):
    charger = site.online(version="2.1", upstream_url=back_end.url)
    charger.socket.send(stream := '[6, "s", "NotifyPeriodicEventStream", {}]')
    until(lambda: stream in back_end.frames)
    period = {"startPeriod": 0, "operationMode": "CentralSetpoint", "setpoint": -5000}
    profile = {"id": 9, "chargingSchedule": [{"chargingSchedulePeriod": [period]}]}
    answer = back_end.call("u1", "SetChargingProfile", {"evseId": 1, "chargingProfile": profile})
    assert (back_end.socket.subprotocol, answer[2]) == ("ocpp2.1", {"status": "Rejected"})


def test_nothing_is_confirmed_for_a_back_end_that_is_down_and_the_car_is_still_steered(
    back_end, site
):
    site.configure(limit_kw=6.9)
    charger = site.online(upstream_url=back_end.url)
    back_end.is_up = False
    back_end.socket.close()
    until(lambda: charger.shown["upstream_trouble"])
    start = {"connectorId": 1, "idTag": "card", "meterStart": 5000, "timestamp": site.stamp()}
    charger.started_s[1] = site.seconds()
    charger.socket.send(json.dumps([2, "lost", "StartTransaction", start]))
    charger.gets(6.9)
    assert charger.replies.empty()
    back_end.is_up = True
    until(lambda: not charger.shown["upstream_trouble"])
    assert charger.start()["transactionId"] == 4711
    assert (back_end.count("StartTransaction"), len(site.cars("all"))) == (1, 1)


def test_a_station_may_be_turned_away_while_its_back_end_is_down(back_end, site):
    charger = site.online(upstream_url=back_end.url, when_upstream_is_down="close")
    back_end.is_up = False
    back_end.socket.close()
    assert charger.closed.wait(10)
    with pytest.raises(InvalidStatus, match="503"):
        charger.connect()


def test_only_a_global_admin_names_a_back_end(api):
    api.post("/stations", {"id": "s"}, status=201)
    upstream = {"upstream_url": "ws://127.0.0.1:9/s"}
    for scope in ({"role": "operator"}, {"role": "admin", "sites": ["default"]}):
        key = api.post("/keys", scope, status=201)["key"]
        api.post("/stations", {"id": "t"} | upstream, key=key, status=403)
        api.call("PATCH", "/stations/s", upstream, key=key, status=403)
    for url in ("http://127.0.0.1/s", "ws://user:word@127.0.0.1/s", "ws://127.0.0.1:port/s"):
        api.call("PATCH", "/stations/s", {"upstream_url": url}, status=422)
    assert api.call("PATCH", "/stations/s", upstream)["settings"].items() >= upstream.items()


def test_a_restored_copy_connects_to_no_back_end_until_it_may(back_end, site):
    site.sql("UPDATE installation SET connections_off = true RETURNING id")
    charger = site.add(upstream_url=back_end.url)
    charger.connect()
    until(lambda: "off since a restore" in str(charger.shown["upstream_trouble"]))
    assert back_end.socket is None
    site.post("/outside-connections")
    until(lambda: back_end.socket)
