"""Uncontrolled charging: energy that no policy may delay, and that a policy plans around."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from app.control.limits.limits import EPS
from app.control.planning.proposal import Policy, Proposal
from app.control.planning.situation import Situation
from app.model.arrays import Floats, all_of, any_of
from app.model.slots import SLOT_H, SLOT_S


def around(policy: Policy, situation: Situation) -> Proposal:
    """Ask the policy with that energy counted as building load, and add it to the plan."""
    if not any_of(situation.immediate_kwh):
        return policy(situation)
    limits, weight = situation.limits, situation.limits.max_kw * (situation.immediate_kwh > 0)
    draw = limits.draw @ weight / weight.sum()
    load_kw = _load_kw(situation, draw)
    if all_of(situation.immediate_kwh >= situation.need_kwh) and not situation.has_storage:
        return Proposal(np.zeros(len(weight)), planned_kw=np.trim_zeros(load_kw, "b"))

    headroom = np.maximum(limits.headroom - np.outer(draw, load_kw), 0)
    headroom[:, 0] = limits.headroom[:, 0]  # the safety layer shares out the present slot exactly
    limits_left = structs.replace(limits, headroom=headroom)
    proposal = policy(
        replace(situation, limits=limits_left, building_kw=situation.building_kw + load_kw)
    )
    planned_kw = None
    if proposal.planned_kw is not None:
        planned_kw = load_kw.copy()
        planned_kw[: len(proposal.planned_kw)] += proposal.planned_kw
        planned_kw = np.trim_zeros(planned_kw, "b")
    return structs.replace(proposal, planned_kw=planned_kw)


def _load_kw(situation: Situation, draw: Floats) -> Floats:
    """Return the load by slot: each car at full power until it has that energy, within limits."""
    limits, slots = situation.limits, situation.limits.headroom.shape[1]
    edges_s = np.maximum((situation.slot + np.arange(slots + 1)) * SLOT_S, situation.now_s)
    hours = np.diff(edges_s) / 3600
    charge_s = 3600 * situation.immediate_kwh / np.maximum(limits.max_kw, EPS)
    ends_s = np.minimum(situation.now_s + charge_s, situation.end_s)[charge_s > 0]
    drawing_s = np.minimum(edges_s[:, None], ends_s) - situation.now_s
    asked_kwh = drawing_s @ limits.max_kw[charge_s > 0] / 3600

    max_kw = (limits.headroom[draw > 0] / draw[draw > 0, None]).min(axis=0, initial=np.inf)
    max_kw = np.minimum(max_kw, asked_kwh[-1] / min(hours[0], SLOT_H))
    fits_kwh = np.append(0, np.cumsum(max_kw * hours))
    given_kwh = fits_kwh + np.minimum.accumulate(asked_kwh - fits_kwh)
    load_kw: Floats = (np.diff(given_kwh) / hours).round(6)
    return load_kw
