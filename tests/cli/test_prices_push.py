from contextlib import contextmanager
from types import SimpleNamespace

import httpx
import pytest
from structlog.testing import capture_logs
from typer.testing import CliRunner

from app.cli import prices
from app.client import Client
from app.model.errors import InputError
from tests.conftest import ADMIN_KEY

LOCAL = "Time,Price (EUR/MWh)\n2026-05-04 10:00,95\n2026-05-04 11:00,40\n"
DOWN = httpx.ConnectError("Connection refused")


@pytest.fixture
def line(api, monkeypatch):
    """The way to the service, on which the next requests meet `line.troubles`."""
    line = SimpleNamespace(troubles=[], requests=0)

    def carry(request):
        line.requests += 1
        trouble = line.troubles.pop(0) if line.troubles else None
        if isinstance(trouble, Exception):
            raise trouble
        if trouble:
            return httpx.Response(trouble, text="<html>")
        sent = {"content": request.content, "headers": dict(request.headers)}
        answer = api.client.request(request.method, str(request.url), **sent)
        return httpx.Response(answer.status_code, content=answer.content)

    @contextmanager
    def connect(url, key, site):
        with httpx.Client(base_url=url, transport=httpx.MockTransport(carry)) as http:
            yield Client(http, key, site)

    monkeypatch.setattr(prices, "connect", connect)
    monkeypatch.setattr(prices, "RETRY_PAUSES_S", (0, 0, 0))
    api.configure(timezone="Europe/Oslo")
    return line


def push(*flags, text=LOCAL):
    words = ["push", "-", "--key", ADMIN_KEY, *flags]
    return CliRunner().invoke(prices.cli, words, input=text, catch_exceptions=False)


def test_a_push_is_quiet_survives_an_outage_and_may_be_repeated(api, line):
    line.troubles = [DOWN, 503, None, 502, DOWN]
    with capture_logs():  # the service's own
        result = push()
    assert (result.exit_code, result.output) == (0, "")
    push("--forecast", text=LOCAL.replace("95", "1"))
    assert api.get("/status")["price_per_mwh"] == 95
    decisions = api.metric("decisions_total")
    push()
    assert api.metric("decisions_total") == decisions
    push("--timezone", "Europe/Helsinki")
    assert api.get("/status")["price_per_mwh"] == 40


def test_a_failed_push_says_why_stops_trying_and_stores_nothing(api, line):
    for troubles, flags, text, words, requests in [
        ([DOWN] * 9, [], LOCAL, "no answer from .* refused", 4),
        ([503] * 9, [], LOCAL, "503 Service Unavailable", 4),
        ([200], [], LOCAL, "not a Driftcharge service", 1),
        ([], ["--key", "wrong"], LOCAL, "--key: refused", 1),
        ([], ["--site", "nowhere"], LOCAL, "no site 'nowhere'", 1),
        ([], [], LOCAL + "2026-05-04 12:00,x\n", "standard input, row 4", 1),
        ([], [], LOCAL.replace(" (EUR/MWh)", ""), "give --unit", 1),
        ([], [], "", "is empty", 1),
    ]:
        line.troubles, line.requests = troubles, 0
        with pytest.raises(InputError, match=words):
            push(*flags, text=text)
        assert line.requests == requests
    assert api.sql("SELECT count(*) FROM prices") == [(0,)]
