"""The live policy beside its shadows."""

from datetime import datetime

from fastapi import APIRouter, Response

from app.api.access import Viewer
from app.api.exports import CSV_ANSWER, WantsCsv, csv_answer
from app.api.fields import Answer, End, Start, period
from app.model.slots import slot_start
from app.service.reports.history import comparison

router = APIRouter(tags=["Comparison"])


class PolicyFigures(Answer):
    policy: str
    live: bool
    complete: bool
    """False for a shadow that was added or restarted after the period's start."""
    error: str | None
    """Why a shadow's last decision failed."""
    cost: float
    """`energy_cost` plus `demand_cost`, in the currency of the prices."""
    energy_cost: float
    demand_cost: float
    """The whole charge on the peak within the period, for each billing period that it touches."""
    energy_kwh: float
    unpriced_kwh: float
    """The part of `energy_kwh` that has no price, and so no cost."""
    cost_per_mwh: float | None
    cars: int
    """Sessions that closed in the period. Shortfall, delay and pauses are theirs."""
    cars_short: int
    shortfall_kwh: float
    mean_delay_minutes: float | None
    worst_delay_minutes: float
    peak_kw: float
    pauses: int
    saving: float | None
    """What greedy would have cost for as much energy, less `cost`."""
    saving_percent: float | None
    storage_cost: float
    """What batteries and lending added to `energy_cost`, with wear. Negative where they paid."""
    lent_kwh: float
    """What cars gave back. The energy that made up for it is not in `energy_kwh`."""
    energy_per_mwh: float | None
    """The mean price of what the cars drew, without demand charges or storage."""
    energy_saving: float | None
    peak_saving: float | None
    """With `energy_saving`, it makes up `saving`."""
    uncontrolled_bill: float | None
    """`cost` and `saving`, and the building's energy as far as a meter shows it."""
    bill_saving_percent: float | None


class Comparison(Answer):
    start: datetime
    end: datetime
    policies: list[PolicyFigures]
    """The live run comes first."""


@router.get("/comparison", response_model=Comparison, responses=CSV_ANSWER)
def get_comparison(
    access: Viewer, as_csv: WantsCsv, start: Start = None, end: End = None
) -> Comparison | Response:
    """Compare policies' cost, energy, shortfall, delay and peak; by default, over all time.

    The period is rounded outward to slots, or to UTC days where only daily totals are left. Energy
    costs its true price, or else the posted forecast, under the tariff of the time, so a late price
    changes past costs. Energy with neither is `unpriced_kwh`, and costs nothing.

    Each billing period that is touched adds its whole demand charge, for the peaks within the time
    asked for. A ratchet also sees earlier periods. Shortfalls, delays and pauses are of the
    sessions that closed in the period.

    A shadow that was added or restarted after `start` has `complete: false`. `saving` is null
    without a complete greedy shadow.
    """
    slots, runs = comparison.compare(access.service, access.site_id, *period(start, end))
    span = {"start": slot_start(slots.start), "end": slot_start(slots.stop)}
    policies = [PolicyFigures.model_validate(figures) for figures in runs]
    if as_csv:
        rows = (span | dict(figures) for figures in policies)
        return csv_answer("comparison", [*span, *PolicyFigures.model_fields], rows)
    return Comparison(**span, policies=policies)
