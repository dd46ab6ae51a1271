"""The figures and tables of the ``paper`` command."""

import csv
from itertools import combinations
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from pymoo.optimize import minimize
from scipy.stats import binomtest

from pymoo_fpd import NonmonotoneFPD
from pymoo_fpd.benchmark.paper import MEMORIES
from pymoo_fpd.benchmark.store import Run
from pymoo_fpd.benchmark.tables import markdown
from pymoo_fpd.common import Array
from pymoo_fpd.metrics import Purity, hypervolume_gaps, performance_profile
from pymoo_fpd.plotting import plot_profile, plot_sets
from pymoo_fpd.problems import UF2

#: Each metric, and whether higher is better.
METRICS = {"purity": True, "hypervolume gap": False, "N_f^m": False, "alpha^m": True}
#: The factors at which the tables read the performance profiles.
_TAUS = (1.1, 2, 10)
_TITLES = {"N_f^m": "$N_f^m$", "alpha^m": r"$\alpha^m$"}

Instances = dict[tuple[str, int], dict[str, Run]]
#: For each metric and solver, a value per instance.
Scores = dict[str, dict[str, Array]]


def report(jobs: list[dict[str, Any]], runs: list[Run], folder: Path) -> str:
    """Write the profiles, their tables and the CSV, and return the tables."""
    instances: Instances = {}
    for job, run in zip(jobs, runs, strict=True):
        instances.setdefault((job["problem"], job["n"]), {})[job["solver"]] = run
    solvers = list(dict.fromkeys(j["solver"] for j in jobs if j["solver"] == "FPD_NMT" or j["solver"] not in MEMORIES))
    scores, sizes = _scores(instances, solvers), np.array([n for _, n in instances])
    groups = {"All instances": sizes > 0, "n <= 30": sizes <= 30, "n > 30": sizes > 30}
    main = {
        title: {metric: {name: row[chosen] for name, row in rows.items()} for metric, rows in scores.items()}
        for title, chosen in groups.items()
        if chosen.any()
    }
    _plot(main, folder / "profiles.png")
    text = "".join(_table(title, group) for title, group in main.items())
    memory = {key: found for key, found in instances.items() if set(MEMORIES) <= set(found)}
    if memory:
        by_name = _scores(memory, list(MEMORIES))
        by_memory = {metric: {f"M = {MEMORIES[s]}": row for s, row in rows.items()} for metric, rows in by_name.items()}
        _plot({"The memory M": by_memory}, folder / "memory.png")
        text += _table("The memory M", by_memory)
    text += f"{sum(run.error is not None for run in runs)} of {len(runs)} runs failed.\n"
    (folder / "paper.md").write_text(text, encoding="utf-8")
    with open(folder / "paper.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["problem", "n", "solver", *METRICS, "points", "generations", "evaluations"])
        for row, (key, found) in enumerate(instances.items()):
            for name in solvers:
                run = found[name]
                counts = len(run.arrays.get("F", ())), run.values.get("n_gen"), run.values.get("n_eval")
                writer.writerow([*key, name, *(scores[metric][name][row] for metric in METRICS), *counts])
    return text


def _scores(instances: Instances, solvers: list[str]) -> Scores:
    table = np.full((len(METRICS), len(solvers), len(instances)), np.nan)
    for column, found in enumerate(instances.values()):
        rows = [row for row, name in enumerate(solvers) if found[name].error is None]
        runs = [found[solvers[row]] for row in rows]
        if runs:
            fronts = [run.arrays["F"] for run in runs]
            purity = Purity(fronts)
            searches = [[run.values[name] for run in runs] for name in ("evals_per_search", "mean_step")]
            table[:, rows, column] = [[purity.do(F) for F in fronts], hypervolume_gaps(fronts).tolist(), *searches]
    return {metric: dict(zip(solvers, rows, strict=True)) for metric, rows in zip(METRICS, table, strict=True)}


def _table(title: str, scores: Scores) -> str:
    """Return each solver's share of wins, its median and its profile, and a sign test for each pair of solvers."""
    names, rows = list(scores["purity"]), []
    pairs = list(combinations(names, 2))
    for metric, higher in METRICS.items():
        values = scores[metric]
        best = performance_profile(values, 1.0, higher_is_better=higher)
        finite = {name: row[np.isfinite(row)] for name, row in values.items()}
        cells = [f"{best[s]:.0%} ({np.median(finite[s]):.3g})" if len(finite[s]) else "-" for s in names]
        costs = {
            name: np.nan_to_num(-row if higher else row, nan=np.inf, posinf=np.inf) for name, row in values.items()
        }
        for a, b in pairs:
            wins, losses = int((costs[a] < costs[b]).sum()), int((costs[b] < costs[a]).sum())
            cells.append(f"{wins} : {losses}, p = {binomtest(wins, wins + losses).pvalue if wins + losses else 1:.2g}")
        profile = performance_profile(values, _TAUS, higher_is_better=higher)
        rows.append([metric, *cells, *(" / ".join(f"{share:.0%}" for share in profile[s]) for s in names)])
    header = ["metric", *(f"{name}: best on (median)" for name in names), *(f"wins, {a} : {b}" for a, b in pairs)]
    header += [f"{name}: within {' / '.join(map(str, _TAUS))} times the best" for name in names]
    return f"### {title} ({len(scores['purity'][names[0]])})\n\n{markdown(header, rows)}\n"


def _plot(groups: dict[str, Scores], path: Path) -> None:
    figure, axes = plt.subplots(len(groups), 4, figsize=(14, 3.1 * len(groups)), squeeze=False, layout="constrained")
    for row, (title, scores) in zip(axes, groups.items(), strict=True):
        for ax, (metric, higher) in zip(row, METRICS.items(), strict=True):
            plot_profile(scores[metric], higher_is_better=higher, ax=ax)
            ax.set_title(f"{_TITLES.get(metric, metric)}: {title}")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def plot_flow(iterations: tuple[int, ...], path: Path) -> None:
    """Draw the paper's Figure 1: X^k beside C^k on UF2 with n = 5 and M = 10."""
    problem = UF2(5)
    figure, axes = plt.subplots(1, len(iterations), figsize=(3.5 * len(iterations), 3.3), layout="constrained")

    def draw(algorithm: NonmonotoneFPD) -> None:
        k = algorithm.n_gen - 1
        if k in iterations:
            plot_sets(algorithm, ax=axes[iterations.index(k)]).set_title(f"k = {k}")

    algorithm = NonmonotoneFPD.paper(M=10, jacobian=problem.jacobian)
    minimize(problem, algorithm, ("n_gen", iterations[-1] + 1), seed=0, callback=draw)
    figure.savefig(path, dpi=90)
    plt.close(figure)
