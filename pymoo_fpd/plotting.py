"""The paper's two kinds of figure. Each function draws on Matplotlib axes, and returns them."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import ArrayLike

from pymoo_fpd.algorithms import FrontProjectedDescent
from pymoo_fpd.metrics import performance_profile, performance_ratios

__all__ = ["plot_profile", "plot_sets"]


def plot_profile(values: Mapping[str, ArrayLike], *, higher_is_better: bool = False, ax: Any = None) -> Any:
    """Draw the performance profiles of ``pymoo_fpd.metrics.performance_profile``, over every finite ratio."""
    ax = ax or plt.subplots()[1]
    ratios = np.concatenate([[1.0], *performance_ratios(values, higher_is_better=higher_is_better).values()])
    taus = np.unique(ratios[np.isfinite(ratios)])
    taus = np.append(taus, max(taus[-1] ** 1.05, 1.1))
    profiles = performance_profile(values, taus, higher_is_better=higher_is_better)
    for (name, shares), style in zip(profiles.items(), cycle(("-", "--", "-.", ":"))):
        ax.step(taus, shares, where="post", label=name, linestyle=style)
    ax.set_xscale("log" if taus[-1] > 10 else "linear")
    ax.set(xlim=(1, taus[-1]), ylim=(0, 1.02), xlabel=r"factor $\tau$ of the best", ylabel="share of instances")
    ax.legend(loc="lower right")
    return ax


def plot_sets(algorithm: Any, *, ax: Any = None) -> Any:
    """Draw F(X^k) beside F(C^k), as in the paper's Figure 1.

    Args:
        algorithm: One of this package's algorithms after a generation, or an entry of ``res.history``. It
            must have two or three objectives.
        ax: The axes to draw on, 3-D ones for three objectives.
    """
    if not isinstance(algorithm, FrontProjectedDescent) or algorithm.reference_set is None:
        raise ValueError(
            "plot_sets needs a front descent algorithm that has run: res.algorithm, or res.history[k] for X^k."
        )
    front, reference = algorithm.pop.get("F"), algorithm.reference_set.get("F")
    m = front.shape[1]
    if m > 3:
        raise ValueError(f"plot_sets draws two or three objectives, not {m}. Try pymoo's PCP on algorithm.pop.")
    ax = ax or plt.figure().add_subplot(projection="3d" if m == 3 else None)
    ax.scatter(*reference.T, s=30, facecolors="none", edgecolors="tab:orange", label="$F(C^k)$")
    ax.scatter(*front.T, s=7, color="tab:blue", label="$F(X^k)$")
    ax.set(**{f"{axis}label": f"$f_{j + 1}$" for j, axis in enumerate("xyz"[:m])})
    ax.legend()
    return ax
