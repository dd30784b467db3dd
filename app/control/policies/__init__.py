"""The policies by name. Each only proposes: the safety layer has the final say."""

from app.control.planning.proposal import Policy
from app.control.policies import greedy, lyapunov, lyapunov_paper, mpc, mpc_paper

POLICIES: dict[str, Policy] = {
    "lyapunov": lyapunov.propose,
    "lyapunov-paper": lyapunov_paper.propose,
    "greedy": greedy.propose,
    "mpc": mpc.propose,
    "mpc-paper": mpc_paper.propose,
}
USE_ESTIMATES = ("lyapunov", "mpc")
"""The policies that plan with estimates, and plan batteries and lending. Under the others a battery
does plain self-consumption.
"""
