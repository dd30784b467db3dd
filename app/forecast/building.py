"""Forecasts the building's load less solar output, from a meter's last reading and past days."""

import numpy as np
from msgspec import Struct, field, structs

from app.forecast.calendar import is_weekend, local_slots
from app.model.arrays import Floats, Ints
from app.model.events import BuildingForecast, BuildingReading
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, slot_of

BIN_SLOTS = 6
BINS = DAY_SLOTS // BIN_SLOTS
MEMORY_S = 4 * 1800
"""The mean of each half hour covers about its last four days."""
MAX_HELD_S = 1800
"""A reading counts towards those means for at most this long."""
HIGHEST_FADES_S = 30 * 86_400
DEVIATION_FADES_SLOTS = 24
RECENT_S, CLOUD_SLOTS = 1800, 2
"""A surplus that has just vanished is expected back at its recent mean, within these slots."""


class Doubt(Struct, frozen=True):
    """An implausible reading. It cuts power, but is not learned until the next one confirms it."""

    at_s: float
    load_kw: float
    solar_kw: float
    load_a: tuple[float, float, float] | None
    is_possible: bool
    """If false, no reading can confirm it, and it is not shown as a load."""


class Meter(Struct, frozen=True):
    """What the planner knows of one building meter."""

    at_s: float
    """When the load was last read. A solar reading alone does not keep the meter fresh."""
    load_kw: float
    solar_kw: float
    net_a: tuple[float, float, float]
    highest: Floats
    """The highest recent load with no solar: kW, then amps on each phase."""
    usual_kw: Floats
    """Net load by half hour, weekdays then weekends; NaN until seen."""
    seen_s: Floats
    has_amps: bool = True
    """Whether `net_a` was read. If not, the load is taken to be even across the phases."""
    doubt: Doubt | None = None
    usual_solar_kw: Floats = field(default_factory=lambda: np.zeros(2 * BINS))
    posted: BuildingForecast | None = None
    """Set only for a decision; see `with_posted`."""
    has_answered: bool = True
    """False until its first reading. Until then, `at_s` is when it was added."""
    stale_s: float | None = None
    """When it goes stale, if not `meter_timeout_s` after `at_s`."""
    is_distrusted: bool = False
    """Whether it has failed to show the cars' changes, and so counts as stale."""
    fault: str | None = None
    """What is wrong with it, once that is confirmed."""
    is_any_phase: bool = False
    """Whether the cars behind it may be on other phases than the declared ones."""
    learned_s: float = field(name="taught_s", default=0)
    """The time of the last decision that learned from its readings."""
    synced_s: float = 0
    """The time of the last decision that took its state from the regulator."""
    lately_kw: float | None = None
    """The mean net load of the last half hour, for a meter that is read every few seconds."""
    has_settled_highest: bool = False
    """False for a `highest` from an earlier release, which included cars following a cut."""
    is_grid: bool | None = None
    """Whether its load includes the cars and any solar output. None until it shows a load."""

    @classmethod
    def new(cls, at_s: float) -> "Meter":
        unseen_kw = np.full(2 * BINS, np.nan)
        return cls(at_s, 0, 0, (0, 0, 0), np.zeros(4), unseen_kw, np.zeros(2 * BINS), False)

    @property
    def net_kw(self) -> float:
        return self.load_kw - self.solar_kw

    def is_stale(self, site: Site, now_s: float) -> bool:
        return not self.has_answered or self.is_distrusted or now_s >= self.fresh_until_s(site)

    def fresh_until_s(self, site: Site) -> float:
        return self.at_s + site.meter_timeout_s if self.stale_s is None else self.stale_s

    def doubt_in_force(self, site: Site, now_s: float) -> Doubt | None:
        is_fresh = self.doubt and now_s < self.doubt.at_s + site.meter_timeout_s
        return self.doubt if is_fresh else None

    def without_absurd_doubt(self) -> "Meter":
        return self if self.doubt and self.doubt.is_possible else structs.replace(self, doubt=None)

    def rewound(self, now_s: float) -> "Meter":
        """Return the meter with no time later than `now_s`, after the clock was set back."""
        doubt = self.doubt and structs.replace(self.doubt, at_s=min(self.doubt.at_s, now_s))
        return structs.replace(self, at_s=min(self.at_s, now_s), doubt=doubt, stale_s=None)


def learn(site: Site, last: Meter, reading: BuildingReading) -> Meter:
    """Return the meter with an accepted reading. A reading in amps must also have the kW."""
    solar_kw = last.solar_kw if reading.solar_kw is None else reading.solar_kw
    if reading.load_kw is None:
        return structs.replace(last, solar_kw=solar_kw)
    at_s, net_a = reading.at_s, reading.load_a or (0, 0, 0)
    load_kw = reading.load_kw

    usual_kw, seen_s = last.usual_kw.copy(), last.seen_s.copy()
    usual_solar_kw = last.usual_solar_kw.copy()
    held_s = min(at_s - last.at_s, MAX_HELD_S)
    if held_s > 0:
        place = day_bins(site, slot_of(last.at_s), 1)[0]
        seen_s[place] = min(seen_s[place] + held_s, MEMORY_S)
        known_kw = np.nan_to_num(usual_kw[place])
        usual_kw[place] = known_kw + (last.net_kw - known_kw) * held_s / seen_s[place]
        usual_solar_kw[place] += (last.solar_kw - usual_solar_kw[place]) * held_s / seen_s[place]
    faded = last.highest * np.exp((last.at_s - at_s) / HIGHEST_FADES_S)
    return Meter(
        at_s=at_s,
        load_kw=load_kw,
        solar_kw=solar_kw,
        net_a=net_a,
        highest=np.maximum(faded, reading.highest or [load_kw, *net_a]),
        usual_kw=usual_kw,
        seen_s=seen_s,
        has_amps=reading.load_a is not None,
        usual_solar_kw=usual_solar_kw,
        stale_s=reading.timeout_s and at_s + reading.timeout_s,
        lately_kw=_recent_mean_kw(last, held_s) if reading.timeout_s else None,
        has_settled_highest=True,
        is_grid=reading.is_from_grid_meter,
    )


def _recent_mean_kw(last: Meter, held_s: float) -> float:
    before_kw = last.net_kw if last.lately_kw is None else last.lately_kw
    return before_kw + (last.net_kw - before_kw) * held_s / RECENT_S


def with_passing_clouds_kw(site: Site, meter: Meter, now_s: float, slots: int) -> Floats:
    """Forecast the net load, assuming that a solar surplus that has just vanished comes back."""
    forecast_kw = forecast_net_kw(site, meter, now_s, slots)
    if meter.lately_kw is None or meter.lately_kw >= min(meter.net_kw, 0):
        return forecast_kw
    sunny = structs.replace(meter, load_kw=meter.lately_kw + meter.solar_kw)
    sunny_kw = forecast_net_kw(site, sunny, now_s, slots)
    fading = np.exp(-np.arange(slots) / CLOUD_SLOTS)
    passing_kw: Floats = sunny_kw + (forecast_kw - sunny_kw) * fading
    return passing_kw


def forecast_net_kw(site: Site, meter: Meter, now_s: float, slots: int) -> Floats:
    """Forecast the net load: the last reading, fading into the posted forecast or usual day.

    With neither of those, the last reading holds.
    """
    bins = day_bins(site, slot_of(now_s), slots)
    usual_kw = usual_net_kw(meter, bins)
    if meter.posted:
        usual_kw = _as_posted(meter, meter.posted, slot_of(now_s), usual_kw, bins)
    deviation_kw = np.nan_to_num(meter.net_kw - usual_kw[0])
    fading = np.exp(-np.arange(slots) / DEVIATION_FADES_SLOTS)
    forecast: Floats = np.where(np.isnan(usual_kw), meter.net_kw, usual_kw + deviation_kw * fading)
    return forecast


def usual_net_kw(meter: Meter, bins: Ints) -> Floats:
    """Return the usual net load in these half hours; NaN where no day has shown it."""
    usual_kw = meter.usual_kw[bins]
    return np.where(np.isnan(usual_kw), meter.usual_kw[(bins + BINS) % (2 * BINS)], usual_kw)


def _as_posted(
    meter: Meter, posted: BuildingForecast, slot: int, usual_kw: Floats, bins: Ints
) -> Floats:
    """Return the usual net load, with the posted load and solar output replacing the usual ones."""
    is_new = np.isnan(usual_kw)
    seen_bins = np.where(np.isnan(meter.usual_kw[bins]), (bins + BINS) % (2 * BINS), bins)
    solar_kw = np.where(is_new, meter.solar_kw, meter.usual_solar_kw[seen_bins])
    usual = np.array([np.where(is_new, meter.load_kw, usual_kw + solar_kw), solar_kw])
    posted_kw = from_slot(posted, slot, len(bins))
    load_kw, solar_kw = np.where(np.isnan(posted_kw), usual, posted_kw)
    net_kw: Floats = load_kw - solar_kw
    return net_kw


def merged(old: BuildingForecast | None, new: BuildingForecast) -> BuildingForecast:
    """Merge two posted forecasts. The old one applies where the new one has no value."""
    if old is None:
        return new
    posted_kw, kept = (from_slot(each, new.first_slot, len(new.load_kw)) for each in (new, old))
    if new.withdraws_solar:
        kept[1] = np.nan
    load_kw, solar_kw = np.where(np.isnan(posted_kw), kept, posted_kw)
    return BuildingForecast(new.circuit, new.first_slot, load_kw, solar_kw)


def with_posted(meter: Meter | None, posted: BuildingForecast, now_s: float) -> Meter | None:
    """Attach a posted forecast to a meter. With no meter, it stands in for one until it ends."""
    posted_kw = from_slot(posted, slot_of(now_s), len(posted.load_kw))
    if np.isnan(posted_kw).all():
        return meter
    if meter is None or not meter.has_answered:
        load_kw, solar_kw = np.nan_to_num(posted_kw[:, 0]).tolist()
        nothing = structs.replace(Meter.new(now_s), usual_kw=np.zeros(2 * BINS))
        meter = structs.replace(
            nothing, load_kw=load_kw, solar_kw=solar_kw, has_answered=meter is None
        )
    return structs.replace(meter, posted=posted)


def from_slot(posted: BuildingForecast, slot: int, count: int) -> Floats:
    """Return a row of load and a row of solar output from `slot` on; NaN where not posted."""
    place = slot - posted.first_slot + np.arange(count)
    is_inside = (place >= 0) & (place < len(posted.load_kw))
    values = np.array([posted.load_kw, posted.solar_kw]).take(place, axis=1, mode="clip")
    return np.where(is_inside, values, np.nan)


def day_bins(site: Site, first_slot: int, count: int) -> Ints:
    """Return each slot's index in `Meter.usual_kw`: its local half hour and kind of day."""
    local = local_slots(site.timezone, first_slot, count)
    return local % DAY_SLOTS // BIN_SLOTS + BINS * is_weekend(local)
