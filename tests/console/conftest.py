"""One server and one browser for each module; each test has a site of its own."""

import re
import shutil
from datetime import UTC, datetime

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright
from sqlalchemy import text

from app.api.server import running
from app.backtest.client import Client
from app.service.clock import ManualClock
from app.service.config import Config
from app.store.postgres.tables import metadata

KEY = "admin-key-for-the-console"
# In Oslo it is 20:00, and the clocks go back from 03:00 to 02:00 tonight.
START = datetime(2026, 10, 24, 18, tzinfo=UTC)
MARKUP = '<img src=x onerror="document.title=1">/?#'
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
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("needs chromium on PATH")
    expect.set_options(timeout=15_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        # Far from the site's zone, so that any use of the browser's own shows.
        yield browser.new_context(timezone_id="America/Los_Angeles")
        browser.close()


@pytest.fixture
def site(server, request):
    with httpx.Client(base_url=server.url, trust_env=False) as http:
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
