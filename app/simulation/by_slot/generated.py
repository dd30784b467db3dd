"""A generated workplace: cars, prices and sun from a seed, for the demo, tests and benchmarks."""

import math

import numpy as np

from app.model.charging.past_sessions import Stay
from app.model.pricing.prices import PriceInterval
from app.model.slots import DAY_SLOTS, SLOT_S
from app.simulation.case import KNOWN_SLOTS, Case

HOURLY_PER_MWH = (
    *(62, 58, 55, 54, 57, 70, 96, 118, 110, 84, 58, 38),
    *(26, 22, 28, 46, 78, 122, 150, 138, 108, 86, 74, 66),
)
"""A sunny day on a grid with much solar: expensive mornings and evenings, a cheap noon."""


def workplace(
    midnight_s: float, cars: int, *, days: int = 1, seed: int = 0, known_slots: int = KNOWN_SLOTS
) -> Case:
    return Case.build(
        workplace_stays(midnight_s, cars, days, seed),
        *workplace_prices(midnight_s, days, seed),
        known_slots,
    )


def clear_sky_kw(peak_kw: float, at_s: float) -> float:
    """Return a roof's output on a clear day, with the sun up from 06:00 to 19:00 UTC."""
    hour = at_s % 86_400 / 3600
    return peak_kw * math.sin(math.pi * (hour - 6) / 13) ** 2 if 6 < hour < 19 else 0


def roof_kw(peak_kw: float, at_s: float) -> float:
    """Return a roof's output under thin clouds, which take up to a fifth of it."""
    clouds = math.sin(at_s / 170) * math.sin(at_s / 1130)
    return clear_sky_kw(peak_kw, at_s) * (0.9 + 0.1 * clouds)


def workplace_stays(midnight_s: float, cars: int, days: int, seed: int) -> list[Stay]:
    rng, stays = np.random.default_rng(seed), []
    for day in range(days):
        for number, arrival_h in enumerate(np.sort(rng.normal(8.2, 1.1, cars).clip(5.5, 12)), 1):
            stay_h = float(np.clip(rng.normal(8.3, 1.5), 3, 11.5))
            max_kw = float(rng.choice([7.4, 11]))
            energy_kwh = round(min(3 + rng.gamma(3, 5), 0.8 * max_kw * stay_h), 1)
            arrival_s = midnight_s + (24 * day + float(arrival_h)) * 3600
            name, departure_s = f"car-{day * cars + number:02}", arrival_s + stay_h * 3600
            stays.append(Stay(name, f"bay-{number:02}", arrival_s, departure_s, energy_kwh, max_kw))
    return stays


def workplace_prices(
    midnight_s: float, days: int, seed: int
) -> tuple[list[PriceInterval], list[PriceInterval]]:
    """Return true 5-minute prices, and the hourly forecast that they vary around."""
    rng, slots = np.random.default_rng([seed, 1]), (days + 1) * DAY_SLOTS
    hourly = np.tile(HOURLY_PER_MWH, days + 1).astype(float)
    noise = np.convolve(rng.normal(0, 3, slots), 0.9 ** np.arange(40))[:slots]
    true = np.interp(np.arange(slots) / 12, np.arange(len(hourly)) + 0.5, hourly) + noise

    def intervals(prices: np.ndarray, length_s: int) -> list[PriceInterval]:
        return [
            PriceInterval(midnight_s + n * length_s, midnight_s + (n + 1) * length_s, price)
            for n, price in enumerate(prices.round(2).tolist())
        ]

    return intervals(true, SLOT_S), intervals(hourly, 3600)
