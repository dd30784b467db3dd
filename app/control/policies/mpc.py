"""Model predictive control: one LP over each car's whole stay, at the expected prices."""

import numpy as np

from app.control.planning import waiting, whole_stay
from app.control.planning.demands import Demands
from app.control.planning.proposal import Proposal
from app.control.planning.situation import Situation
from app.control.planning.solver import blocks

BLOCK_WIDTHS = ((144, 3), (288, 12))
"""Single slots for twelve hours, then quarter hours, then hours."""


def propose(situation: Situation, widths: blocks.Widths = BLOCK_WIDTHS) -> Proposal:
    present = Demands.present(situation)
    demands = whole_stay.with_competitors(situation, present) or present
    edges = blocks.edges(situation, demands.until_s(situation), widths)
    edges_s = blocks.edges_s(situation, edges)
    hours = demands.hours_in(edges_s)
    leaves_s, missed = situation.leaves_s, waiting.missed_per_mwh(situation)
    risk = waiting.leave_risk(leaves_s[present.car], missed[present.car], edges_s[:-1])
    plan = whole_stay.plan(situation, demands, edges, hours, risk)

    # The plan is a mean over the slot; a car that leaves within it has less time.
    share = hours[: len(present), 0] * 3600 / (edges_s[1] - edges_s[0])
    start_s, end_s = blocks.span_s(plan.power_kw, edges_s)
    power_kw = present.per_car(situation, plan.power_kw[:, 0] / np.maximum(share, 1e-9))
    proposal = Proposal(
        power_kw.clip(0),
        planned_kw=plan.by_slot(plan.power_kw.sum(axis=0)),
        start_s=present.per_car(situation, start_s, np.nan),
        end_s=present.per_car(situation, end_s, np.nan),
        discharge_kw=(-power_kw).clip(0) if present.out_kw.any() else None,
    )
    return plan.added_to(proposal)
