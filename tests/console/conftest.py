"""One server and one browser for each module; each test has a site of its own."""

import re
import shutil
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright
from sqlalchemy import text

from app.api.server import running
from app.client import Client
from app.service.clock import ManualClock
from app.service.config import Config
from app.store.postgres.tables import metadata

KEY = "admin-key-for-the-console"
# In Oslo it is 20:00, and the clocks go back from 03:00 to 02:00 tonight.
START = datetime(2026, 10, 24, 18, tzinfo=UTC)
MARKUP = '<img src=x onerror="document.title=1">/?#'
AXE = Path(__file__).parents[1] / "node_modules/axe-core/axe.min.js"
REFRESHES = 10
BROWSERS = ("chromium-headless-shell", "chromium", "chromium-browser")
"""The first needs the least CPU."""
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@pytest.fixture(scope="module")
def server(stores):
    with stores.engine.begin() as conn:
        conn.execute(text(";".join(f"DELETE FROM {t}" for t in reversed(metadata.sorted_tables))))
    urls = {"database_url": stores.postgres.url, "redis_url": stores.valkey.url}
    config = Config(data_dir=stores.folder, admin_key=KEY, metrics_key=None, **urls)
    with running(config, ManualClock(START.timestamp())) as server:
        yield server


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if not program:
        pytest.skip("needs chromium on PATH")
    expect.set_options(timeout=15_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        # Far from the site's zone, so that any use of the browser's own shows.
        # With no GPU, the animated flows would keep a core busy.
        yield browser.new_context(timezone_id="America/Los_Angeles", reduced_motion="reduce")
        browser.close()


@pytest.fixture
def site(server, request):
    with httpx.Client(base_url=server.url, trust_env=False, timeout=60) as http:
        client = Client(http, KEY, request.node.name)
        client.id = request.node.name
        client.call("POST", "/sites", {"id": client.id, "timezone": "Europe/Oslo"})
        yield client


@pytest.fixture
def page(browser, server):
    """Fails the test on a script error, a breach of the policy, a poll or an outside request."""
    page, faults = browser.new_page(), []
    own = re.compile(r"http://127\.0\.0\.1:\d+/(?!setpoints\?)")
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda request: own.match(request.url) or faults.append(request.url))
    yield page
    page.close()
    browser.clear_cookies()
    assert not faults


def visit(page, server, site, name="overview", key=KEY):
    page.goto(f"{server.url}/?site={site.id}&page={name}#key={key}")
    expect(page.locator(f"#page-{name}")).to_be_visible()


def go_to(page, name):
    """Open a page from the navigation, by keyboard."""
    link = page.get_by_role("navigation").get_by_text(name, exact=True)
    menu = page.locator("nav details", has=page.get_by_text(name, exact=True))
    if menu.count():
        menu.locator("summary").press("Enter")
    link.press("Enter")
    expect(page).to_have_title(re.compile(f"^{name}"))


def press(page, name):
    """In the topmost dialog, if one is open."""
    dialogs = page.locator("dialog[open]")
    within = dialogs.last if dialogs.count() else page
    within.get_by_role("button", name=name, exact=True).click()


def fill(page, button, verb, **values):
    """Open a form, fill it in by its fields' names, and send it."""
    press(page, button)
    form = page.locator("dialog[open]")
    for name, value in values.items():
        field = form.locator(f"[name={name}]")
        if field.evaluate("field => field.tagName") == "SELECT":
            field.select_option(value)
        else:
            field.fill(str(value))
    press(page, verb)


def closed(page):
    expect(page.locator("dialog[open]")).to_have_count(0)


def row(page, text):
    return page.get_by_role("row").filter(has_text=text)


def shows(part, text):
    """Expect a text that the service's background work brings, without the page's 5 s wait."""
    for _ in range(REFRESHES):
        with suppress(AssertionError):
            return expect(part).to_contain_text(text, timeout=400)
        part.page.evaluate("dispatchEvent(new Event('site-changed'))")
    return expect(part).to_contain_text(text)


def arrive(site, name, **values):
    car = {"session_id": name, "charger_id": name, "departure": "2026-10-25T06:00:00Z"}
    site.call("POST", "/arrivals", car | {"energy_kwh": 11, "max_power_kw": 11} | values)


def check_access(page, within="html", rules=None):
    """Assert that a part of the page passes axe-core, and that nothing sticks out to the side."""
    if not AXE.exists():
        pytest.skip("needs `npm install` in tests/")
    if not page.evaluate("'axe' in window"):  # sending it takes as long as running it
        page.evaluate(f"() => {{ {AXE.read_text()} }}")
    options = {"resultTypes": ["violations"]} | ({"runOnly": rules} if rules else {})
    run = "([within, options]) => axe.run(within, options).then(found => found.violations)"
    found = page.evaluate(run, [within, options])
    assert [(fault["id"], fault["nodes"][0]["html"]) for fault in found] == []
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
