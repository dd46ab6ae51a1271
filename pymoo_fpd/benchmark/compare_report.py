"""The tables and plots of the ``compare`` command."""

import csv
from collections import defaultdict
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from pymoo_fpd.benchmark.cases import Case
from pymoo_fpd.benchmark.compare import LOOPS
from pymoo_fpd.benchmark.store import Run
from pymoo_fpd.benchmark.tables import markdown

_FAILED = {"hypervolume": 0.0, "igd_plus": np.inf, "time": np.inf, "n_eval": np.inf, "n_jac": np.inf, "run_time": 0.0}
#: The values that a run may lack: it found no point, is not one of ours, or was stored without them.
_OPTIONAL = ("excess", "excess_90", "end_gap", "run_evals", "overrun", "success", "feasible")


class Results:
    """The runs by case and solver. A failed run counts as one that found nothing."""

    def __init__(self, jobs: list[dict[str, Any]], runs: list[Run], known: dict[str, Case]) -> None:
        self.known = known
        self.runs: dict[tuple[str, str], list[Run]] = defaultdict(list)
        for job, run in zip(jobs, runs, strict=True):
            self.runs[job["case"], job["solver"]].append(run)
        self.cases = list(dict.fromkeys(job["case"] for job in jobs))
        self.solvers = list(dict.fromkeys(job["solver"] for job in jobs))

    def values(self, case: str, solver: str, name: str) -> list[float]:
        return [(run.values or _FAILED).get(name, np.nan) for run in self.runs[case, solver]]

    def median(self, case: str, solver: str, name: str) -> float:
        return float(np.median(self.values(case, solver, name)))

    def quality_at(self, case: str, solver: str, seconds: float) -> float:
        """Return the median relative hypervolume after some time. A run that ended sooner keeps its last."""
        curves = [run.arrays.get("curve", np.zeros((1, 4))) for run in self.runs[case, solver]]
        return float(np.median([np.append(0.0, curve[curve[:, 0] <= seconds, 3])[-1] for curve in curves]))

    def slowness(self, case: str, solver: str) -> str:
        """Return a solver's time to the target over the first solver's, or a lower bound on that."""
        ours, theirs = (self.median(case, name, "time") for name in (self.solvers[0], solver))
        if np.isinf(ours) or (np.isinf(theirs) and solver != "nsga2"):
            return "-"
        return (
            f">{self.median(case, solver, 'run_time') / ours:.0f}"
            if np.isinf(theirs)
            else f"{theirs / ours:.3g}".replace("e+0", "e")
        )


def report(results: Results, folder: Path) -> str:
    """Write the tables, the CSV and the plots, and return the tables."""
    first, *others = results.solvers

    def table(title: str, columns: dict[str, Any]) -> str:
        rows = [[case, *(cell(case) for cell in columns.values())] for case in results.cases]
        return f"### {title}\n\n{markdown(['problem', *columns], rows)}\n"

    def medians(name: str, form: str, scale: float = 1.0) -> dict[str, Any]:
        return {s: lambda c, s=s: _number(scale * results.median(c, s, name), form) for s in results.solvers}

    def paired(left: str, right: str, form: str) -> dict[str, Any]:
        a, b = medians(left, form), medians(right, form)
        return {s: lambda c, s=s: f"{a[s](c)} / {b[s](c)}".replace("- / -", "-") for s in results.solvers}

    quality = {f"worst seed, {first}": lambda c: f"{min(results.values(c, first, 'hypervolume')):.3f}"}
    quality.update(medians("hypervolume", ".3f"))
    if "nsga2" in others:
        quality["nsga2 at equal time"] = lambda c: (
            f"{results.quality_at(c, 'nsga2', results.median(c, first, 'run_time')):.3f}"
        )
    ratios = {f"{s} / {first}": lambda c, s=s: results.slowness(c, s) for s in ("nsga2", *LOOPS) if s in others}
    ending = {name: medians(name, form)[first] for name, form in (("run_evals", ".0f"), ("overrun", ".1f"))}
    ending["end_gap"] = medians("end_gap", ".0e")[first]
    ending["successes"] = lambda c: _number(sum(results.values(c, first, "success")), ".0f")
    feasible = {s: lambda c, s=s: f"{np.nansum(results.values(c, s, 'feasible')):.0f}" for s in results.solvers}
    constrained = any(results.known[case].kind == "constrained" for case in results.cases)
    text = (
        table("Relative hypervolume", quality)
        + table("Milliseconds to the target", {**medians("time", ".0f", 1e3), **ratios})
        + table("Evaluations / Jacobians to the target", paired("n_eval", "n_jac", ".0f"))
        + table("IGD+", medians("igd_plus", ".2g"))
        + table("Excess: median / 90th percentile", paired("excess", "excess_90", ".3f"))
        + table(f"How the runs of {first} end", ending)
        + (table("Runs that found a feasible point", feasible) if constrained else "")
        + _overview(results)
    )
    (folder / "compare.md").write_text(text, encoding="utf-8")
    with open(folder / "compare.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["problem", "solver", *_FAILED, *_OPTIONAL])
        writer.writerows(
            [*key, *(results.median(*key, name) for name in (*_FAILED, *_OPTIONAL))] for key in results.runs
        )
    _plot(results, folder)
    return text


def _number(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "-"


def _overview(results: Results) -> str:
    def ratio(solver: str, name: str, cases: list[str]) -> str:
        pairs = [[results.median(case, s, name) for s in (solver, results.solvers[0])] for case in cases]
        logs = [np.log(a / b) for a, b in pairs if np.isfinite(a + b)]
        return f"{np.exp(np.mean(logs)):.2f} ({len(logs)})" if logs else "-"

    cases, rows = results.cases, []
    convex = [case for case in cases if results.known[case].kind in ("convex", "application")]
    for solver in results.solvers:
        quality = [results.median(case, solver, "hypervolume") for case in cases]
        reached = sum(np.isfinite(results.median(case, solver, "time")) for case in cases)
        ratios = [ratio(solver, name, some) for some in (cases, convex) for name in ("n_eval", "time")]
        rows.append([solver, f"{np.mean(quality):.4f}", f"{min(quality):.3f}", f"{reached} of {len(cases)}", *ratios])
    header = ["solver", "mean hypervolume", "least", "targets reached", "evaluations", "time"]
    header += ["evaluations, convex", "time, convex"]
    return (
        "### Overview\n\nThe last four columns are the cost of reaching the target, over the first solver's: "
        "geometric means\nover the problems where both reach it, with their number in brackets.\n"
        '"Convex" takes in the applications.\n\n' + markdown(header, rows)
    )


def _plot(results: Results, folder: Path) -> None:
    """Draw the first seed's convergence curves, and its fronts in the first and last objective."""
    columns = min(6, len(results.cases))
    rows = -(-len(results.cases) // columns)
    for name in ("convergence", "fronts"):
        figure = plt.figure(figsize=(max(7, 3 * columns), 2.4 * rows + 0.8), layout="constrained")
        handles = {}
        for index, case in enumerate(results.cases):
            ax = figure.add_subplot(rows, columns, index + 1, title=case)
            for rank, solver in enumerate(results.solvers):
                arrays = results.runs[case, solver][0].arrays
                style: dict[str, Any] = {"color": f"C{rank}", "zorder": 99 - rank}
                if arrays and name == "fronts":
                    (handles[solver],) = ax.plot(*arrays["F"][:, [0, -1]].T, ".", markersize=3, **style)
                elif arrays:
                    marker = "o" if len(arrays["curve"]) == 1 else ""
                    (handles[solver],) = ax.semilogx(*arrays["curve"][:, [0, 3]].T, marker=marker, **style)
            if name == "fronts":
                pf = results.known[case].true_front(results.known[case].build(0))[:, [0, -1]]
                (handles["true front"],) = ax.plot(*pf.T, ".", color="0.8", markersize=1)
                low, span = pf.min(axis=0), np.ptp(pf, axis=0)
                x, y = np.column_stack([low - 0.05 * span, low + 1.5 * span])
                ax.set(xlim=x, ylim=y, xlabel="first objective", ylabel="last objective")
            else:
                ax.set(ylim=(-0.02, 1.02), xlabel="seconds", ylabel="relative hypervolume")
        figure.legend(handles.values(), handles, loc="outside upper center", ncols=columns + 1, markerscale=2)
        figure.savefig(folder / f"{name}.png", dpi=90)
        plt.close(figure)
