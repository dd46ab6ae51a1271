"""The default termination, and the sentence that says why a run ended."""

from typing import Any

import numpy as np
from pymoo.core.termination import Termination
from pymoo.termination.max_eval import MaximumFunctionCallTermination
from pymoo.termination.max_gen import MaximumGenerationTermination
from pymoo.termination.max_time import TimeBasedTermination

from pymoo_fpd.common import Array, chunks
from pymoo_fpd.evaluation.budget import parts_of, walk
from pymoo_fpd.options import require

#: The default tolerance on Theta.
STATIONARY = 1e-4
#: A front that is not stationary gets this many periods to improve.
_STALL_PERIODS = 3

_LIMITS = {
    MaximumFunctionCallTermination: "the limit on evaluations",
    MaximumGenerationTermination: "the limit on generations",
    TimeBasedTermination: "the time limit",
}


class StationaryFrontTermination(Termination):
    """Stop once the front is stationary and has stopped improving. This is the default termination.

    A front that stops improving away from stationarity ends the run too, three periods later, and
    ``res.success`` is then False.

    Args:
        tol: The front is stationary when Theta >= -max(tol, sigma_k).
        ftol: It has improved when it has moved forward by this share of its extent, in the mean over its
            points, or by ten times as much at one end.
        period: The generations without improvement to wait for.
        n_max_gen: The upper limit on generations.
        n_max_evals: The upper limit on evaluations. None means 100,000 and 1,000 more for each variable.
    """

    def __init__(
        self,
        tol: float = STATIONARY,
        ftol: float = 2e-4,
        period: int = 20,
        n_max_gen: int = 2000,
        n_max_evals: int | None = None,
    ) -> None:
        super().__init__()
        for name, tolerance in (("tol", tol), ("ftol", ftol)):
            require(name, tolerance, "a number from 0", lambda v: v >= 0)
        for name, count in (("period", period), ("n_max_gen", n_max_gen), ("n_max_evals", n_max_evals)):
            if count is not None or name == "period":
                require(name, count, "a number from 1", lambda v: v >= 1)
        self.tol, self.ftol, self.period = tol, ftol, period
        self.criteria = [MaximumGenerationTermination(n_max_gen), MaximumFunctionCallTermination(n_max_evals)]
        #: The front when it last improved, the generations since, and whether that has ended the run.
        self.anchor: Array | None = None
        self.waited = 0
        self.settled = False

    def _update(self, algorithm: Any) -> float:
        if not hasattr(algorithm, "_is_stationary"):
            raise TypeError(
                "StationaryFrontTermination works with FrontProjectedDescent and NonmonotoneFPD only."
            )
        if self.criteria[1].n_max_evals is None:
            self.criteria[1].n_max_evals = 100_000 + 1000 * algorithm.problem.n_var
        F = np.array([individual.F for individual in algorithm.opt])
        if self.anchor is None or _advance(self.anchor, F) > self.ftol:
            self.anchor, self.waited = F, 0
        else:
            self.waited += 1
        patience = self.period * (1 if algorithm._is_stationary(self.tol) else _STALL_PERIODS)
        self.settled = self.waited >= patience
        return max(min(1.0, self.waited / patience), *(limit.update(algorithm) for limit in self.criteria))


def _advance(old: Array, new: Array) -> float:
    """Return how far the new front is ahead of the old, as a share of its extent."""
    span = np.maximum(np.ptp(new, axis=0), np.maximum(1e-6 * np.abs(new).max(axis=0), 1e-300))
    with np.errstate(over="ignore"):
        old, new = old / span, new[:: 1 + len(new) // 500] / span
        ahead = np.empty(len(new))
        for part in chunks(len(new), len(old)):
            lead = np.maximum.reduce([old[:, j] - new[part, j, None] for j in range(new.shape[1])])
            ahead[part] = lead.min(axis=1)
        return float(max(np.maximum(ahead, 0.0).mean(), 0.1 * (old.min(axis=0) - new.min(axis=0)).max()))


def verdict(algorithm: Any, halted: str | None) -> tuple[bool, str]:
    """Return ``res.success`` and ``res.message``. ``halted`` is the algorithm's own reason to stop, if any."""
    criteria = list(walk(algorithm.termination))
    ours = [c for c in criteria if isinstance(c, StationaryFrontTermination)]
    stationary = algorithm._is_stationary(ours[0].tol if ours else STATIONARY)
    met = [c for c in criteria if c.has_terminated() and not parts_of(c)]
    limit = next((text for c in met for kind, text in _LIMITS.items() if isinstance(c, kind)), None)
    converged = False
    if not algorithm.termination.has_terminated():
        reason = "The run has not ended"
    elif halted == "budget":
        reason = "Stopped because the evaluations that are left do not cover another Jacobian"
    elif halted == "idle" or any(c.settled for c in ours):
        converged = True
        reason = (
            "Converged: the front has stopped improving"
            if stationary
            else "Stalled: no step improves the front"
        )
    elif any(c.force_termination for c in criteria):
        reason = "Stopped on request"
    elif limit:
        reason = f"Stopped at {limit}"
    else:
        converged = True
        reason = f"Stopped by {type((met or criteria)[0]).__name__}"
    size = 0 if algorithm.opt is None else len(algorithm.opt)
    state = "stationary" if stationary else "not shown to be stationary"
    message = (
        f"{reason}. It has {size} point{'s' * (size != 1)} and is {state} (Theta = {algorithm.Theta:.2g})."
    )
    if algorithm.n_jac == 0 and (halted == "budget" or limit == _LIMITS[MaximumFunctionCallTermination]):
        message += (
            f" The budget was too small for a single Jacobian, which by finite differences takes "
            f"{algorithm.problem.n_var} evaluations after some 30 for checks: raise n_eval, or supply dF."
        )
    elif reason.startswith("Stalled"):
        message += " Kinks, noise, failing evaluations or a wrong Jacobian can cause this."
    return converged and stationary, message
