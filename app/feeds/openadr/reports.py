"""The reports that an event asks for: when each is due, and what it says."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from app.feeds.openadr.models import ReportDescriptor
from app.feeds.openadr.signals import SIMPLE, Timed, values
from app.feeds.openadr.timing import MAX_INTERVALS, Interval, Timing, after, start_of
from app.model.arrays import Floats
from app.model.errors import InputError
from app.model.grid.openadr import Vtn
from app.model.slots import SLOT_S, iso, slot_of

_UNITS = {"USAGE": "KWH", "USAGE_FORECAST": "KWH", "DEMAND": "KW", "SIMPLE_LEVEL": None}
OWN_INTERVAL_S = 900
"""The reporting interval for an event that leaves it to the client."""


class Load(NamedTuple):
    """The site's import in each slot: drawn before `slot`, and planned from it; NaN if unknown."""

    slots: range
    slot: int
    import_kw: Floats


class Due(NamedTuple):
    """A report that is due, and the intervals that it covers."""

    due_s: float
    intervals: list[Interval]


def timing_for_reports(timed: Timed) -> Timing:
    """Return the intervals to report on: the event's own, or implied ones if none of those end."""
    event, timing, period = timed.event, timed.timing, timed.event.interval_period
    if event.intervals:
        if not timing.intervals or timing.intervals[0].end_s < math.inf:
            return timing
        first, end_s = timing.intervals[0], timing.end_s
    else:
        start_s, length = start_of(event, timed.seen_s), period.duration if period else None
        first = Interval(0, start_s, after(start_s, length or "P9999Y", "duration"), 0, [])
        end_s = after(start_s, event.duration or "PT0S", "duration")
        end_s = end_s if end_s > start_s else math.inf
    if first.end_s == first.start_s:
        return timing  # it is cancelled
    if first.end_s == math.inf:
        start_s = first.start_s - first.start_s % OWN_INTERVAL_S
        first = first._replace(start_s=start_s, end_s=start_s + OWN_INTERVAL_S)
    return Timing([first], first.end_s - first.start_s, end_s)


def check(wanted: ReportDescriptor) -> None:
    """Refuse a report that the site cannot give."""
    where = f"the report {wanted.payload_type[:60]}"
    if wanted.payload_type not in _UNITS:
        raise InputError(where, f"is not sent; only {', '.join(_UNITS)} are")
    if (own := _UNITS[wanted.payload_type]) and (wanted.units or own).upper() != own:
        raise InputError(where, f"is sent only in {own}")


def _is_forecast(wanted: ReportDescriptor) -> bool:
    return not wanted.historical or wanted.payload_type == "USAGE_FORECAST"


def due(
    timed: Timed, wanted: ReportDescriptor, load: Load, now_s: float, reported_s: float
) -> Iterator[Due]:
    """Yield the reports that are due after `reported_s`, oldest first (User Guide, section 7.5).

    One is due at the end of its last interval, and a forecast at the start of its first. Of those
    from before the event was seen, only the latest is.
    """
    timing, is_forecast = timing_for_reports(timed), _is_forecast(wanted)
    size, found = len(timing.intervals), []
    covered = next(n for n in (wanted.num_intervals, wanted.frequency, size, 1) if n > 0)
    every = wanted.frequency if wanted.frequency > 0 else covered
    first = wanted.start_interval
    if first < 0:
        first = 0 if is_forecast else (max(size, covered) if wanted.repeat == 1 else every) - 1
    for index, interval in timing.between(load.slots.start * SLOT_S, now_s + 1):
        number, early = divmod(index - first, every)
        if early and not is_forecast and timing.at(index + 1) is None:
            number, early, index = number + 1, 0, index + every - early  # a shorter last report
        if early or number < 0 or 0 <= wanted.repeat <= number:
            continue
        if is_forecast or interval.end_s <= load.slot * SLOT_S:
            indexes = range(index, index + covered) if is_forecast else range(index + 1)[-covered:]
            found.append((interval.start_s if is_forecast else interval.end_s, indexes))
    found.sort(key=lambda each: each[0])
    missed = len(found) if is_forecast else sum(due_s <= timed.seen_s for due_s, _ in found)
    for due_s, indexes in found[max(missed - 1, 0) :]:
        if due_s > reported_s:
            yield Due(due_s, _numbered(timed, timing, indexes))


def _numbered(timed: Timed, timing: Timing, indexes: range) -> list[Interval]:
    """Return the intervals at `indexes`. The event's keep their ids; implied ones count from 0."""
    found = [each for index in indexes[:MAX_INTERVALS] if (each := timing.at(index))]
    found = [each for each in found if each.end_s < math.inf]
    return found if timed.event.intervals else [i._replace(id=n) for n, i in enumerate(found)]


def body(
    timed: Timed, wanted: ReportDescriptor, report: Due, vtn: Vtn, load: Load
) -> dict[str, Any]:
    """Return the request for `POST /reports`."""
    event, name = timed.event, vtn.ven_name or vtn.client_id or "driftcharge"
    reading = "FORECAST" if _is_forecast(wanted) else "ESTIMATED"
    if wanted.payload_type == "DEMAND" and not _is_forecast(wanted):
        reading = "PEAK" if wanted.reading_type == "PEAK" else "MEAN"
    payload_descriptor = {
        "objectType": "REPORT_PAYLOAD_DESCRIPTOR",
        "payloadType": wanted.payload_type,
    }
    if units := _UNITS[wanted.payload_type]:
        payload_descriptor |= {"readingType": reading, "units": units}
    intervals = [
        {
            "id": each.id,
            "intervalPeriod": {
                "start": iso(each.start_s),
                "duration": f"PT{each.end_s - each.start_s:.0f}S",
            },
            "payloads": list(_payloads(timed, wanted, each, vtn, load)),
        }
        for each in report.intervals
    ]
    resource = "AGGREGATED_REPORT" if wanted.aggregate else next(iter(vtn.targets), name)
    return ({"programID": event.program_id} if vtn.version == "3.0" else {}) | {
        "eventID": event.id,
        "clientName": name,
        "reportName": f"{wanted.payload_type} {resource} {iso(report.due_s)} {event.id}",
        "payloadDescriptors": [payload_descriptor],
        "resources": [{"resourceName": resource, "intervals": intervals}],
    }


def _payloads(
    timed: Timed, wanted: ReportDescriptor, interval: Interval, vtn: Vtn, load: Load
) -> Iterator[dict[str, Any]]:
    if wanted.payload_type == "SIMPLE_LEVEL":
        value = _level(timed, interval, load.slots) if vtn.level_kw else 0
    else:
        value = _measure(wanted, interval, load)
    yield {"type": wanted.payload_type, "values": [0 if math.isnan(value) else round(value, 3)]}
    if math.isnan(value):
        yield {"type": "DATA_QUALITY", "values": ["MISSING"]}


def _level(timed: Timed, interval: Interval, slots: range) -> float:
    """Return the highest level that the site followed in the interval."""
    since_s = max(interval.start_s, timed.seen_s)
    touching = (v for v in values(timed, SIMPLE, slots) if v.start_s < interval.end_s)
    return max((int(each.value) for each in touching if each.end_s > since_s), default=0)


def _measure(wanted: ReportDescriptor, interval: Interval, load: Load) -> float:
    """Return kWh or kW. A slot that lies partly in the interval counts by its share."""
    first, stop = slot_of(interval.start_s), -slot_of(-interval.end_s)
    if first < load.slots.start or stop > load.slots.stop:
        return math.nan
    power_kw = load.import_kw[first - load.slots.start : stop - load.slots.start]
    edges_s = np.clip(np.arange(first, stop + 1) * SLOT_S, interval.start_s, interval.end_s)
    if wanted.payload_type != "DEMAND":
        return float(power_kw @ np.diff(edges_s)) / 3600
    if wanted.reading_type == "PEAK" and not _is_forecast(wanted):
        return float(power_kw.max())
    return float(np.average(power_kw, weights=np.diff(edges_s)))
