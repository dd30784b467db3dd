import time
from types import SimpleNamespace

import pytest

from app.service.actions import sign_ins
from app.service.clock import ManualClock
from tests.conftest import ADMIN_KEY, START_S


def sign_in(api, key=ADMIN_KEY, **headers):
    return api.client.post("/console/sign-in", headers={"Authorization": f"Bearer {key}"} | headers)


def token_of(answer):
    return {"X-Console-Token": answer.json()["token"]}


def test_the_cookie_is_guarded_and_holds_no_key(api):
    answer = sign_in(api)
    cookie = answer.headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=strict" in cookie and "Secure" not in cookie
    stored = str(api.sql("SELECT * FROM sign_ins"))
    assert ADMIN_KEY not in cookie + stored
    assert not any(
        secret in stored for secret in (answer.json()["token"], *answer.cookies.values())
    )
    for proxy in ({"X-Forwarded-Proto": "https"}, {"Origin": "https://testserver"}):
        assert "Secure" in sign_in(api, **proxy).headers["set-cookie"]


def test_only_a_persons_key_signs_in(api):
    charger = api.post("/keys", {"role": "charger", "charger_id": "a"}, status=201)["key"]
    assert [sign_in(api, key).status_code for key in ("wrong", charger)] == [401, 403]
    token = token_of(sign_in(api))
    assert api.client.post("/console/sign-in", headers=token).status_code == 401


def test_a_sign_in_holds_in_every_process_until_sign_out(api, open_api):
    token, other = token_of(sign_in(api)), open_api(ManualClock(START_S))
    other.client.cookies.update(api.client.cookies)
    assert other.client.patch("/site", json={"limit_kw": 5}, headers=token).status_code == 200
    assert api.client.delete("/console/sign-in", headers=token).status_code == 204
    assert not api.client.cookies
    assert other.client.get("/status").status_code == 401


def test_a_sign_in_expires_and_dies_with_its_key(api, monkeypatch):
    made = api.post("/keys", {"role": "viewer"}, status=201)
    sign_in(api, made["key"])
    assert api.client.get("/status").status_code == 200
    with monkeypatch.context() as patch:  # the service's clock alone: the browser keeps its cookie
        later_s = time.time() + sign_ins.LIFETIME_S + 1
        patch.setattr(sign_ins, "time", SimpleNamespace(time=lambda: later_s))
        assert api.client.get("/status").status_code == 401
    api.call("DELETE", f"/keys/{made['id']}", status=204)
    assert api.client.get("/status").status_code == 401


def test_a_cookie_has_only_its_keys_role_and_sites(api):
    api.post("/sites", {"id": "other"}, status=201)
    key = api.post("/keys", {"role": "viewer", "sites": ["other"]}, status=201)["key"]
    token = token_of(sign_in(api, key))
    assert api.client.get("/console/timeline?site=other").status_code == 200
    assert api.client.get("/console/timeline").status_code == 403
    assert api.client.patch("/site?site=other", json={}, headers=token).status_code == 403


def test_no_route_writes_on_the_cookie_alone(api):
    token = token_of(sign_in(api))
    forgeries = [{}, {"X-Console-Token": "guess"}, token | {"Sec-Fetch-Site": "same-site"}]
    for path, operations in api.get("/openapi.json")["paths"].items():
        for method in operations.keys() - {"get"}:
            for headers in forgeries:
                answer = api.client.request(method, path, json={}, headers=headers)
                assert answer.status_code == (404 if path.startswith("/drive/") else 403), (
                    method,
                    path,
                    headers,
                )
    plain = token | {"Content-Type": "text/plain"}
    assert api.client.patch("/site", content='{"limit_kw": 5}', headers=plain).status_code == 422
    assert api.get("/site")["limit_kw"] is None


def test_a_cookie_is_never_a_chargers_poll(api):
    api.arrive("a")
    token = token_of(sign_in(api))
    assert api.client.get("/setpoints?charger_id=bay-a", headers=token).status_code == 401


@pytest.mark.parametrize("path", ["/", "/console/plotly.min.js"])
def test_files_are_compressed_cached_and_under_a_strict_policy(api, path):
    answer = api.client.get(path)
    assert answer.headers["content-encoding"] == "gzip"
    policy = answer.headers["content-security-policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy
    assert api.client.get(path, headers={"Accept-Encoding": "identity"}).text == answer.text
    again = api.client.get(path, headers={"If-None-Match": answer.headers["etag"]})
    assert again.status_code == 304
    assert api.client.get("/console/..%2F__main__.py").status_code == 404
