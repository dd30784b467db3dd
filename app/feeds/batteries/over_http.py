"""Any battery that has a JSON page, and perhaps a request that sets its power."""

import json
import math
from typing import Any

import httpx

from app.feeds.batteries.protocol import MAX_FAULT_CHARS, TIMEOUT_S, Sample, fault_at
from app.feeds.http_device import MAX_BYTES, MAX_S
from app.feeds.web import FetchError, Reply, Web, number_at
from app.model.energy.batteries import BatteryDriver, Request, filled
from app.model.errors import InputError

ROUNDING_W, ROUNDING_SHARE = 50, 0.01
"""How far a setpoint that is read back may be from the one that was sent."""
MIN_SECRET_CHARS = 8


class OverHttp:
    def __init__(self, driver: BatteryDriver, secret: str | None) -> None:
        assert driver.url and driver.paths
        self._driver, self._url, self._paths = driver, driver.url, driver.paths
        self._secret = secret

    def read(self) -> Sample:
        page, paths, command = self._page(), self._paths, self._driver.command
        return Sample(
            number_at(page, paths.soc),
            number_at(page, paths.power) * paths.watts_per_unit,
            self._without_secret(fault_at(page, paths.fault))[:MAX_FAULT_CHARS] or None,
            has_timeout=command is not None and command.uses("{seconds}"),
        )

    def command(self, power_w: float, *, refresh: bool, from_grid: bool) -> None:
        assert self._driver.command
        power = math.trunc(power_w) / self._paths.watts_per_unit
        if refresh or not self._reads_back(power):
            self._send(self._driver.command, power)
            if not self._reads_back(power):
                raise FetchError(f"the setpoint {power:g} was sent, and is not read back")

    def release(self) -> None:
        if self._driver.release:
            self._send(self._driver.release, 0)

    def _reads_back(self, power: float) -> bool:
        """Return whether the device shows this setpoint, allowing for its rounding."""
        if self._paths.setpoint is None:
            return True
        found = number_at(self._page(), self._paths.setpoint)
        margin = ROUNDING_W / self._paths.watts_per_unit
        return math.isclose(found, power, rel_tol=ROUNDING_SHARE, abs_tol=margin)

    def _page(self) -> Any:
        try:
            return self._request(self._url).json()
        except InputError:
            raise FetchError("the battery's reply is not JSON") from None

    def _send(self, request: Request, power: float) -> None:
        body = request.body and json.loads(filled(request.body, power, TIMEOUT_S))
        self._request(filled(request.path, power, TIMEOUT_S), body)

    def _request(self, url: str, body: Any = None) -> Reply:
        secret, is_digest = self._secret, self._driver.auth == "digest"
        auth = httpx.DigestAuth("admin", secret) if secret and is_digest else None
        web = Web(self._url, MAX_BYTES, MAX_S, bearer=None if is_digest else secret, auth=auth)
        if not (reply := web.request(url, body=body)).is_success:
            text = self._without_secret(reply.data.decode(errors="replace")).encode()
            raise FetchError(f"the battery answered {reply._replace(data=text).summary}")
        return reply

    def _without_secret(self, text: str) -> str:
        """Remove secrets from a reply. An error page may repeat the request, and viewers see it."""
        url = httpx.URL(self._url)
        requests = (each for each in (self._driver.command, self._driver.release) if each)
        queries = (url.params, *(httpx.QueryParams(r.path.partition("?")[2]) for r in requests))
        values = (
            value for query in queries for value in query.values() if len(value) >= MIN_SECRET_CHARS
        )
        for secret in filter(None, (self._secret, url.password, *values)):
            text = text.replace(secret, "…")
        return text
