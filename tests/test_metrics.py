"""Metrics and plots on cases worked out in closed form."""

import numpy as np
import pytest
from helpers import Logged
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.indicator import Indicator
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_fpd import NonmonotoneFPD
from pymoo_fpd.metrics import Purity, RelativeHypervolume, hypervolume_gaps, line_search_means, performance_profile
from pymoo_fpd.plotting import plot_profile, plot_sets

FIRST, SECOND = np.array([[0.0, 4], [2, 2], [4, 0]]), np.array([[0.0, 4], [1, 2], [4, 1], [5, 5]])
inf, nan = np.inf, np.nan


def test_purity_counts_ties_for_both_and_failures_as_zero():
    purity = Purity([FIRST, SECOND, None])
    assert isinstance(purity, Indicator)
    assert (purity(FIRST), purity(SECOND), purity(np.empty((0, 2)))) == (pytest.approx(2 / 3), 0.5, 0)
    assert Purity([FIRST])(FIRST + 1) == 0


def test_hypervolume_gaps():
    # Up to (5, 5) the union covers 1 + 9 + 5 = 15, the first front 2 + 6 + 5, and the second 1 + 9 + 4.
    np.testing.assert_allclose(hypervolume_gaps([FIRST, SECOND, []]), [2 + 1e-7, 1 + 1e-7, inf], rtol=1e-12)
    assert hypervolume_gaps([FIRST, FIRST]).tolist() == [1e-7, 1e-7]


def test_relative_hypervolume():
    assert RelativeHypervolume(FIRST * [1, 50] + 3)(np.array([[5.0, 103]])) == pytest.approx(0.36 / 0.46)


def test_line_search_means():
    assert line_search_means([(1, 1.0), (3, 0.25), (24, 0.0), (2, 0.5)]) == (7.5, 0.4375)
    algorithm = minimize(Logged(), NonmonotoneFPD(), ("n_gen", 3), seed=0).algorithm
    assert line_search_means(algorithm) == (algorithm.evals_per_search, algorithm.mean_step)
    assert np.isnan([line_search_means(NSGA2()), line_search_means([])]).all()


def test_profiles_with_ties_and_failures():
    profile = performance_profile({"a": [1, 2, nan, inf, 0], "b": [1, 6, 5, nan, 0]}, [1, 2.9, 3, inf])
    assert profile["a"].tolist() == [0.6] * 4
    assert profile["b"].tolist() == [0.6, 0.6, 0.8, 0.8]
    profile = performance_profile({"a": [1, 0, 0, inf], "b": [0.5, 0.1, 0, 1]}, [1, 2, inf], higher_is_better=True)
    assert (profile["a"].tolist(), profile["b"].tolist()) == ([0.25] * 3, [0.5, 0.75, 0.75])


@pytest.mark.parametrize(
    "call",
    [
        lambda: performance_profile({"a": [1], "b": [1, 2]}, 1),
        lambda: performance_profile({"a": [-1]}, 1),
        lambda: Purity([FIRST, np.ones((2, 3))]),
        lambda: hypervolume_gaps([FIRST * nan]),
        lambda: line_search_means([1, 2, 3]),
        lambda: plot_sets(NonmonotoneFPD()),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(ValueError):
        call()


def test_plots_show_the_data():
    lines = plot_profile({"a": [1, 4], "b": [2, 1]}).get_lines()
    assert [line.get_ydata()[:3].tolist() for line in lines] == [[0.5, 0.5, 1], [0.5, 1, 1]]
    entry = minimize(Logged(), NonmonotoneFPD(), ("n_gen", 5), seed=0, save_history=True).history[3]
    reference, front = plot_sets(entry).collections
    np.testing.assert_array_equal(reference.get_offsets(), entry.reference_set.get("F"))
    np.testing.assert_array_equal(front.get_offsets(), entry.pop.get("F"))
    assert plot_sets(minimize(get_problem("dtlz2"), NonmonotoneFPD(), ("n_gen", 2)).algorithm).name == "3d"
