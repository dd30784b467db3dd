import json

from app.service.running import ticker, webhooks


def tell(api, far):
    """One round, whether or not it is due. Returns what was sent, if anything."""
    api.sql("UPDATE webhooks SET due_s = 0 RETURNING site_id")
    far.asked.clear()
    webhooks.tell(api.service, webhooks.claim(api.service))
    assert webhooks.claim(api.service) is None
    return json.loads(far.asked[0].body) if far.asked else None


def named(alarms):
    return [(alarm["kind"], alarm["subject"]) for alarm in alarms]


def test_an_alarm_is_told_once_and_so_is_its_end(api, far):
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
    api.prices((0, 90, 50))
    far.reply = 500, {}, ""
    assert "Prices run out in 1 h 30 min" in tell(api, far)["text"]
    assert "500" in api.get("/webhook")["last_error"]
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
    offline = [("charger_offline", "gone"), ("charger_offline", "bay-a")]
    assert named(wall.get("/alarms")["alarms"]) == offline


def test_only_an_admin_of_every_site_may_set_it(api):
    key = api.post("/keys", {"role": "admin", "sites": ["default"]}, status=201)["key"]
    api.call("PUT", "/webhook", {"url": "http://127.0.0.1:9/"}, key=key, status=403)
    assert api.get("/webhook")["host"] is None
