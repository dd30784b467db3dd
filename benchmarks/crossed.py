"""Many cases, made by crossing real cars with other months and other prices.

    python benchmarks/crossed.py DATA [--policy NAME] [KIND...]

DATA holds `cases/`, with the folders that savings.py describes, and `prices/`, with a year of
real-time and of day-ahead prices. The kinds are those of `CROSSINGS`. Defaults are chosen on
all but those whose name begins with `held-out`.
"""

import argparse
import os
from collections.abc import Sequence
from datetime import datetime
from functools import cache
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from msgspec import json, structs

from app.backtest.compare import run_policy
from app.backtest.figures import Figures, delivered, measure, paid_per_mwh, saving_captured
from app.files.prices.read import read_prices
from app.files.sessions.read import read_sessions
from app.model.site.settings import Site
from app.simulation.case import Case

KEPT = Path(__file__).with_name(".yardsticks")
WEEKDAYS = ["mon", "tue", "wed", "thu", "fri"]
TARIFFS = {"summer": (56.23, 92.5, 266.68), "winter": (61, 75, 87), "flat": (100, 100, 100)}
"""Off, mid and on peak. Summer is SCE's TOU-EV-4 of 2019; the others are generated."""
JPL, CAMPUS, FLATS = "tariff-quarter", "tariff-quarter-campus", "blind-apartments"


class Crossing(NamedTuple):
    cars: str
    first_day: str
    days: int
    prices: str
    """One of `TARIFFS`; `own` for the case's; or how many weeks to move onto the year's."""
    every: int = 1
    """Only every so many chargers, for a smaller site."""
    per_kw: float = 0
    limit_kw: float | None = None
    known_slots: int = 12
    is_blind: bool = False
    has_cards: bool = True

    def __str__(self) -> str:
        defaults = self._field_defaults
        extras = [
            f"{name}={getattr(self, name)}"
            for name in defaults
            if getattr(self, name) != defaults[name]
        ]
        return " ".join([self.cars, self.first_day, f"{self.days}d", self.prices, *extras])


def _onto_each_month(own_week: int) -> list[int]:
    """Return the moves, in weeks, that put four weeks of cars on each month of the year."""
    return [round(month * 47.5 / 11) - own_week for month in range(12)]


CROSSINGS = {
    "peak": [
        Crossing(JPL, "2019-05-01", 31, "summer", per_kw=15.51, limit_kw=200),
        Crossing(CAMPUS, "2019-09-01", 91, "summer", per_kw=15.51, limit_kw=150),
        Crossing("tariff", "2019-09-01", 30, "summer", per_kw=15.51, limit_kw=150),
        Crossing(JPL, "2019-06-03", 28, "summer", every=4, per_kw=15.51),
        Crossing(CAMPUS, "2019-10-01", 28, "winter", per_kw=15.51),
        Crossing(JPL, "2019-05-13", 61, "summer", every=3, per_kw=5),
        Crossing(JPL, "2019-07-01", 28, "+0", every=2, per_kw=8),
    ],
    "held-out peak": [
        Crossing("workplace-july", "2019-07-10", 21, "summer", per_kw=15.51),
        Crossing("stated-campus", "2019-03-18", 28, "summer", per_kw=15.51),
        Crossing("tariff", "2019-09-05", 25, "summer", every=3, per_kw=20),
        Crossing(CAMPUS, "2019-10-22", 28, "summer", per_kw=10),
        Crossing("apartments", "2019-10-17", 21, "own", every=2, per_kw=10, known_slots=132),
        Crossing(JPL, "2019-06-12", 28, "flat", every=3, per_kw=12),
    ],
    "first month": [Crossing(CAMPUS, "2019-09-01", 30, "summer", per_kw=15.51, limit_kw=150)],
    "energy": [
        Crossing(JPL, "2019-05-01", 31, "-12", every=4),
        Crossing(CAMPUS, "2019-09-01", 91, "-4", every=2),
        Crossing(JPL, "2019-07-01", 31, "+14", every=4, known_slots=1),
        Crossing(JPL, "2019-05-01", 28, "-16", every=3, known_slots=1),
        Crossing(CAMPUS, "2019-09-01", 28, "-27", known_slots=1),
        Crossing(JPL, "2019-06-01", 28, "-6", every=3, known_slots=1),
        Crossing(CAMPUS, "2019-10-01", 28, "-9", known_slots=1),
        Crossing(JPL, "2019-07-01", 28, "+18", every=3, known_slots=1),
        Crossing(JPL, "2019-07-01", 28, "-10", every=3),
        Crossing(CAMPUS, "2019-10-01", 28, "-13"),
        Crossing(JPL, "2019-05-01", 28, "+20", every=3),
        Crossing("workplace-may", "2019-05-01", 31, "own"),
        Crossing("workplace-july", "2019-07-01", 31, "own"),
        Crossing("workplace-september", "2019-09-01", 30, "own"),
    ],
    "year": [
        *(Crossing(CAMPUS, "2019-10-01", 28, f"{weeks:+}") for weeks in _onto_each_month(39)),
    ],
    "tight year": [
        # Any later than 26 weeks, and December's cars would outlast the year's prices.
        Crossing(JPL, "2019-06-03", 28, f"{min(weeks, 26):+}", every=4, limit_kw=33)
        for weeks in _onto_each_month(21)
    ],
    "held-out energy": [
        Crossing(JPL, "2019-06-01", 30, "-20", every=2),
        Crossing(CAMPUS, "2019-10-01", 31, "-26"),
        Crossing(CAMPUS, "2019-11-01", 28, "+3"),
        Crossing("tariff", "2019-09-01", 30, "-13", every=2, limit_kw=65),
    ],
    "limit": [
        Crossing(JPL, "2019-06-03", 14, "-9", every=3, limit_kw=42),
        Crossing(CAMPUS, "2019-10-01", 14, "-7", limit_kw=45),
        Crossing("limited", "2019-09-01", 30, "own", limit_kw=120),
    ],
    "unstated": [
        Crossing("blind-campus", "2019-03-18", 42, "own", is_blind=True),
        Crossing(FLATS, "2024-08-01", 35, "own", known_slots=132, is_blind=True),
        Crossing("stated-campus", "2019-03-18", 42, "own"),
        Crossing(FLATS, "2024-08-01", 35, "own", known_slots=132, is_blind=True, has_cards=False),
    ],
    "unstated peak": [
        Crossing("blind-campus", "2019-03-18", 28, "flat", every=2, per_kw=10, is_blind=True),
        Crossing("blind-campus", "2019-03-18", 28, "summer", every=2, per_kw=15.51, is_blind=True),
        Crossing("blind-campus", "2019-04-01", 28, "own", every=2, per_kw=5, is_blind=True),
        Crossing("blind-campus", "2019-04-01", 28, "summer", per_kw=15.51, is_blind=True),
        Crossing(FLATS, "2024-08-01", 28, "own", 2, per_kw=5, known_slots=132, is_blind=True),
    ],
}


class Score(NamedTuple):
    captured: float
    delivered: float
    pauses: float


@cache
def prices_of(path: Path) -> list:
    return read_prices(path.read_bytes(), path.name).intervals if path.exists() else []


def yardsticks(case: Case, site: Site, crossing: Crossing) -> list[Figures]:
    """Greedy and hindsight. They take minutes and no policy moves them, so they are kept."""
    path = KEPT / f"{crossing}.json"
    if not path.exists():
        KEPT.mkdir(exist_ok=True)
        runs = [run_policy(case, site, name).figures for name in ("greedy", "offline")]
        path.write_bytes(json.encode(runs))
    return json.decode(path.read_bytes(), type=list[Figures])


def build(data: Path, crossing: Crossing) -> tuple[Case, Site]:
    folder = data / "cases" / crossing.cars
    zone = "Europe/Oslo" if "apartments" in crossing.cars else "America/Los_Angeles"
    first = datetime.fromisoformat(crossing.first_day).replace(tzinfo=ZoneInfo(zone))
    stays = [
        stay
        for stay in read_sessions((folder / "sessions.csv").read_bytes(), "sessions").stays
        if 0 <= stay.arrival_s - first.timestamp() < crossing.days * 86_400
        and int(stay.charger_id[1:]) % crossing.every == 0
    ]
    if crossing.per_kw:
        stays = [structs.replace(s, stated_departure_s=None, stated_energy_kwh=None) for s in stays]
    if not crossing.has_cards:
        stays = [structs.replace(stay, driver_id=None) for stay in stays]
    settings = {"timezone": zone, "limit_kw": crossing.limit_kw, "demand_window_minutes": 5}
    settings |= {"demand_charge_per_kw": crossing.per_kw, "billing_day": None}
    files = [folder / "prices.csv", folder / "forecast.csv"]
    shift_s = 0
    if crossing.prices in TARIFFS:
        files, settings["tariff"] = [], tariff(*TARIFFS[crossing.prices])
    elif crossing.prices != "own":
        files = [next((data / "prices").glob(name)) for name in ("*real*", "*day*")]
        shift_s = int(crossing.prices) * 7 * 86_400
    if crossing.per_kw:  # one billing period, which begins with the run
        stays = [s for s in stays if s.departure_s - first.timestamp() < crossing.days * 86_400]
        settings["billing_day"] = first.day
    stays = [
        structs.replace(s, arrival_s=s.arrival_s + shift_s, departure_s=s.departure_s + shift_s)
        for s in stays
    ]
    start_s, end_s = stays[0].arrival_s - 86_400, stays[-1].arrival_s + 6 * 86_400
    posted = [[i for i in prices_of(file) if start_s < i.start_s < end_s] for file in files]
    case = Case.build(stays, *posted or [[], []], crossing.known_slots)
    return structs.replace(case, is_blind=crossing.is_blind), Site(**settings)


def tariff(off: float, mid: float, on: float) -> dict:
    periods = [
        {"weekdays": WEEKDAYS, "start": "12:00", "end": "18:00", "price_per_mwh": on},
        {"weekdays": WEEKDAYS, "start": "08:00", "end": "23:00", "price_per_mwh": mid},
    ]
    return {"periods": [*periods, {"price_per_mwh": off}]}


def score(data: Path, crossing: Crossing, policy: str) -> Score:
    case, site = build(data, crossing)
    own = run_policy(case, site, policy)
    if crossing.per_kw or crossing.limit_kw:  # nearly all is delivered, so they are per MWh
        others = yardsticks(case, site, crossing)
    else:
        others = for_same_energy(case, site, own.simulation.drawn_kw)
    captured = saving_captured(own.figures, *others)
    return Score(captured, own.figures.delivered_share, own.figures.pauses_per_car)


def for_same_energy(case: Case, site: Site, drawn_kw: list) -> list:
    """With no limit, greedy takes each stay's first slots and hindsight its cheapest."""
    prices, greedy, best = paid_per_mwh(case, site), [], []
    for stay, kwh in zip(case.stays, delivered(case, site, drawn_kw)[0], strict=True):
        own = prices[case.span(stay)]
        greedy.append(
            np.clip(12 * kwh - stay.max_power_kw * np.arange(len(own)), 0, stay.max_power_kw)
        )
        best.append(greedy[-1][own.argsort().argsort()])
    return [measure(case, site, schedule) for schedule in (greedy, best)]


def summary(scores: Sequence[Score]) -> str:
    captured, share, pauses = np.array(scores).T
    return (
        f"{captured.mean():.3f} | {captured.min():.3f} | {share.mean():.2%} | {pauses.mean():.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("data", type=Path)
    parser.add_argument("kinds", nargs="*", default=list(CROSSINGS))
    parser.add_argument("--policy", default="lyapunov")
    args = parser.parse_args()
    print("| Cases | Mean | Worst | Delivered | Pauses |\n|---|---|---|---|---|")
    with Pool() as pool:
        for kind in args.kinds:
            scores = pool.starmap(score, [(args.data, c, args.policy) for c in CROSSINGS[kind]], 1)
            for crossing, own in zip(CROSSINGS[kind], scores, strict=True):
                print(f"| {crossing} | {summary([own])} |")
            print(f"| **{kind}** | {summary(scores)} |", flush=True)


if __name__ == "__main__":
    main()
