"""An algorithm object at rest: its options, its state, and what a callback can read from it."""

import copy
import difflib
from dataclasses import asdict, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from pymoo.core.algorithm import LoopwiseAlgorithm
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_fpd.descent.backend import Backend
from pymoo_fpd.descent.state import SearchTally, State
from pymoo_fpd.evaluation.individuals import population_of
from pymoo_fpd.evaluation.oracle import Ledger
from pymoo_fpd.options import PYMOO_OPTIONS, Options, refuse_unknown
from pymoo_fpd.output import FPDOutput
from pymoo_fpd.run import checkpoint
from pymoo_fpd.run.admission import admit
from pymoo_fpd.run.start import check_start
from pymoo_fpd.termination import StationaryFrontTermination

Self = TypeVar("Self", bound="FrontAlgorithm")


class FrontAlgorithm(LoopwiseAlgorithm):
    """Holds a run's options and state. Each option can also be read and set as an attribute."""

    _option_names: ClassVar[tuple[str, ...]] = ()
    n_iter: Any
    _sets: State | None
    _ledger: Ledger

    def __init__(self, **options: Any) -> None:
        refuse_unknown(options, self._option_names + PYMOO_OPTIONS, type(self).__name__)
        self._options = Options(**{name: options.pop(name) for name in self._option_names if name in options})
        super().__init__(**{"output": FPDOutput(), **options})
        self._forget_run()

    def __getattr__(self, name: str) -> Any:
        if name in self._option_names:
            return getattr(self._options, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._option_names:
            self._options = replace(self._options, **{name: value})
            self._backend = Backend(self._options.qp_solver)
            if name == "jacobian" and self._sets is not None:
                for point in self._sets.all_points():
                    point.start_afresh()
                self._sets, self._ledger = replace(self._sets, measured=False), Ledger(n_jac=self._ledger.n_jac)
                self._drop_generation()
        else:
            super().__setattr__(name, value)

    def setup(self: Self, problem: Problem, verbose: bool | None = None, progress: bool = False, **kwargs: Any) -> Self:
        """Check the problem and the start points, and prepare a new run. Nothing is evaluated."""
        known = self._option_names + PYMOO_OPTIONS + ("progress",)
        # pymoo turns any keyword here into an attribute, which some callbacks rely on. Near misses are slips.
        slips = [name for name in kwargs if name == "M" or difflib.get_close_matches(name, known, cutoff=0.8)]
        refuse_unknown(slips, known, type(self).__name__)
        for name in set(kwargs) & set(self._option_names):
            setattr(self, name, kwargs.pop(name))
        self._options.sigma_at(0)
        check_start(problem, admit(problem, self._options), self._options)
        if self.n_iter is not None:
            if kwargs.get("termination") is None or kwargs["termination"] is self.termination:
                raise ValueError("This algorithm has run, and so has its termination. Pass setup() a new termination.")
            self.evaluator.n_eval = 0
        if kwargs.get("termination") is None:
            kwargs["termination"] = self.termination or StationaryFrontTermination()
        self._forget_run()
        self.history: list[Any] = []
        self.n_iter, self.is_initialized = None, False
        super().setup(problem, verbose=self.verbose if verbose is None else verbose, progress=progress, **kwargs)
        return self

    def _forget_run(self) -> None:
        self._sets = None
        self._ledger, self._backend = Ledger(), Backend(self._options.qp_solver)
        #: ``n_eval`` at the last report and at the open ``ask``, the generations without an evaluation, the
        #: algorithm's own reason to stop, and whether ``tell`` has brought evaluations made elsewhere.
        self._run: dict[str, Any] = {"n_eval": 0, "asked_at": None, "idle": 0, "halted": None, "outside": False}
        #: Whether callbacks are running.
        self._reporting = False
        self._drop_generation()

    def _drop_generation(self) -> None:
        self.generator: Any = None
        self.state: Any = None
        self._channel: Any = None
        #: Under ask and tell, the run as it was when the generation began, with the journal since.
        self._rewind: dict[str, Any] | None = None

    @property
    def Theta(self) -> float:
        """The least theta over the points of ``pop`` that have been measured: none in generation 1, so NaN."""
        if self._sets is None:
            return self._run.get("Theta", np.nan)
        return min((p.theta for p in self._sets.front if p.direction is not None or p.failures), default=np.nan)

    def _is_stationary(self, tol: float) -> bool:
        sets = self._sets
        if sets is None or any(point.direction is None for point in sets.front):
            return False
        return self.Theta >= -max(tol, self._options.sigma_at(sets.k))

    @property
    def reference_set(self) -> Population | None:
        """C^k, for the X^k in ``pop``. In the monotone method the two are the same."""
        if self._sets is None:
            return self._run.get("reference_set")
        return population_of(self._sets.reference, self._sets.k + 1)

    @property
    def n_jac(self) -> int:
        """The Jacobians computed so far, without those that checked the source."""
        return self._ledger.n_jac

    @property
    def jacobian_source(self) -> str | None:
        """The source in use: a value of ``jacobian``, or ``"function"``. It is chosen in generation 2."""
        return self._ledger.source

    @property
    def evals_per_search(self) -> float:
        """The paper's N_f^m: evaluations per line search so far, over both phases."""
        tally = self._tally()
        return tally.evaluations / tally.searches if tally.searches else np.nan

    @property
    def mean_step(self) -> float:
        """The paper's alpha^m: the mean accepted step so far. A failed search counts as 0."""
        tally = self._tally()
        return tally.step_sum / tally.searches if tally.searches else np.nan

    def _tally(self) -> SearchTally:
        return SearchTally(**self._run.get("tally", {})) if self._sets is None else self._sets.tally

    def _history_entry(self: Self) -> Self:
        """Return a record of this generation, which shares its unchanged individuals with earlier ones."""
        entry = object.__new__(type(self))
        entry.__dict__.update(vars(self), history=None, callback=None, display=None, off=None, random_state=None)
        entry.evaluator, entry.termination = copy.copy(self.evaluator), copy.copy(self.termination)
        entry.data, entry._ledger = copy.deepcopy(self.data), copy.copy(self._ledger)
        readings = {"Theta": self.Theta, "reference_set": self.reference_set, "tally": asdict(self._tally())}
        entry._run, entry._sets, entry._reporting = {**self._run, **readings}, None, False
        return entry

    def __getstate__(self) -> dict[str, Any]:
        return checkpoint.store(self)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        checkpoint.restore(self, stored)

    def __deepcopy__(self: Self, memo: dict[int, Any]) -> Self:
        # The problem, and functions that may be its methods, can hold a lock, a pool or a client.
        for shared in (self.problem, self._options.jacobian, self._options.sigma):
            memo[id(shared)] = shared
        twin = memo[id(self)] = object.__new__(type(self))
        checkpoint.restore(twin, copy.deepcopy(checkpoint.store(self), memo))
        return twin
