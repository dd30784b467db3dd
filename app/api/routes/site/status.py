"""A site's status: its loads, meters, batteries and latest decision."""

from datetime import datetime

from fastapi import APIRouter
from msgspec import to_builtins
from msgspec.structs import asdict

from app.api.access import Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, moment
from app.api.routes.pricing.feeds import FeedAnswer, feeds_of
from app.model.grid.grid_limits import Scope
from app.model.results import Load
from app.model.site.settings import Site
from app.model.slots import slot_start, to_datetime
from app.service.clock import ManualClock
from app.service.reports.charging import waiting
from app.service.reports.energy import flows
from app.service.reports.site import status

router = APIRouter(tags=["Sites"], route_class=BoundedRoute)


class LoadAnswer(Answer):
    circuit: str | None
    """Null for the site's connection."""
    phase: str | None
    """Null for a limit in kW; else the figures are amps on this phase, or of `imbalance`."""
    limit: float
    cars: float
    building: float
    discharge: float
    """What batteries take off the limit. One that charges is in `building`."""
    curtailed_until: datetime | None = None
    """In `/status`: the end of the grid limit or curtailment that sets `limit`, if one does."""
    limited_by: str | None = None
    """In `/status`: the source of that limit, which may have no end."""
    scope: Scope = "site"
    """Under `controllable`, `building` is the batteries' charging less the solar surplus."""


class ShadowAnswer(Answer):
    policy: str
    lag: int
    """How many live decisions it has yet to replay."""
    error: str | None


class MeterAnswer(Answer):
    circuit: str | None
    last_reading: datetime
    stale: bool
    load_kw: float
    """Without the chargers."""
    solar_kw: float
    has_answered: bool
    """False until its first reading. `last_reading` is then when it was added."""
    fault: str | None
    """`frozen`, `reversed`, `not_following`, `wrong_phases` or `no_phases`."""
    fault_text: str | None


class BatteryAnswer(Answer):
    id: str
    state: str
    """`controlled`, `watched`, `not_following`, `stale` or `not_known`."""
    last_reading: datetime | None
    stored_kwh: float | None
    power_kw: float | None
    """As measured; negative is a discharge. Null, like `stored_kwh`, without a fresh reading."""
    setpoint_kw: float | None


class SolarAnswer(Answer):
    power_kw: float | None
    """The sum of the solar meters' fresh readings. Null if there is none: it is then unknown."""
    last_reading: datetime | None
    is_in_load: bool
    """The site's meter is net of it, so the building itself uses that `load_kw` plus this."""
    forecast_factor: float | None
    """The past weeks' measured energy over their forecast; null until there have been both."""


class FlowAnswer(Answer):
    power_kw: float | None
    """Null if it is not known."""
    basis: str
    """`measured`, `calculated` from the other parts, partly `assumed`, or `unknown`."""


class FlowsAnswer(Answer):
    """`grid` + `solar` = `battery` + `building` + `cars`. A part that the site lacks is null."""

    grid: FlowAnswer
    """Negative while exporting."""
    solar: FlowAnswer | None = None
    battery: FlowAnswer | None = None
    """Negative while discharging."""
    building: FlowAnswer | None = None
    """Its own load. Null if no meter sees it."""
    cars: FlowAnswer
    """What the cars draw, less what they lend."""
    unknown_kw: float | None
    """What the unknown parts take together; negative if they supply it. Null if all are known."""


class SetAsideAnswer(Answer):
    time: datetime
    charger_id: str | None
    """Null for a building's meter."""
    circuit: str | None
    field: str
    value: float


class LetDownAnswer(Answer):
    visits: int
    """Visits by drivers who gave no departure time."""
    cars: float
    """The expected number that left with much less energy than under plain load balancing."""
    queue: float
    """The virtual queue that sets how cautiously such cars are planned."""


class StatusAnswer(Answer):
    now: datetime
    manual_clock: bool
    feeds: list[FeedAnswer]
    slot_start: datetime
    """The slot of the latest decision."""
    last_tick: datetime
    last_decision: datetime
    policy: str
    degraded: list[str]
    """Empty when all is well."""
    error: str | None
    """Why the last attempt at a tick failed."""
    cars: int
    power_kw: float
    peak_kw: float
    """In this billing period."""
    price_per_mwh: float | None
    flows: FlowsAnswer
    loads: list[LoadAnswer]
    meters: list[MeterAnswer]
    batteries: list[BatteryAnswer]
    battery_planned_kw: list[float]
    """The batteries' total in each slot from the present one. Negative is a discharge."""
    solar: SolarAnswer | None
    """Null if the site has neither a solar reading nor a solar forecast."""
    silent_chargers: list[str]
    disobedient_chargers: list[str]
    """Chargers that draw more than their setpoints. They are counted at what they draw."""
    undeclared_chargers: list[str]
    """Chargers that have a car but are not in the wiring. They are counted on every circuit."""
    set_aside: list[SetAsideAnswer]
    """The last day's implausible readings, up to 20. No total, peak or forecast uses them."""
    planned_kw: list[float]
    """The cars' planned load in each slot from `slot_start`."""
    shadows: list[ShadowAnswer]
    let_down: LetDownAnswer


def _load(site: Site, load: Load, at_s: float) -> LoadAnswer:
    cut = waiting.grid_limit_on(site, load, at_s)
    return LoadAnswer(
        **asdict(load),
        curtailed_until=cut.end if cut else None,
        limited_by=cut.source if cut else None,
    )


@router.get("/status")
def get_status(access: Viewer) -> StatusAnswer:
    """Get the site's state: what is degraded, the loads against their limits, and the last tick."""
    found = status.of_site(access.service, access.site_id)
    row, summary = found.row, found.summary
    return StatusAnswer(
        now=to_datetime(found.now_s),
        manual_clock=isinstance(access.service.clock, ManualClock),
        feeds=feeds_of(access),
        slot_start=slot_start(row.slot),
        last_tick=to_datetime(summary.tick_s),
        last_decision=to_datetime(summary.at_s),
        policy=summary.policy,
        degraded=list(found.degraded),
        let_down=LetDownAnswer(
            visits=summary.let_downs.visits,
            cars=summary.let_downs.count,
            queue=summary.let_downs.length,
        ),
        error=row.error,
        cars=summary.cars,
        power_kw=summary.power_kw,
        peak_kw=summary.peak_kw,
        price_per_mwh=summary.price_per_mwh,
        flows=FlowsAnswer.model_validate(
            to_builtins(found.flows) | {"unknown_kw": flows.unknown_kw(found.flows)}
        ),
        loads=[_load(row.site, load, summary.at_s) for load in summary.loads],
        meters=[
            MeterAnswer.model_validate(
                asdict(meter)
                | {"last_reading": to_datetime(meter.read_s), "fault_text": meter.fault_text}
            )
            for meter in summary.meters
        ],
        batteries=[
            BatteryAnswer.model_validate(asdict(each) | {"last_reading": moment(each.read_s)})
            for each in found.batteries
        ],
        battery_planned_kw=found.battery_planned_kw.round(3).tolist(),
        solar=found.solar
        and SolarAnswer.model_validate(
            asdict(found.solar) | {"last_reading": moment(found.solar.read_s)}
        ),
        silent_chargers=list(summary.silent_chargers),
        disobedient_chargers=list(summary.disobedient_chargers),
        undeclared_chargers=list(summary.undeclared_chargers),
        set_aside=[
            SetAsideAnswer.model_validate(asdict(reading) | {"time": to_datetime(reading.at_s)})
            for reading in summary.set_aside
        ],
        planned_kw=found.planned_kw.tolist(),
        shadows=[
            ShadowAnswer(policy=s.policy, lag=row.serial - s.serial, error=s.error)
            for s in found.shadows
        ],
    )
