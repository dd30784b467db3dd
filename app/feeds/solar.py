"""Fetches a forecast of a site's solar output from Open-Meteo or Forecast.Solar."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from email.utils import format_datetime
from typing import Any, NamedTuple

import numpy as np

from app.feeds.web import FetchError, Reply, Web
from app.model.arrays import Floats
from app.model.energy.solar import Plane, SolarFeed
from app.model.errors import InputError
from app.model.slots import DAY_SLOTS, SLOT_S

MAX_BYTES, MAX_S, MAX_ERROR_CHARS = 2_000_000, 60, 300
DAYS = 3
SYSTEM_EFFICIENCY = 0.85
"""What is left of the panels' rating after heat, dirt, cables and the inverter."""
MAX_RATING_FACTOR = 2
"""A forecast above this many times the panels' rating is refused."""
IRRADIANCE = "global_tilted_irradiance_instant"
"""Without `_instant`, each value would be the mean of the quarter of an hour before it."""
CREDITS = {
    "open-meteo": "Weather data by Open-Meteo.com, CC BY 4.0",
    "forecast-solar": "Estimates by Forecast.Solar",
}


class Curve(NamedTuple):
    """Power at instants, with straight lines between them."""

    times_s: Floats
    power_kw: Floats
    before_kw: float


def fetch(feed: SolarFeed, token: str | None, bases: Mapping[str, str], first_slot: int) -> Floats:
    """Return all planes' output in each slot from `first_slot`; NaN where one has none.

    Raises `FetchError`.
    """
    is_open_meteo = feed.kind == "open-meteo"
    base = bases["open-meteo-customer" if is_open_meteo and token else feed.kind]
    web, fetch_plane = (
        Web(base, MAX_BYTES, MAX_S),
        _open_meteo if is_open_meteo else _forecast_solar,
    )
    middles_s = (first_slot + np.arange(DAYS * DAY_SLOTS) + 0.5) * SLOT_S
    total_kw = np.zeros(len(middles_s))
    for plane in feed.planes:
        with _expecting_forecast():
            curve = fetch_plane(web, feed, plane, token)
            _check(curve, plane)
            power_kw = curve.power_kw.clip(0)
            total_kw += np.interp(middles_s, curve.times_s, power_kw, curve.before_kw, np.nan)
    if np.isnan(total_kw).all():
        raise FetchError("the reply has no values for the coming days")
    return np.minimum(total_kw, feed.inverter_kw or np.inf)


def _open_meteo(web: Web, feed: SolarFeed, plane: Plane, token: str | None) -> Curve:
    query = {
        "latitude": f"{feed.latitude:.4f}",
        "longitude": f"{feed.longitude:.4f}",
        "tilt": round(plane.tilt_deg),
        "azimuth": _from_south_deg(plane),
        "minutely_15": IRRADIANCE,
        "timeformat": "unixtime",
        "forecast_days": DAYS,
    }
    reply = web.request(f"{web.base}/forecast", query | ({"apikey": token} if token else {}))
    values = _document(reply, token)["minutely_15"]
    share_of_rating = np.array(values[IRRADIANCE], float) / 1000 * SYSTEM_EFFICIENCY
    return Curve(np.array(values["time"], float), share_of_rating * plane.peak_kw, np.nan)


def _forecast_solar(web: Web, feed: SolarFeed, plane: Plane, token: str | None) -> Curve:
    """Fetch one plane from Forecast.Solar. It lists only daylight, so earlier output is zero."""
    place = f"{feed.latitude:.4f}/{feed.longitude:.4f}"
    panels = f"{round(plane.tilt_deg)}/{_from_south_deg(plane)}/{plane.peak_kw:g}"
    base = f"{web.base}/{token}" if token else web.base
    reply = web.request(f"{base}/estimate/{place}/{panels}", {"time": "utc"})
    watts = _document(reply, token)["result"]["watts"]
    times_s = np.array([_instant(stamp).timestamp() for stamp in watts])
    return Curve(times_s, np.array(list(watts.values()), float) / 1000, 0)


def _from_south_deg(plane: Plane) -> int:
    """Return the azimuth from south, with east at -90.

    Both publishers count so; only Open-Meteo's OpenAPI file says north.
    """
    return round(plane.compass_deg) - 180


def _instant(stamp: str) -> datetime:
    if (instant := datetime.fromisoformat(stamp)).tzinfo is None:
        raise ValueError("a time has no offset")
    return instant


def _check(curve: Curve, plane: Plane) -> None:
    if not (np.diff(curve.times_s) > 0).all():
        raise FetchError("the reply's times are out of order")
    if (curve.power_kw > MAX_RATING_FACTOR * plane.peak_kw).any():
        raise FetchError(f"the reply gives far more than the panels' {plane.peak_kw:g} kWp")


@contextmanager
def _expecting_forecast() -> Iterator[None]:
    """Turn any error from parsing a reply into a `FetchError`."""
    try:
        yield
    except (InputError, LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise FetchError("the reply is not a forecast in the publisher's usual form") from None


def _document(reply: Reply, token: str | None) -> Any:
    """Return a successful reply's JSON, or raise the publisher's error text without the key."""
    if reply.is_success:
        return reply.json()
    text, retry_after = reply.data.decode(errors="replace"), reply.retry_after
    with suppress(FetchError), _expecting_forecast():
        problem = reply._replace(status=200).json()
        text = str(problem.get("reason") or problem["message"]["text"])
        retry_after = format_datetime(_instant(problem["message"]["ratelimit"]["retry-at"]))
    text = text.replace(token, "[key]") if token else text
    refusal = reply._replace(data=text[:MAX_ERROR_CHARS].encode(errors="replace"))
    raise FetchError(f"the server answered {refusal.summary}", retry_after)
