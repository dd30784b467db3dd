"""The batteries' part in a decision: their readings, their energy accounts and their status."""

from typing import Literal

from msgspec import Struct, structs

from app.control.metering.accounting import Ledger, spread
from app.control.regulator import batteries
from app.control.regulator.timing import timing_of
from app.control.state.batteries import BatteryState, States
from app.control.state.checkpoint import Checkpoint
from app.model.events import BatteryReading, Inputs
from app.model.site.battery import Battery
from app.model.site.settings import Site


def apply_readings(
    site: Site, checkpoint: Checkpoint, inputs: Inputs, ledger: Ledger, since_s: float
) -> list[BatteryReading]:
    """Apply the readings and count the energy since `since_s`. Return the shadows' readings."""
    states, now_s = checkpoint.regulation.batteries, checkpoint.now_s
    if not (site.batteries or states):
        return []
    for event in inputs.events:
        if isinstance(event, BatteryReading):
            reading = structs.replace(event, at_s=min(event.at_s, now_s))
            states = batteries.observe(site, states, reading, timing_of(inputs.grace_s))
    states = batteries.moved_to(site, states, now_s)
    checkpoint.regulation = structs.replace(checkpoint.regulation, batteries=states)
    _account(site, checkpoint, ledger, since_s)
    return [
        BatteryReading(battery.id, now_s, state.stored_kwh, is_start=True)
        if battery.controlled
        else BatteryReading(battery.id, now_s, state.stored_kwh, state.power_kw)
        for _, battery, state, _ in batteries.known(site, states, now_s)
    ]


def _account(site: Site, checkpoint: Checkpoint, ledger: Ledger, since_s: float) -> None:
    """Add to the ledger what each battery took in and gave out since it was last counted."""
    counted, checkpoint.battery_totals = checkpoint.battery_totals, {}
    for battery in site.batteries:
        if state := checkpoint.regulation.batteries.get(battery.id):
            totals = checkpoint.battery_totals[battery.id] = state.charged_kwh, state.discharged_kwh
            before = counted.get(battery.id, totals)
            in_kwh, out_kwh = totals[0] - before[0], totals[1] - before[1]
            for by_slot, amount in (
                (ledger.battery_kwh, in_kwh - out_kwh),
                (ledger.stored_kwh, in_kwh * battery.one_way - out_kwh / battery.one_way),
                (ledger.wear_cost, out_kwh * battery.wear_per_mwh / 1000),
            ):
                spread(by_slot, amount, since_s, checkpoint.now_s)


class BatteryStatus(Struct, frozen=True):
    """A battery as the API shows it. `watched` means that it is read but not controlled."""

    id: str
    state: Literal["controlled", "watched", "not_following", "stale", "not_known"]
    read_s: float | None = None
    stored_kwh: float | None = None
    power_kw: float | None = None
    setpoint_kw: float | None = None


def statuses(site: Site, states: States, now_s: float) -> list[BatteryStatus]:
    return [_status(site, battery, states.get(battery.id), now_s) for battery in site.batteries]


def _status(site: Site, battery: Battery, own: BatteryState | None, now_s: float) -> BatteryStatus:
    if own is None or now_s >= own.stale_s(site):
        return BatteryStatus(
            battery.id, "stale" if own else "not_known", own.read_s if own else None
        )
    shown = own.read_s, own.stored_kwh, own.measured_kw
    if not battery.controlled:
        return BatteryStatus(battery.id, "watched", *shown)
    follows = own.takes_setpoints(site, battery, now_s)
    return BatteryStatus(
        battery.id, "controlled" if follows else "not_following", *shown, own.setpoint_kw
    )
