import json
import socket
from collections import namedtuple
from dataclasses import replace
from email import message_from_bytes

import pytest
from aiosmtpd.controller import Controller

from app.feeds import messages
from app.model.alarms import Alarm
from app.service.actions import alarms as alarm_channels
from app.service.alarms import of_site
from app.service.running import alarms, jobs, ticker


def tell(api, far):
    """One round, whether or not it is due. Returns what was sent, if anything."""
    api.sql("UPDATE jobs SET due_s = 0 RETURNING site_id")
    far.asked.clear()
    jobs.claim(api.service, alarms.KINDS).run()
    assert jobs.claim(api.service, alarms.KINDS) is None
    return json.loads(far.asked[0].body) if far.asked else None


def named(found):
    return [(alarm["kind"], alarm["subject"]) for alarm in found]


def test_an_alarm_is_sent_once_and_so_is_its_end(api, far):
    api.call("PUT", "/webhook", {"url": f"{far.url}/secret"})
    api.configure(limit_kw=12)
    api.arrive("a", leaves=60, charger_id="<!channel>")
    assert tell(api, far) is None
    api.read(load_kw=13)
    api.read(load_kw=13, time=api.at(0.01))
    sent = tell(api, far)
    assert named(sent["raised"]) == [("overload", "the site"), ("car_at_risk", "<!channel>")]
    assert "13.0 kW against a limit of 12" in sent["text"] and "<" not in sent["text"]
    assert sent["raised"] == api.get("/alarms")["alarms"]
    assert tell(api, far) is None
    api.configure(limit_kw=50)
    assert named(tell(api, far)["cleared"]) == named(sent["raised"])
    assert api.get("/webhook") == {"host": "127.0.0.1", "last_sent": api.at(0), "last_error": None}


def test_what_did_not_arrive_is_sent_again(api, far):
    api.call("PUT", "/webhook", {"url": far.url})
    feed = api.post("/feeds", {"kind": "url", "url": far.url}, status=201)
    assert api.get("/alarms")["alarms"] == [], "its first fetch is still to come"
    api.sql("UPDATE jobs SET error = 'no answer' RETURNING id")
    assert ("prices_running_out", None) in named(api.get("/alarms")["alarms"])
    api.sql("UPDATE jobs SET error = NULL RETURNING id")
    api.call("DELETE", f"/feeds/{feed['id']}", status=204)
    api.prices((0, 90, 50))
    far.reply = 500, {}, ""
    assert "Prices run out in 1 h 30 min" in tell(api, far)["text"]
    far.reply = 500, {}, "no such\nchannel"
    assert "500" in api.get("/webhook")["last_error"]
    assert api.post("/alarm-channels/webhook/test") == {
        "arrived": False,
        "answer": "the server answered 500 Internal Server Error: no such channel",
    }
    assert "500" in api.post("/webhook/test", status=409)["detail"]
    far.reply = ""
    assert named(tell(api, far)["raised"]) == [("prices_running_out", None)]
    api.configure(tariff={"periods": [{"price_per_mwh": 80}]})
    assert named(tell(api, far)["cleared"]) == [("prices_running_out", None)]


def test_a_charger_is_offline_after_two_minutes_but_not_while_it_is_being_installed(wall):
    for name in ("new", "gone"):
        wall.post("/stations", {"id": name}, status=201)
    wall.sql(
        f"UPDATE stations SET changed_s = {wall.service.now_s()} WHERE id = 'gone' RETURNING id"
    )
    wall.arrive("a")
    wall.poll("a")
    wall.minutes = 1
    assert wall.get("/alarms")["alarms"] == []
    wall.minutes = 15
    ticker.tick_due(wall.service)
    wall.minutes = 16
    offline = [("car_at_risk", "bay-a"), ("charger_offline", "gone"), ("charger_offline", "bay-a")]
    assert named(wall.get("/alarms")["alarms"]) == offline


def test_only_a_global_admin_may_set_it(api):
    key = api.post("/keys", {"role": "admin", "sites": ["default"]}, status=201)["key"]
    api.call("PUT", "/webhook", {"url": "http://127.0.0.1:9/"}, key=key, status=403)
    assert api.get("/webhook")["host"] is None


def test_an_alarm_that_flaps_is_one_line_of_history_and_floods_nobody(wall, far):
    wall.call("PUT", "/webhook", {"url": far.url})
    sent = []
    for wall.minutes in range(50):
        wall.configure(limit_kw=10, caution=wall.minutes)
        wall.read(load_kw=11 if wall.minutes % 2 == 0 and wall.minutes < 10 else 5)
        wall.read(load_kw=11 if wall.minutes % 2 == 0 and wall.minutes < 10 else 5)
        if message := tell(wall, far):
            sent.append((wall.minutes, "raised" if message["raised"] else "cleared"))
    assert [what for _, what in sent] == ["raised", "cleared"] * 2 and sent[-1][0] >= 39
    [past] = wall.get("/alarms/history")["alarms"]
    assert (past["kind"], past["cleared"], past["times"] >= 4) == ("overload", wall.at(9), True)


def test_prometheus_and_the_list_of_sites_have_the_same_alarms(api):
    api.arrive("a")
    api.read(session_id="a", status="Faulted", error="GroundFailure")
    api.advance()
    active = api.get("/alarms")["alarms"]
    assert named(active) == [("car_at_risk", "bay-a"), ("charger_faulted", "bay-a")]
    assert "GroundFailure" in active[1]["text"]
    assert api.get("/sites")["sites"][0]["alarms"] == {"car_at_risk": 1, "charger_faulted": 1}
    assert (api.metric("alarms", kind="charger_faulted"), sum(api.metric("alarms"))) == ([1], 2)


def test_a_dead_meter_a_failing_tick_and_a_full_disk_are_alarms(wall, monkeypatch, tmp_path):
    wall.read(load_kw=3)
    wall.minutes = 10
    ticker.tick_due(wall.service)
    wall.minutes = 16
    disk = namedtuple("Disk", "total free")(32e9, 1e9)
    monkeypatch.setattr("shutil.disk_usage", lambda _: disk)
    found = of_site(replace(wall.service, data_dir=tmp_path), "default").alarms
    assert [alarm.kind for alarm in found] == ["meter_silent", "tick_failing", "disk_nearly_full"]


def test_the_heartbeat_stops_when_plans_do(wall, far):
    wall.call("PUT", "/heartbeat", {"url": f"{far.url}/ping"})

    def beats():
        wall.sql("UPDATE jobs SET due_s = 0 RETURNING site_id")
        jobs.claim(wall.service, alarms.KINDS).run()
        return len(far.asked)

    assert (beats(), beats(), far.asked[0].path) == (1, 2, "/ping")
    wall.minutes = 6
    assert beats() == 2


@pytest.mark.parametrize(
    ("url", "fields"),
    [
        ("https://discord.com/api/webhooks/1/a", {"content", "allowed_mentions"}),
        ("https://chat.googleapis.com/v1/spaces/a/messages?key=b", {"text"}),
        ("https://hooks.slack.com/services/a", {"text", "mrkdwn"}),
        ("https://prod-1.westeurope.logic.azure.com/workflows/a", {"type", "attachments"}),
        ("https://not-discord.com/a", {"site", "time", "text", "raised", "cleared"}),
    ],
)
def test_each_chat_gets_the_body_that_it_requires(url, fields):
    raised = [Alarm("charger_offline", "x", "<users/all> @everyone " + "\N{AUTOMOBILE}" * 200)] * 30
    body = messages.body_of(messages.Message("depot", 0, raised), messages.format_for(url))
    assert set(body) == fields and "depot" in json.dumps(body)
    assert "<users" not in body.get("text", "")
    assert len(body.get("content", "").encode("utf-16-le")) <= 4000


def test_teams_gets_each_field_that_its_workflows_require():
    [attachment] = messages.body_of(messages.Message("depot", 0), "teams")["attachments"]
    assert attachment["contentUrl"] is None
    assert set(attachment["content"]) == {"$schema", "type", "version", "body"}


def test_discord_is_asked_to_confirm_that_it_saved_the_message(api, far):
    api.call("PUT", "/webhook", {"url": f"{far.url}/hook?thread_id=7", "format": "discord"})
    assert api.post("/alarm-channels/webhook/test")["arrived"]
    assert far.asked[0].query == {"thread_id": "7", "wait": "true"}


def test_ntfy_gets_plain_text(api, far):
    api.call("PUT", "/webhook", {"url": f"{far.url}/topic", "format": "ntfy"})
    assert api.post("/alarm-channels/webhook/test") == {"arrived": True, "answer": "200 OK"}
    assert far.asked[0].body == b"Driftcharge, site default:\nThis is a test."


def test_e_mail_reaches_a_mail_server_and_a_refusal_is_shown(api):
    letters = []

    class Inbox:
        async def handle_RCPT(self, _server, _session, envelope, address, _options):
            envelope.rcpt_tos.append(address)
            return "550 No such user" if address.startswith("gone") else "250 OK"

        async def handle_DATA(self, _server, _session, envelope):
            letters.append(message_from_bytes(envelope.content))
            return "250 OK"

    assert (
        "SMTP_URL"
        in api.call("PUT", "/alarm-email", {"to": ["a@example.com"]}, status=409)["detail"]
    )
    api.call("PUT", "/alarm-email", {"to": ["a@example.com\nBcc: b@example.com"]}, status=422)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = Controller(Inbox(), "127.0.0.1", port, server_hostname="localhost")
    service = replace(api.service, mail_server=(f"smtp://127.0.0.1:{port}", "site@example.com"))
    server.start()
    try:
        alarm_channels.put(service, "default", "email", "gone@example.com")
        refusal = alarm_channels.send_test(service, "default", "email")
        alarm_channels.put(service, "default", "email", "depot@example.com")
        api.prices((0, 90, 50))
        jobs.claim(service, alarms.KINDS).run()
    finally:
        server.stop()
    assert refusal == (False, "the mail server refused gone@example.com: 550 No such user")
    assert [(letter["To"], letter["Subject"]) for letter in letters] == [
        ("depot@example.com", "Driftcharge, site default: Prices run out in 1 h 30 min.")
    ]
