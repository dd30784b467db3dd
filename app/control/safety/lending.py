"""How much of a proposed discharge the cars may really lend: never at the cost of a promise."""

import numpy as np

from app.control.limits.sharing import fill
from app.control.planning.proposal import Proposal
from app.control.planning.situation import Situation
from app.control.safety.reserve import Attempt, ReserveBuilder
from app.control.state.checkpoint import valid_until_s
from app.model.arrays import Floats
from app.model.slots import SLOT_S


def allowed(
    situation: Situation,
    proposal: Proposal,
    reserves: ReserveBuilder,
    owed_kwh: Floats,
    power_kw: Floats,
    grace_s: float,
) -> tuple[Floats, Attempt] | None:
    """Return each car's discharge, and the reserve that gives it back. None if no car may lend."""
    if proposal.discharge_kw is None:
        return None
    now_s, refill = situation.now_s, situation.site.refill_per_kwh_lent * situation.offered_per_kwh
    # On the real clock a charger may go silent, and hold its setpoint until that expires.
    hold_h = (valid_until_s(now_s) + SLOT_S - now_s) / 3600 if grace_s else situation.now_h
    later_h = reserves.stay_h - hold_h - (grace_s + situation.taper_s) / 3600
    available_kwh = np.minimum(situation.limits.max_kw * later_h - owed_kwh, situation.lendable_kwh)
    loan, level_kwh = situation.cars.loan, situation.cars.gained_kwh
    available_kwh = np.minimum(available_kwh, level_kwh - loan.lowest_kwh) * (
        level_kwh <= loan.highest_kwh
    )
    wanted_kw = np.minimum(proposal.discharge_kw, available_kwh / refill / hold_h) * (power_kw == 0)
    discharge_kw = _within_limits(situation, proposal, wanted_kw.clip(0), power_kw)
    discharge_kw *= discharge_kw >= loan.min_kw
    if not discharge_kw.any():
        return None
    attempt = reserves.after(owed_kwh + discharge_kw * hold_h * refill, power_kw)
    return (discharge_kw, attempt) if attempt.meets_all else None


def _within_limits(
    situation: Situation, proposal: Proposal, wanted_kw: Floats, power_kw: Floats
) -> Floats:
    """Keep the site within its export limit, and each fuse within its rating in reverse."""
    limits, other_kw = situation.limits, situation.building_kw[0] + power_kw.sum()
    other_kw += proposal.batteries.target_kw.sum() if proposal.batteries else 0
    max_kw = max(other_kw + situation.site.storage_export_kw, 0)
    wanted_kw = limits.round_down(wanted_kw * min(max_kw / max(wanted_kw.sum(), 1e-9), 1))
    surplus = max(-situation.building_kw[0], 0) * limits.typical_draw
    reverse_headroom = np.maximum([row.limit for row in limits.rows] - surplus, 0)
    return fill(limits, 0 * wanted_kw, wanted_kw, situation.by_laxity[::-1], reverse_headroom)
