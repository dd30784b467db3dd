"""Editing feeds and meters, the log of changes, and the switch of a restore, in Chromium."""

from playwright.sync_api import expect
from sqlalchemy import text

from tests.console.conftest import MARKUP, check_access, closed, fill, press, visit


def test_edits_are_logged_and_connections_are_switched_on(page, server, site, far):
    with server.service.db.begin() as conn:
        conn.execute(text("UPDATE installation SET connections_off = true"))
    site.call("PATCH", "/site", {"currency": "NOK", "circuits": [{"id": MARKUP}]})
    feed = site.call("POST", "/feeds", {"kind": "url", "url": far.url, "token": "s3cret-token"})
    meter = {"kind": "shelly-pro-3em", "host": "127.0.0.1", "port": far.port, "password": "s3cret"}
    meter = site.call("POST", "/meters", meter)
    visit(page, server, site, "prices")
    fill(page, "Edit: 127.0.0.1", "Save", exchange_rate=11.7)
    expect(page.locator("#page-prices")).to_contain_text("To NOK, at 11.7")
    visit(page, server, site, "meters")
    fill(page, "Edit: Shelly Pro 3EM", "Save", includes_chargers="building")
    closed(page)
    latest = site.call("GET", "/changes")["changes"][:2]
    assert [(c["subject"], c["setting"], c["new"]) for c in latest] == [
        (f"meter {meter['id']}", "includes_chargers", False),
        (f"feed {feed['id']}", "exchange_rate", 11.7),
    ]
    visit(page, server, site, "settings")
    expect(page.locator("#notices")).to_contain_text("Outside connections are off")
    press(page, "Switch them on")
    press(page, "Switch on")
    expect(page.get_by_role("button", name="Switch them on")).to_be_hidden()
    visit(page, server, site, "changes")
    for shown in ("outside connections", "token: (hidden)", MARKUP):
        expect(page.locator("#page-changes")).to_contain_text(shown)
    assert "s3cret" not in page.content()
    check_access(page)
