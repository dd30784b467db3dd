import re

from app.service.actions import keys


def new_key(api, role, **scope):
    scope |= {"charger_id": "bay-a"} if role == "charger" else {}
    return api.post("/keys", {"role": role, **scope}, status=201)


def test_a_key_reaches_only_its_sites(api):
    api.post("/sites", {"id": "other"}, status=201)
    key = new_key(api, "admin", sites=["other"])["key"]
    api.get("/status", key=key, site="other")
    assert [site["id"] for site in api.get("/sites", key=key)["sites"]] == ["other"]
    assert set(re.findall(r'site="(\w+)"', api.get("/metrics", key=key))) == {"other"}
    api.post("/clock/advance", key=key, status=403)
    api.post("/sites", {"id": "third"}, key=key, status=403)
    api.post("/keys", {"role": "viewer"}, key=key, status=403)
    api.post("/keys", {"role": "charger", "charger_id": "c"}, key=key, status=403)
    assert len(api.get("/keys", key=key)["keys"]) == 1
    api.call("DELETE", f"/keys/{api.get('/keys')['keys'][0]['id']}", key=key, status=404)


def test_a_charger_key_reaches_only_its_charger(api):
    key = new_key(api, "charger")["key"]
    api.arrive("b")
    api.post("/arrivals", api.car("a"), key=key, status=201)
    api.post("/arrivals", api.car("c"), key=key, status=403)
    assert list(api.powers(key=key)) == list(api.powers(key=key, charger_id="bay-a")) == ["a"]
    api.get("/setpoints", key=key, charger_id="bay-b", status=403)
    api.get("/sessions/b", key=key, status=404)
    api.post("/departures", {"session_id": "b"}, key=key, status=404)
    assert list(api.powers()) == ["b", "a"]


def test_a_key_is_stored_hashed_and_ends_when_revoked(api):
    made = new_key(api, "viewer")
    assert made["key"] not in str(api.sql("SELECT * FROM api_keys")) + str(api.get("/keys"))
    api.get("/setpoints", key=made["key"])
    api.call("DELETE", f"/keys/{made['id']}", status=204)
    api.get("/setpoints", key=made["key"], status=401)


def test_a_changed_environment_key_replaces_the_old_one(api, config):
    changed = config.model_copy(update={"admin_key": "new", "metrics_key": "scrape"})
    assert keys.bootstrap(api.service, changed, make_first=True) is None
    api.get("/site", status=401)
    api.get("/site", key="new")
    api.get("/metrics", key="scrape")
    api.get("/site", key="scrape", status=403)
