"""The few figures of a site's latest decision that status and metrics need, stored with it."""

from collections import Counter

from msgspec import Struct

from app.control import building, readout
from app.control.batteries import BatteryStatus, statuses
from app.control.limits.building import lacks_phases
from app.control.state.checkpoint import Checkpoint
from app.control.state.let_downs import LetDowns
from app.control.step import Outcome
from app.forecast.building import Meter
from app.model.events import Inputs
from app.model.results import METER_FAULT_TEXT, Load, Queue, Reason, SetAside, Setpoint
from app.model.site.settings import Site
from app.model.slots import slot_of
from app.service.clock import Gap, Uptime, gaps_after

SET_ASIDE_SHOWN_S = 86_400
DEGRADATIONS = (
    *("no_prices", "stale_prices", "solve_failed", "solve_timeout"),
    *("stale_meter", "silent_charger", "promise_at_risk"),
    *("disobedient_charger", "doubtful_reading", "meter_without_phases"),
    *("faulted_charger", "car_stopped_short", "stale_battery", "disobedient_battery"),
)


class MeterState(Struct, frozen=True):
    circuit: str | None
    read_s: float
    stale: bool
    load_kw: float
    solar_kw: float
    has_answered: bool = True
    fault: str | None = None
    silent_since_s: float | None = None

    @property
    def fault_text(self) -> str | None:
        return METER_FAULT_TEXT.get(self.fault or "")


class Summary(Struct, frozen=True):
    at_s: float = 0
    tick_s: float = 0
    """When the slot's first decision was made."""
    policy: str = ""
    cars: int = 0
    power_kw: float = 0
    peak_kw: float = 0
    price_per_mwh: float | None = None
    degraded: tuple[str, ...] = ()
    loads: tuple[Load, ...] = ()
    queues: tuple[Queue, ...] = ()
    fallbacks: dict[str, int] = {}
    """How many decisions there have been with each degradation."""
    safety_actions: int = 0
    silent_chargers: tuple[str, ...] = ()
    cars_at_risk: int = 0
    at_risk_kwh: float = 0
    meters: tuple[MeterState, ...] = ()
    uptime: Uptime | None = None
    """The uptime at `at_s` of the host that decided."""
    let_downs: LetDowns = LetDowns()
    top_slot: int = 0
    """The latest slot ever decided. It is ahead of `at_s` after the clock was set back."""
    disobedient_chargers: tuple[str, ...] = ()
    undeclared_chargers: tuple[str, ...] = ()
    set_aside: tuple[SetAside, ...] = ()
    """The latest readings that were not believed, from the last day."""
    set_aside_count: int = 0
    gaps_s: tuple[Gap, ...] = ()
    batteries: tuple[BatteryStatus, ...] = ()

    @property
    def fullest(self) -> Load | None:
        """The load that is nearest to its limit."""
        return max(
            self.loads, key=lambda load: (load.burden + 1e-9) / (load.limit + 1e-9), default=None
        )


def summarise(
    last: Summary,
    site: Site,
    inputs: Inputs,
    outcome: Outcome,
    setpoints: list[Setpoint],
    uptime: Uptime | None,
) -> Summary:
    checkpoint, prices = building.as_regulated(site, outcome.checkpoint), inputs.prices
    return Summary(
        at_s=inputs.now_s,
        uptime=uptime,
        gaps_s=gaps_after(
            last.gaps_s, (last.at_s, last.uptime), (inputs.now_s, uptime), last.top_slot
        ),
        top_slot=max(last.top_slot, slot_of(inputs.now_s)),
        tick_s=last.tick_s if slot_of(last.at_s) == slot_of(inputs.now_s) else inputs.now_s,
        policy=site.policy,
        cars=len(setpoints),
        power_kw=sum(point.power_kw for point in setpoints),
        peak_kw=checkpoint.peak_kw,
        price_per_mwh=None if prices.degraded == "no_prices" else float(prices.expected[0]),
        degraded=checkpoint.degraded,
        let_downs=checkpoint.let_downs,
        loads=tuple(readout.loads(site, checkpoint)),
        queues=tuple(readout.queues(checkpoint)),
        fallbacks=dict(Counter(last.fallbacks) + Counter(checkpoint.degraded)),
        safety_actions=last.safety_actions + bool(outcome.safety_acted),
        silent_chargers=tuple(p.charger_id for p in setpoints if p.reason == Reason.CHARGER_SILENT),
        disobedient_chargers=tuple(
            p.charger_id for p in setpoints if p.reason == Reason.CHARGER_DISOBEYS
        ),
        undeclared_chargers=tuple(readout.undeclared_chargers(site, checkpoint)),
        set_aside=tuple(
            r for r in checkpoint.doubted if r.at_s > checkpoint.now_s - SET_ASIDE_SHOWN_S
        ),
        set_aside_count=checkpoint.doubted_count,
        cars_at_risk=int((checkpoint.cars.answered.at_risk_kwh > 0).sum()),
        at_risk_kwh=float(checkpoint.cars.answered.at_risk_kwh.sum()),
        meters=meter_states(site, checkpoint),
        batteries=tuple(statuses(site, checkpoint.regulation.batteries, inputs.now_s)),
    )


def meter_states(site: Site, checkpoint: Checkpoint) -> tuple[MeterState, ...]:
    return tuple(
        _meter_state(site, name, meter, checkpoint.now_s)
        for name, meter in checkpoint.meters.items()
    )


def _meter_state(site: Site, name: str, meter: Meter, now_s: float) -> MeterState:
    latest = meter.without_absurd_doubt().doubt or meter
    silent_s = meter.fresh_until_s(site) if meter.has_answered or meter.doubt else meter.at_s
    return MeterState(
        circuit=name or None,
        read_s=latest.at_s,
        stale=meter.is_stale(site, now_s),
        load_kw=latest.load_kw,
        solar_kw=latest.solar_kw,
        has_answered=meter.has_answered,
        silent_since_s=silent_s if silent_s <= now_s else None,
        fault=meter.fault or ("no_phases" if lacks_phases(site, name, meter) else None),
    )
