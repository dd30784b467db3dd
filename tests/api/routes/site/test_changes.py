"""The log of changes, what only a global admin may see or remove, and the switch of a restore."""

from dataclasses import replace

import pytest

from app.feeds.web import FetchError
from app.service.actions import alarms
from app.service.job_kinds import all_kinds
from app.service.running import jobs

SECRET = "s3cret-0123456789"
HOST = "127.0.0.1"


def connect_all(api, far):
    """Give the site one of each connection. Return the paths that remove them."""
    url = f"{far.url}/{SECRET}"
    battery = {"id": "b", "capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}
    api.configure(batteries=[battery])
    meter = {"kind": "http", "url": url, "paths": {"power": "w"}, "password": SECRET}
    meter_id = api.post("/meters", meter, status=201)["id"]
    feed_id = api.post("/feeds", {"kind": "url", "url": url, "token": SECRET}, status=201)["id"]
    back_end = {"upstream_url": f"ws://{HOST}:9/s?token={SECRET}", "upstream_password": SECRET}
    api.post("/stations", {"id": "s", "password": SECRET} | back_end, status=201)
    driver = {"kind": "http", "url": url, "secret": SECRET, "paths": {"soc": "s", "power": "p"}}
    driver["release"] = {"path": f"/release?key={SECRET}"}
    puts = {
        "/webhook": {"url": url},
        "/mqtt": {"host": HOST, "username": "u", "password": SECRET},
        "/dimming": {"kind": "http", "url": url, "path": "on", "password": SECRET},
        "/openadr": {"url": url, "client_id": "c", "client_secret": SECRET},
        "/battery-drivers/b": driver | {"command": {"path": f"/set?key={SECRET}&w={{power}}"}},
    }
    for path, body in puts.items():
        api.call("PUT", path, body)
    return [f"/meters/{meter_id}", f"/feeds/{feed_id}", "/stations/s", *puts]


def test_only_a_global_admin_sees_or_removes_an_address_and_no_secret_is_logged(api, far):
    paths = connect_all(api, far)
    key = api.post("/keys", {"role": "admin", "sites": ["default"]}, status=201)["key"]
    lists = "/meters /feeds /stations /stations/s /webhook /mqtt /dimming /openadr /battery-drivers"
    for path in lists.split():
        assert SECRET not in str(api.get(path, key=key)), path
    assert SECRET in api.get("/stations/s")["settings"]["upstream_url"]
    api.call("PUT", "/dimming", {"kind": "pushed"}, status=403, key=key)
    api.call("PUT", "/mqtt", {"host": HOST, "username": "u", "password": SECRET + "2"})
    [newest] = api.get("/changes", limit=1)["changes"]
    assert [newest[name] for name in ("subject", "setting", "old")] == [
        "mqtt",
        "secret",
        "(hidden)",
    ]
    for path in paths:
        api.call("DELETE", "/sites/default", status=403, key=key)
        api.call("DELETE", path, status=403, key=key)
        api.call("DELETE", path, status=204)
    logged = api.get("/changes")["changes"]
    assert sum(change["setting"] is None for change in logged) == 2 * len(paths)
    assert SECRET not in str(api.sql("SELECT * FROM changes"))
    api.call("DELETE", "/sites/default", status=204, key=key)


def test_the_log_has_the_key_and_the_old_value_of_what_took_effect(api):
    api.configure(circuits=[{"id": "main", "limit_a": 63, "voltage_v": 230}])
    made = api.post("/keys", {"role": "operator", "name": "night shift"}, status=201)
    patch = {"circuits": [{"id": "main", "limit_a": 80, "voltage_v": 230}], "limit_kw": 50}
    for body, status in ((patch, 200), (patch, 200), ({"limit_kw": -1}, 422)):
        api.call("PATCH", "/site", body, status=status, key=made["key"])
    page = api.get("/changes", limit=2)
    author = f"night shift ({made['id']})"
    assert {(c["author"], c["setting"], c["old"], c["new"]) for c in page["changes"]} == {
        (author, "limit_kw", None, 50),
        (author, "circuits.main.limit_a", 63, 80),
    }
    rest = api.get("/changes", before=page["next"])
    assert ([c["setting"] for c in rest["changes"]], rest["next"]) == (["circuits.main"], None)


def test_nothing_is_called_until_connections_are_switched_on(api, far):
    connect_all(api, far)
    api.sql("UPDATE installation SET connections_off = true RETURNING id")
    assert jobs.claim(api.service, all_kinds({})) is None
    assert "off since a restore" in api.post("/alarm-channels/webhook/test")["answer"]
    with pytest.raises(FetchError, match="off since a restore"):
        alarms.mail_server(replace(api.service, mail_server=("smtp://x", "a@example.com")))
    assert "connections_off" in str(api.get("/alarms")) and not far.asked
    assert api.post("/outside-connections") == {"on": True}
    assert jobs.claim(api.service, all_kinds({}))
    assert api.post("/alarm-channels/webhook/test")["arrived"]
    assert "connections_off" not in str(api.get("/alarms"))
