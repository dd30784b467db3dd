"""The one safety layer: whatever a policy proposes, limits hold, then promises, then the tiers."""

import numpy as np
from msgspec import Struct

from app.control.planning.proposal import Proposal
from app.control.planning.situation import Situation
from app.control.safety import lending, priority
from app.control.safety.reasons import explain
from app.control.safety.requests import Requests
from app.control.safety.reserve import ReserveBuilder
from app.control.safety.tiers import grant
from app.control.state.checkpoint import Reserve
from app.model.arrays import Floats, Ints, any_of
from app.model.results import Reason

TOLERANCE_KW = 1e-3


class Secured(Struct, frozen=True):
    """What the safety layer makes of a proposal. Each array has one entry per car."""

    power_kw: Floats
    reason: Ints
    requests: Requests
    unmet_kwh: Floats
    reserve: Reserve | None
    acted: bool
    """Whether a limit or a promise overruled the proposal."""
    discharge_kw: Floats

    @property
    def wanted_kw(self) -> Floats:
        """What each car would take if the limits left it more headroom."""
        wanted_kw: Floats = self.requests.wanted_kw(self.power_kw) * (self.discharge_kw == 0)
        return wanted_kw


def secure(
    situation: Situation,
    proposal: Proposal,
    reserves: ReserveBuilder,
    owed_kwh: Floats,
    grace_s: float,
) -> Secured:
    """Serve the tiers if every promise can still be kept; else the promises go first."""
    promised_kwh, owed_kwh = owed_kwh, priority.kept_kwh(reserves, owed_kwh)
    requests = Requests(
        situation, proposal, owed_kwh, _due_kw(situation, reserves, owed_kwh, grace_s)
    )
    power_kw, reason = grant(requests, np.zeros(len(owed_kwh)))
    requested_kw, attempt = power_kw, reserves.after(owed_kwh, power_kw)
    if not attempt.meets_all:
        attempt = reserves.best_without_losers(owed_kwh)
        power_kw, reason = grant(requests, attempt.floor_kw)

    is_forced = power_kw > requested_kw + TOLERANCE_KW
    out_of_reach_kwh = np.maximum(owed_kwh - reserves.reach_kwh, 0) * ~situation.is_slow
    lent = lending.allowed(situation, proposal, reserves, owed_kwh, power_kw, grace_s)
    discharge_kw, attempt = lent or (requests.nothing_kw, attempt)
    return Secured(
        power_kw=power_kw,
        discharge_kw=discharge_kw,
        reason=np.where(discharge_kw > 0, int(Reason.LENDING), explain(requests, power_kw, reason)),
        requests=requests,
        unmet_kwh=attempt.unmet_kwh + out_of_reach_kwh + promised_kwh - owed_kwh,
        reserve=attempt.reserve,
        acted=any_of(is_forced) or _overloads(situation, proposal),
    )


def _due_kw(
    situation: Situation, reserves: ReserveBuilder, owed_kwh: Floats, grace_s: float
) -> Floats:
    """Return the power that each car needs now to meet its deadline with a margin.

    The margin is there because the next setpoint may come late, and a car may slow down.
    """
    limits, margin_s = situation.limits, grace_s + situation.taper_s
    has_margin = (margin_s > 0) | situation.is_slow
    if not any_of(has_margin):
        return np.zeros(len(owed_kwh))
    later_h = np.maximum(reserves.stay_h - reserves.now_h - margin_s / 3600, 0)
    due_kw = limits.round_up((owed_kwh - limits.max_kw * later_h) / situation.now_h)
    return np.where(has_margin, due_kw, 0.0)


def _overloads(situation: Situation, proposal: Proposal) -> bool:
    limits = situation.limits
    return bool(
        limits.rows
        and any_of(limits.draw @ proposal.power_kw > limits.headroom[:, 0] + TOLERANCE_KW)
    )
