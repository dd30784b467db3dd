"""Applies the solar meters' readings, books their energy, and samples it for the forecast."""

import numpy as np
from msgspec import Struct, structs

from app.control.limits import solar as solar_limits
from app.control.limits.building import fuse_limits
from app.control.metering.accounting import Ledger, spread
from app.control.metering.building_readings import IMPOSSIBLE_LIMITS
from app.control.state.checkpoint import Checkpoint
from app.forecast import solar
from app.forecast.building import from_slot
from app.forecast.solar import Output, Outputs, Sample, Solar
from app.model.events import BuildingReading
from app.model.results import SetAside
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, slot_of

MAX_OUTPUT_KW = 5000
"""At a site with no limit, an output above this is a meter's error."""


def account(site: Site, checkpoint: Checkpoint, ledger: Ledger) -> None:
    """Book the output since the last decision, unless a meter's load includes it, and learn it."""
    if (known := checkpoint.solar) is None:
        return
    start_s, now_s = known.sample.at_s, checkpoint.now_s
    for output in (
        known.outputs.values() if solar_limits.is_counted_separately(site, checkpoint) else ()
    ):
        end_s = min(now_s, max(output.until_s, output.at_s + solar.HELD_S))
        if start_s < min(end_s, output.until_s):
            spread(ledger.building_kwh, -output.power_kw * (end_s - start_s) / 3600, start_s, end_s)
    checkpoint.solar = solar.learn(site, known, now_s)


def believed(site: Site, output: Output) -> Output:
    """Return the output, or a stale one if no site of this size could produce that much."""
    max_kw = np.nan_to_num(IMPOSSIBLE_LIMITS * fuse_limits(site, None)[0], posinf=MAX_OUTPUT_KW)
    return output if output.power_kw <= max_kw else Output(output.at_s, 0, output.at_s)


def take(site: Site, checkpoint: Checkpoint, latest: Outputs) -> list[BuildingReading]:
    """Apply the meters' latest readings and take a sample. Return the readings for shadow runs."""
    forecasts = checkpoint.building_forecasts.values()
    if not (checkpoint.solar or latest or any((f.solar_kw >= 0).any() for f in forecasts)):
        return []
    known, now_s, for_shadows = checkpoint.solar or Solar(), checkpoint.now_s, []
    # Drop readings dated in the future, which were taken before the clock was set back.
    outputs = {name: output for name, output in known.outputs.items() if output.at_s <= now_s}
    for name, read in latest.items():
        last, output = outputs.get(name), believed(site, read)
        if output == last or output.at_s < (last.at_s if last else now_s - solar.FORGOTTEN_S):
            continue
        outputs[name] = output
        _drop_meter_without_load(checkpoint, name)
        if output is not read:
            checkpoint.set_aside(SetAside(read.at_s, None, None, "solar_kw", read.power_kw))
        timeout_s = read.until_s - read.at_s
        for_shadows.append(
            BuildingReading(read.at_s, solar_kw=read.power_kw, timeout_s=timeout_s, solar_id=name)
        )
    checkpoint.solar = known = structs.replace(known, outputs=solar.newest({}, outputs))
    checkpoint.solar = _sampled(site, checkpoint, known)
    return for_shadows


class SolarState(Struct, frozen=True):
    power_kw: float | None
    read_s: float | None
    is_in_load: bool
    forecast_factor: float | None


def state(site: Site, checkpoint: Checkpoint, now_s: float) -> SolarState | None:
    """Return the solar state, with readings that only the regulator has; None without solar."""
    known = checkpoint.solar or Solar()
    latest = {name: believed(site, read) for name, read in checkpoint.regulation.solar.items()}
    outputs = solar.newest(known.outputs, latest)
    if not (outputs or known.peak_kw):
        return None
    main = solar_limits.main_meter(site, checkpoint)
    is_grid = main is not None and checkpoint.meters[main].is_grid
    return SolarState(
        power_kw=solar.measured_kw(outputs, now_s),
        read_s=max((output.at_s for output in outputs.values()), default=None),
        is_in_load=bool(is_grid) and not any(o.came_with_load for o in outputs.values()),
        forecast_factor=round(solar.factor(known), 3) if known.by_hour_kwh.any() else None,
    )


def _drop_meter_without_load(checkpoint: Checkpoint, name: str) -> None:
    """Remove a solar meter that an earlier release stored as a building meter with no load."""
    meter = checkpoint.meters.get(name)
    is_old = meter and meter.is_grid is None and name not in checkpoint.regulation.meters
    if meter and is_old and meter.has_answered and not (meter.load_kw or meter.highest.any()):
        del checkpoint.meters[name]


def _sampled(site: Site, checkpoint: Checkpoint, known: Solar) -> Solar:
    now_s, slot = checkpoint.now_s, slot_of(checkpoint.now_s)
    posted_kw = solar_limits.forecast_kw(site, checkpoint, DAY_SLOTS)
    measured_kw = solar.whole_kw(known.outputs, now_s)
    peak_kw = max(known.peak_kw, measured_kw or 0, np.nan_to_num(posted_kw).max().item())
    known = structs.replace(known, peak_kw=peak_kw)

    forecasts = checkpoint.building_forecasts
    behind_kw = {name: from_slot(each, slot, 1).item(1) for name, each in forecasts.items()}
    if (main := solar_limits.main_meter(site, checkpoint)) is not None:
        forecast_kw = solar.corrected_kw(known, posted_kw[:1], slot).item()
        behind_kw[main] = forecast_kw if measured_kw is None else measured_kw
    gross_kw = {
        name: meter.net_kw + behind_kw[name]
        for name, meter in checkpoint.meters.items()
        if meter.is_grid and not meter.is_stale(site, now_s) and behind_kw.get(name, np.nan) >= 0
    }
    now_kw = None if np.isnan(posted_kw[0]) else posted_kw.item(0)
    return structs.replace(known, sample=Sample(now_s, measured_kw, now_kw, gross_kw))
