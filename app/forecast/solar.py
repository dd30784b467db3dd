"""The site's solar output: what its meters show, and a forecast corrected by their past."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from msgspec import Struct, field, structs

from app.forecast.building import BIN_SLOTS, BINS, MEMORY_S, day_bins
from app.model.arrays import Floats, Ints
from app.model.events import BuildingReading
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, HOUR_SLOTS, SLOT_S, slot_of

MAX_METERS = 20
MISSING_S = 86_400
"""A silent meter makes the total output unknown for this long."""
FORGOTTEN_S = 7 * 86_400
"""A silent meter is forgotten after this long."""
HELD_S = SLOT_S + 60
"""A decision's reading counts until the next decision, but at most this long."""
FACTOR_FADES_S, RECENT_FADES_S = 14 * 86_400, 1800
FORECAST_ERROR_SLOTS, WEATHER_SLOTS = 24, 100
"""The slots over which the last hour's error fades: for a posted forecast, and without one."""
SITE_PRIOR_H, HOUR_PRIOR_H = 6, 1
"""Hours at peak output assumed to have met the forecast, so that one day cannot set a factor."""
MIN_FACTOR, MAX_FACTOR = 0.1, 2
MAX_WEATHER_FACTOR = 1.5
"""The last hour raises the forecast by at most this factor. Overestimating costs more."""
USUAL_S = 7 * 1800
"""The usual output of each half hour covers about its last seven days."""
NOISE_SHARE = 0.03
"""Output below this share of the peak, as at dawn, says nothing about the hours after it."""
CLOUD_SLOTS = 12
_SMOOTHING = sum(
    weight * np.roll(np.eye(BINS), shift, 0) for shift, weight in ((-1, 1), (0, 2), (1, 1))
)


class Output(Struct, frozen=True):
    """A solar meter's latest reading."""

    at_s: float
    power_kw: float
    until_s: float
    """When it goes stale."""
    came_with_load: bool = False
    count: int = 0
    """A sequence number, which orders two readings with the same time."""


Outputs = Mapping[str, Output]
"""Latest readings by the meter's `solar_id`, or else by its circuit."""


def with_reading(site: Site, outputs: Outputs, reading: BuildingReading) -> dict[str, Output]:
    name = (reading.circuit or "") if reading.solar_id is None else reading.solar_id
    last = outputs.get(name)
    if reading.solar_kw is None or (last and reading.at_s < last.at_s):
        return dict(outputs)
    until_s = reading.at_s + min(reading.timeout_s or np.inf, site.meter_timeout_s)
    count = last.count + 1 if last else 0
    new = Output(reading.at_s, reading.solar_kw, until_s, reading.has_load, count)
    return newest(outputs, {name: new})


def newest(these: Outputs, those: Outputs) -> dict[str, Output]:
    """Merge two sets of readings, keeping each meter's latest and at most `MAX_METERS` meters."""
    both = sorted([*these.items(), *those.items()], key=lambda pair: (pair[1].at_s, pair[1].count))
    return dict(sorted(dict(both).items(), key=lambda pair: pair[1].at_s)[-MAX_METERS:])


def measured_kw(outputs: Outputs, now_s: float) -> float | None:
    """Return the sum of the fresh readings; None if there is none."""
    fresh_kw = [output.power_kw for output in outputs.values() if now_s < output.until_s]
    return sum(fresh_kw) if fresh_kw else None


def whole_kw(outputs: Outputs, now_s: float) -> float | None:
    """Return the total output like `measured_kw`, but None while any meter is silent."""
    is_partial = any(o.until_s <= now_s < o.at_s + MISSING_S for o in outputs.values())
    return None if is_partial else measured_kw(outputs, now_s)


class UsualDay(Struct, frozen=True):
    """A mean power by half hour, weekdays then weekends."""

    mean_kw: Floats = field(default_factory=lambda: np.zeros(2 * BINS))
    seen_s: Floats = field(default_factory=lambda: np.zeros(2 * BINS))

    def after(
        self, place: int, power_kw: float, held_s: float, memory_s: float = MEMORY_S
    ) -> "UsualDay":
        mean_kw, seen_s = self.mean_kw.copy(), self.seen_s.copy()
        seen_s[place] = min(seen_s[place] + held_s, memory_s)
        mean_kw[place] += (power_kw - mean_kw[place]) * held_s / seen_s[place]
        return UsualDay(mean_kw, seen_s)

    def at(self, bins: Ints) -> Floats:
        """Return the mean in these half hours; NaN where no day has shown it."""
        seen = np.where(self.seen_s[bins] > 0, bins, (bins + BINS) % (2 * BINS))
        return np.where(self.seen_s[seen] > 0, self.mean_kw[seen], np.nan)


class Sample(Struct, frozen=True):
    """The output, forecast and load at one decision. The next decision learns from them."""

    at_s: float = 0
    measured_kw: float | None = None
    forecast_kw: float | None = None
    gross_kw: dict[str, float] = {}
    """By grid meter: the building's load, with the solar output behind that meter added back."""


class Solar(Struct, frozen=True):
    """What a site has learned of its solar output."""

    outputs: dict[str, Output] = {}
    sample: Sample = Sample()
    peak_kw: float = 0
    """The highest recent output, measured or forecast."""
    by_hour_kwh: Floats = field(default_factory=lambda: np.zeros((2, 24)))
    """A row of measured and a row of forecast energy, by UTC hour, which follows the sun."""
    lately_kw: tuple[float, float] = (0, 0)
    """About the last hour's mean: as measured, and as expected from the weeks before."""
    usual: UsualDay = field(default_factory=UsualDay)
    """The usual output by UTC half hour, whatever the day of the week."""
    usual_gross: dict[str, UsualDay] = {}


def learn(site: Site, solar: Solar, now_s: float) -> Solar:
    """Return the solar state after learning from the time since its sample."""
    sample = solar.sample
    if (passed_s := now_s - sample.at_s) <= 0:
        return solar
    held_s, slot = min(passed_s, HELD_S), slot_of(sample.at_s)
    place, kept = int(day_bins(site, slot, 1)[0]), np.exp(-passed_s / FACTOR_FADES_S)
    by_hour_kwh, usual = solar.by_hour_kwh * kept, solar.usual
    lately_kw = np.array(solar.lately_kw) * np.exp(-passed_s / RECENT_FADES_S)
    if sample.measured_kw is not None:
        usual = usual.after(slot // BIN_SLOTS % BINS, sample.measured_kw, held_s, USUAL_S)
        forecast_kw = np.array([sample.forecast_kw], float)
        if not np.isnan(expected_kw := _long_term_kw(solar, forecast_kw, slot).item()):
            lately_kw += np.array([sample.measured_kw, expected_kw]) * held_s / RECENT_FADES_S
        if sample.forecast_kw is not None:
            pair_kw = np.array([sample.measured_kw, sample.forecast_kw])
            by_hour_kwh[:, slot // HOUR_SLOTS % 24] += pair_kw * held_s / 3600
    usual_gross = {
        name: solar.usual_gross.get(name, UsualDay()).after(place, load_kw, held_s)
        for name, load_kw in sample.gross_kw.items()
    }
    return structs.replace(
        solar,
        outputs={n: o for n, o in solar.outputs.items() if now_s < o.at_s + FORGOTTEN_S},
        peak_kw=float(solar.peak_kw * kept),
        by_hour_kwh=by_hour_kwh,
        lately_kw=(lately_kw.item(0), lately_kw.item(1)),
        usual=usual,
        usual_gross=solar.usual_gross | usual_gross,
    )


def without_forecast(solar: Solar) -> Solar:
    """Return the solar state without anything that was learned from or about the forecast."""
    sample = Sample(solar.sample.at_s, solar.sample.measured_kw)
    return Solar(solar.outputs, sample, float(solar.usual.mean_kw.max()), usual=solar.usual)


def factor(solar: Solar) -> float:
    """Return the past weeks' measured energy divided by their forecast energy."""
    measured_kwh, forecast_kwh = solar.by_hour_kwh.sum(axis=1) + SITE_PRIOR_H * solar.peak_kw + 1e-9
    return float(np.clip(measured_kwh / forecast_kwh, MIN_FACTOR, MAX_FACTOR))


def _factors(solar: Solar, slot: int, count: int) -> Floats:
    """Return each slot's factor: that of its hour, shrunk towards the site's overall factor."""
    (measured_kwh, forecast_kwh), prior_kwh = solar.by_hour_kwh, HOUR_PRIOR_H * solar.peak_kw + 1e-9
    by_hour = (measured_kwh + prior_kwh * factor(solar)) / (forecast_kwh + prior_kwh)
    hours = (slot + np.arange(count)) // HOUR_SLOTS % 24
    factors: Floats = by_hour.clip(MIN_FACTOR, MAX_FACTOR)[hours]
    return factors


def _usual_kw(solar: Solar, slot: int, count: int) -> Floats:
    """Return the usual day from `slot` on; NaN for a time of day not yet seen."""
    usual = solar.usual
    day_kw = _smoothed_kw(usual.mean_kw[:BINS].tobytes(), (usual.seen_s[:BINS] > 0).tobytes())
    return day_kw.take(np.arange(slot % DAY_SLOTS, slot % DAY_SLOTS + count), mode="wrap")


@lru_cache(maxsize=64)
def _smoothed_kw(means: bytes, seen: bytes) -> Floats:
    """Interpolate the half hours' means to each slot of the UTC day."""
    is_seen = np.frombuffer(seen, bool)
    total_kw, weight = _SMOOTHING @ np.frombuffer(means), _SMOOTHING @ is_seen
    middles = (np.arange(BINS) + 0.5) * BIN_SLOTS - 0.5
    by_slot_kw = np.interp(np.arange(DAY_SLOTS), middles, total_kw / np.maximum(weight, 1))
    return np.where(is_seen.repeat(BIN_SLOTS), by_slot_kw, np.nan)


def _long_term_kw(solar: Solar, forecast_kw: Floats, slot: int) -> Floats:
    """Return the forecast scaled by its usual error, and the usual day where there is none."""
    usual_kw, is_missing = _usual_kw(solar, slot, len(forecast_kw)), np.isnan(forecast_kw)
    if is_missing.all():
        return usual_kw
    return np.where(is_missing, usual_kw, forecast_kw * _factors(solar, slot, len(forecast_kw)))


def corrected_kw(solar: Solar, forecast_kw: Floats, slot: int) -> Floats:
    """Return the output to expect from `slot` on, scaled by the last hour's weather."""
    lately_kw, expected_kw = np.array(solar.lately_kw) + NOISE_SHARE * solar.peak_kw + 1e-9
    fades_slots = np.where(np.isnan(forecast_kw), WEATHER_SLOTS, FORECAST_ERROR_SLOTS)
    fading = np.exp(-np.arange(len(forecast_kw)) / fades_slots)
    max_kw = solar.peak_kw * np.where(np.isnan(forecast_kw), MAX_WEATHER_FACTOR, 1)
    lately = 1 + (min(lately_kw / expected_kw, MAX_WEATHER_FACTOR) - 1) * fading
    return np.minimum(_long_term_kw(solar, forecast_kw, slot) * lately, max_kw)


def expected_kw(site: Site, solar: Solar, forecast_kw: Floats, now_s: float) -> Floats:
    """Forecast the output: the present reading, fading into the corrected forecast or usual day.

    A silent meter counts as no output. With no meter, the forecast is used as it is.
    """
    slot, count = slot_of(now_s), len(forecast_kw)
    ahead_kw = np.nan_to_num(corrected_kw(solar, forecast_kw, slot))
    if solar.outputs:
        deviation_kw = (measured_kw(solar.outputs, now_s) or 0) - ahead_kw[0]
        ahead_kw += deviation_kw * np.exp(-np.arange(count) / CLOUD_SLOTS)
    return np.maximum(ahead_kw, 0)
