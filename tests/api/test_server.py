import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import httpx
import pytest
from typer.testing import CliRunner

from app.api.server import running
from app.cli import keys
from app.model.errors import InputError
from app.service import logs
from app.service.clock import ManualClock
from app.service.config import Config
from app.service.connections import failures

SERVE = "import typer; from app.cli.serve import serve; typer.run(serve)"


@contextmanager
def served(config):
    """The process, its first key and its URL."""
    urls = {
        "DRIFTCHARGE_DATABASE_URL": config.database_url,
        "DRIFTCHARGE_REDIS_URL": config.redis_url,
    }
    flags = ["--port", "0", "--clock", "manual", "--start", "2019-05-01T00:00:00-07:00"]
    with subprocess.Popen(
        [sys.executable, "-c", SERVE, *flags],
        env=os.environ | urls | {"DRIFTCHARGE_ADMIN_KEY": ""},
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            key, url, _ = (process.stdout.readline().split()[-1] for _ in range(3))
            yield process, key, url
        finally:
            process.send_signal(signal.SIGTERM)


def test_serve_shows_the_first_key_and_stops_cleanly(config):
    with served(config) as (process, key, url):
        assert url.startswith("http://127.0.0.1:")
        answer = httpx.post(f"{url}/clock/advance", headers={"Authorization": f"Bearer {key}"})
        assert answer.json() == {"now": "2019-05-01T07:05:00Z"}
    assert process.returncode == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_request_under_way_is_answered_before_serve_stops(config, number):
    body = b'{"limit_kw": 40}'
    with served(config) as (process, key, url):
        with socket.create_connection(("127.0.0.1", httpx.URL(url).port), 30) as connection:
            connection.sendall(
                f"PATCH /site HTTP/1.1\r\nHost: site\r\nAuthorization: Bearer {key}\r\n"
                f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
                "Expect: 100-continue\r\n\r\n".encode()
            )
            assert connection.recv(1000).startswith(b"HTTP/1.1 100")
            process.send_signal(number)
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(3)
            connection.sendall(body)
            assert connection.recv(1000).startswith(b"HTTP/1.1 200")
        assert process.wait(30) == 0


def test_a_ticker_serves_only_health_and_its_own_metrics(config):
    headers = {"Authorization": f"Bearer {config.admin_key}"}
    with (
        running(config, ManualClock(1.8e9), role="ticker") as server,
        httpx.Client(base_url=server.url, headers=headers) as client,
    ):
        statuses = [client.get(path).status_code for path in ("/readyz", "/site", "/docs")]
        metrics = client.get("/metrics").text
    assert statuses == [200, 404, 404]
    assert "driftcharge_tick_duration_seconds" in metrics
    assert "site=" not in metrics


def test_a_taken_port_is_explained(config):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(InputError, match="another --host or --port"),
        running(config, ManualClock(1.8e9), port=taken.getsockname()[1]),
    ):
        pass


def test_keys_are_managed_from_the_command_line_beside_a_running_service(api, config, monkeypatch):
    monkeypatch.setattr(logs, "configure", lambda _: None)

    def command(*words):
        done = CliRunner().invoke(keys.cli, [*words, "--data-dir", str(config.data_dir)])
        assert done.exit_code == 0, done.exception
        return done.stdout

    secret = command("create", "--role", "viewer", "--name", "[red]kiosk").split()[-1]
    api.get("/status", key=secret)
    line = next(line for line in command("list").splitlines() if "[red]kiosk" in line)
    command("revoke", line.split()[0])
    api.get("/status", key=secret, status=401)


def test_a_request_that_offers_http2_keeps_its_body(config):
    with running(config, ManualClock(1.8e9), role="api") as server:
        curl = [
            "curl",
            "-sS",
            "--noproxy",
            "*",
            "--http2",
            "-H",
            f"Authorization: Bearer {config.admin_key}",
        ]
        words = [*curl, "-X", "PATCH", "-d", '{"limit_kw": 7}', *[f"{server.url}/site"] * 2]
        assert subprocess.check_output(words).count(b'"limit_kw":7.0') == 2


@pytest.mark.parametrize(("proxies", "other_status"), [("10.0.0.1, 127.0.0.0/8", 401), ("", 429)])
def test_forwarded_addresses_count_only_from_a_named_proxy(
    config, monkeypatch, proxies, other_status
):
    monkeypatch.setattr(failures, "MAX_FAILURES", 2)
    monkeypatch.setattr(failures, "now_s", lambda: 1.8e9 + len(proxies) * 60)
    config = Config(**dict(config) | {"trusted_proxies": proxies})
    with (
        running(config, ManualClock(1.8e9), role="api") as server,
        httpx.Client(base_url=server.url, trust_env=False) as client,
    ):

        def guess(address):
            headers = {"Authorization": "Bearer wrong", "X-Forwarded-For": address}
            return client.get("/status", headers=headers).status_code

        assert [guess("192.0.2.1") for _ in range(3)] == [401, 401, 429]
        assert guess("192.0.2.2") == other_status
        assert client.post("/arrivals/?site=a").headers["location"] == "/arrivals?site=a"
