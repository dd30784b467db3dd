"""Other load less solar output, from a meter's last reading and its past days."""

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
"""A half hour's mean rests on about its last four days."""
HIGHEST_FADES_S = 30 * 86_400
DEVIATION_FADES_SLOTS = 24
LATELY_S, CLOUD_SLOTS = 1800, 2
"""A surplus that has just gone is expected back at its mean of that span, within these slots."""


class Doubt(Struct, frozen=True):
    """A reading that cuts power, but enters nothing else until the next one confirms it."""

    at_s: float
    load_kw: float
    solar_kw: float
    load_a: tuple[float, float, float] | None
    is_possible: bool
    """If not, nothing confirms it, and it is not shown as a load."""


class Meter(Struct, frozen=True):
    at_s: float
    """When the load was last read. A solar reading alone does not keep it fresh."""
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
    """If not, it was added at `at_s` and has yet to answer."""
    stale_s: float | None = None
    """When it goes stale, if not `meter_timeout_s` after `at_s`."""
    is_distrusted: bool = False
    """It has failed to show what the cars did, so it counts as stale."""
    fault: str | None = None
    """What is wrong with it, once that is sure."""
    is_any_phase: bool = False
    """The cars behind it may be on other phases than the declared ones."""
    taught_s: float = 0
    """The time of the last decision that learned from its readings."""
    synced_s: float = 0
    """The time of the last decision that took its state from the regulator."""
    lately_kw: float | None = None
    """The mean net load of the last half hour, for a meter that is read every few seconds."""
    has_settled_highest: bool = False
    """Earlier releases counted cars that were still following a cut into `highest`."""
    is_grid: bool | None = None
    """Whether it has the cars and any solar output in it. None until it has shown a load."""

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
        doubt = self.doubt and structs.replace(self.doubt, at_s=min(self.doubt.at_s, now_s))
        return structs.replace(self, at_s=min(self.at_s, now_s), doubt=doubt, stale_s=None)


def learn(site: Site, last: Meter, reading: BuildingReading) -> Meter:
    """`reading` is believed. If it has amps, it has the same load in kW too."""
    solar_kw = last.solar_kw if reading.solar_kw is None else reading.solar_kw
    if reading.load_kw is None:
        return structs.replace(last, solar_kw=solar_kw)
    at_s, net_a = reading.at_s, reading.load_a or (0, 0, 0)
    load_kw = reading.load_kw

    usual_kw, seen_s = last.usual_kw.copy(), last.seen_s.copy()
    usual_solar_kw = last.usual_solar_kw.copy()
    held_s = min(at_s - last.at_s, 1800)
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
        lately_kw=_lately_kw(last, held_s) if reading.timeout_s else None,
        has_settled_highest=True,
        is_grid=reading.is_from_grid_meter,
    )


def _lately_kw(last: Meter, held_s: float) -> float:
    before_kw = last.net_kw if last.lately_kw is None else last.lately_kw
    return before_kw + (last.net_kw - before_kw) * held_s / LATELY_S


def with_passing_clouds_kw(site: Site, meter: Meter, now_s: float, slots: int) -> Floats:
    """Return the forecast of the net load, in which a recent surplus comes back soon."""
    forecast_kw = forecast_net_kw(site, meter, now_s, slots)
    if meter.lately_kw is None or meter.lately_kw >= min(meter.net_kw, 0):
        return forecast_kw
    sunny = structs.replace(meter, load_kw=meter.lately_kw + meter.solar_kw)
    sunny_kw, fading = (
        forecast_net_kw(site, sunny, now_s, slots),
        np.exp(-np.arange(slots) / CLOUD_SLOTS),
    )
    passing_kw: Floats = sunny_kw + (forecast_kw - sunny_kw) * fading
    return passing_kw


def forecast_net_kw(site: Site, meter: Meter, now_s: float, slots: int) -> Floats:
    """The last reading, fading into the posted forecast or the usual day.

    With no past day, the last reading.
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
    """Return NaN where neither kind of day has been seen."""
    usual_kw = meter.usual_kw[bins]
    return np.where(np.isnan(usual_kw), meter.usual_kw[(bins + BINS) % (2 * BINS)], usual_kw)


def _as_posted(
    meter: Meter, posted: BuildingForecast, slot: int, usual_kw: Floats, bins: Ints
) -> Floats:
    """The posted load and solar output, each in the place of its usual value."""
    is_new = np.isnan(usual_kw)
    seen_bins = np.where(np.isnan(meter.usual_kw[bins]), (bins + BINS) % (2 * BINS), bins)
    solar_kw = np.where(is_new, meter.solar_kw, meter.usual_solar_kw[seen_bins])
    usual = np.array([np.where(is_new, meter.load_kw, usual_kw + solar_kw), solar_kw])
    told = from_slot(posted, slot, len(bins))
    load_kw, solar_kw = np.where(np.isnan(told), usual, told)
    net_kw: Floats = load_kw - solar_kw
    return net_kw


def merged(old: BuildingForecast | None, new: BuildingForecast) -> BuildingForecast:
    """The old one holds where the new one does not say."""
    if old is None:
        return new
    told, kept = (from_slot(each, new.first_slot, len(new.load_kw)) for each in (new, old))
    if new.withdraws_solar:
        kept[1] = np.nan
    load_kw, solar_kw = np.where(np.isnan(told), kept, told)
    return BuildingForecast(new.circuit, new.first_slot, load_kw, solar_kw)


def with_posted(meter: Meter | None, posted: BuildingForecast, now_s: float) -> Meter | None:
    """Where there is no meter, the forecast stands in for its reading until it has run out."""
    told = from_slot(posted, slot_of(now_s), len(posted.load_kw))
    if np.isnan(told).all():
        return meter
    if meter is None or not meter.has_answered:
        load_kw, solar_kw = np.nan_to_num(told[:, 0]).tolist()
        nothing = structs.replace(Meter.new(now_s), usual_kw=np.zeros(2 * BINS))
        meter = structs.replace(
            nothing, load_kw=load_kw, solar_kw=solar_kw, has_answered=meter is None
        )
    return structs.replace(meter, posted=posted)


def from_slot(posted: BuildingForecast, slot: int, count: int) -> Floats:
    """A row of load and a row of solar output."""
    place = slot - posted.first_slot + np.arange(count)
    is_inside = (place >= 0) & (place < len(posted.load_kw))
    values = np.array([posted.load_kw, posted.solar_kw]).take(place, axis=1, mode="clip")
    return np.where(is_inside, values, np.nan)


def day_bins(site: Site, first_slot: int, count: int) -> Ints:
    local = local_slots(site.timezone, first_slot, count)
    return local % DAY_SLOTS // BIN_SLOTS + BINS * is_weekend(local)
