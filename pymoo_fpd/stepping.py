"""pymoo's run loop around a ``_next`` generator: stepping, ask and tell, history, copies and checkpoints.

``LoopwiseAlgorithm`` alone advances one yield at a time, and cannot be pickled while its generator lives.
Here ``next()`` is one whole generation, and a generator that is lost, to an exception or a checkpoint, is
begun again from the last whole state.
"""

import copy
from dataclasses import asdict
from typing import Any

import numpy as np
from pymoo.core.algorithm import LoopwiseAlgorithm
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.result import Result
from pymoo.termination.max_gen import MaximumGenerationTermination
from pymoo.util.display.display import Display
from pymoo.util.display.progress import ProgressBar

from pymoo_fpd import checkpoint
from pymoo_fpd.descent.backend import Backend
from pymoo_fpd.descent.state import State
from pymoo_fpd.evaluation.budget import walk
from pymoo_fpd.evaluation.channel import Channel, Request, values_wanted
from pymoo_fpd.evaluation.individuals import population_of, unevaluated
from pymoo_fpd.evaluation.oracle import Ledger
from pymoo_fpd.options import Options
from pymoo_fpd.termination import verdict

#: A run that has evaluated nothing for this many generations beyond its memory never will again.
_IDLE_GENERATIONS = 100

#: Attributes that belong to the generation under way, and those that a checkpoint stores in its own form.
_TRANSIENT = ("generator", "state", "_channel", "_rewind", "_reporting")
_OWN = ("options", "_sets", "_ledger", "_backend", "_run")


class SteppedAlgorithm(LoopwiseAlgorithm):
    """Drives ``_next``. As in the base class, ``generator`` runs it and ``state`` is what it last yielded."""

    problem: Any
    termination: Any
    evaluator: Any
    random_state: Any
    archive: Any
    display: Any
    n_iter: Any
    generator: Any
    state: Request | None
    is_initialized: bool

    def __init__(self, options: Options, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.options = options
        self._forget_run()

    def _forget_run(self) -> None:
        self._sets: State | None = None
        self._ledger, self._backend = Ledger(), Backend(self.options.qp_solver)
        #: ``n_eval`` at the last report and at the last ``ask``, the generations without an evaluation, the
        #: algorithm's own reason to stop, and whether ``tell`` has brought evaluations made elsewhere.
        self._run: dict[str, Any] = {"n_eval": 0, "asked_at": None, "idle": 0, "halted": None, "outside": False}
        self._drop_generation()
        self._reporting = False

    def _drop_generation(self) -> None:
        self.generator = self.state = None
        self._channel: Any = None
        #: Between ask and tell, the run as it was when the generation began, with the journal since.
        self._rewind: dict[str, Any] | None = None

    def next(self) -> None:
        """Run one whole generation."""
        try:
            self._begin(journalled=False)
            while self.state is not None:
                self._send(self._channel.serve(self.state))
        except BaseException:
            self._drop_generation()
            raise

    def infill(self) -> Population:
        """Return the next points to evaluate. A generation takes several rounds of ``ask`` and ``tell``."""
        self._seek_request()
        if self.state is None:
            return unevaluated(self.opt.get("X"))  # The run is over, and ``tell`` will ignore these.
        pop = unevaluated(self.state.X)
        pop.set(n_gen=self.n_iter, n_iter=self.n_iter)
        usual = self._run.setdefault("values_of", self.evaluator.evaluate_values_of)
        self.evaluator.evaluate_values_of = values_wanted(usual, self.state.with_dF)
        self._run["asked_at"] = self.evaluator.n_eval
        return pop

    def advance(self, infills: Population | None = None, **kwargs: Any) -> Population | Result:
        """Take the evaluated points from ``ask``, in any order. Return the front, or at the end the result."""
        run = self._run
        if run["asked_at"] is None and (self.problem is None or self.has_next()):
            raise ValueError("tell() has no ask() to answer. To start from known points, pass them as sampling.")
        if run["asked_at"] is not None:
            self._begin(journalled=True)
            assert self.state is not None
            told = _in_order(infills, self.state, self.problem.n_obj)
            uncounted = max(0, run["asked_at"] + len(told) - self.evaluator.n_eval)
            self.evaluator.n_eval += uncounted
            run["outside"] |= uncounted > 0
            self._close_ask()
            self.off = infills
            self._send(told)
            self._seek_request()
        return self.opt if self.has_next() else self.result()

    def _close_ask(self) -> None:
        self._run["asked_at"] = None
        self.evaluator.evaluate_values_of = self._run.pop("values_of", self.evaluator.evaluate_values_of)

    def _seek_request(self) -> None:
        while self.state is None and (self.problem is None or self.has_next()):
            self._begin(journalled=True)

    def _begin(self, *, journalled: bool) -> None:
        """Start a generation, or replay the one that a checkpoint stored, as far as its open request."""
        if self.problem is None:
            raise RuntimeError("Call setup(problem) before next() or ask().")
        if not journalled:
            self._close_ask()
        if self.generator is None:
            if self.n_iter is None:
                self._initialize()
            if journalled and self._rewind is None:
                self._rewind = {**self._plain_state(), "journal": []}
            self._channel = Channel(self, self._rewind["journal"] if self._rewind else None)
            self.generator = self._next()
            self._send(None)

    def _send(self, told: Any) -> None:
        try:
            # Overflow and 0 / 0 are expected on the way, and every result is tested for them.
            with np.errstate(all="ignore"):
                self.state = self.generator.send(told)
        except StopIteration:
            starved = self._channel.starved
            self._drop_generation()
            self._report(starved)
        except BaseException:
            self._drop_generation()
            raise

    def _set_optimum(self) -> None:
        sets, with_dF = self._sets, self._ledger.source in ("problem", None)
        assert sets is not None
        self.pop = population_of(sets.front, self.n_iter, with_dF=with_dF)
        self.opt = population_of(sets.best, self.n_iter, with_dF=with_dF)

    def _report(self, starved: bool) -> None:
        """End a generation as pymoo's ``_post_advance`` does, but without a deep copy for the history."""
        self._set_optimum()
        self.is_initialized = True
        run, n_eval = self._run, self.evaluator.n_eval
        run["idle"], run["n_eval"], run["halted"] = (run["idle"] + 1) * (n_eval == run["n_eval"]), n_eval, None
        counts_generations = any(isinstance(c, MaximumGenerationTermination) for c in walk(self.termination))
        with np.errstate(all="ignore"):
            self.termination.update(self)
        if self.has_next():
            if starved and run["idle"]:
                run["halted"] = "budget"
            elif run["idle"] > self.options.M + _IDLE_GENERATIONS and not counts_generations:
                run["halted"] = "idle"
            if run["halted"]:
                self.termination.perc = 1.0
        self._reporting = True
        try:
            if self.archive is not None:
                new = [i for i in dict.fromkeys([*self.pop, *self.opt]) if i.data["n_gen"] == self.n_iter]
                self.archive = self.archive.add(Population(new)) if new else self.archive
            self.display(self)
            if self.save_history:
                self.history.append(self._history_entry())
            self.callback(self)
        finally:
            self._reporting = False
            self.n_iter += 1
        if not self.has_next():
            self.finalize()

    def _history_entry(self) -> "SteppedAlgorithm":
        """Return a record of this generation, which shares its unchanged individuals with earlier ones."""
        entry = object.__new__(type(self))
        vars(entry).update(vars(self), history=None, callback=None, display=None, off=None, random_state=None)
        entry.evaluator, entry.termination = copy.copy(self.evaluator), copy.copy(self.termination)
        entry.data, entry._ledger = copy.deepcopy(self.data), copy.copy(self._ledger)
        entry._run, entry._sets, entry._reporting = {**self._run, "readings": self._readings()}, None, False
        return entry

    def _readings(self) -> dict[str, Any]:
        """Return what a history entry needs to answer for the state that it does not keep."""
        raise NotImplementedError

    def result(self) -> Result:
        res = super().result()
        res.algorithm = self
        res.success, res.message = verdict(self, self._run["halted"])
        if self._ledger.refuted:
            res.success, res.message = False, f"{res.message} Its Jacobians disagree with finite differences."
        return res

    def _plain_state(self) -> dict[str, Any]:
        return {
            "sets": checkpoint.pack(self._sets),
            "ledger": asdict(self._ledger),
            "random": None if self.random_state is None else self.random_state.bit_generator.state,
        }

    def __getstate__(self) -> dict[str, Any]:
        pymoo = {name: value for name, value in vars(self).items() if name not in _TRANSIENT + _OWN}
        if self._reporting:
            pymoo["n_iter"] += 1  # Taken in a callback: this generation is done.
        progress = isinstance(self.display, Display) and self.display.progress is not None
        if progress:
            pymoo["display"] = copy.copy(self.display)
            pymoo["display"].progress = None  # It holds a generator.
        rewind = self._rewind and {**self._rewind, "journal": list(self._rewind["journal"])}
        return {
            "format": checkpoint.FORMAT,
            "options": dict(vars(self.options)),
            "state": rewind or self._plain_state(),
            "run": dict(self._run),
            "backend_warned": self._backend.warned,
            "progress": progress,
            # Pickling an ndarray subclass loses its attributes.
            "archive": dict(getattr(self.archive, "__dict__", {})),
            "pymoo": pymoo,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = checkpoint.upgraded(stored)
        vars(self).update(stored["pymoo"])
        self.options = Options(**stored["options"])
        self._forget_run()
        state = stored["state"]
        self._sets, self._ledger = checkpoint.unpack(state["sets"]), Ledger(**state["ledger"])
        self._run, self._backend.warned = stored["run"], stored["backend_warned"]
        self._rewind = state if "journal" in state else None
        if state["random"] is not None:
            self.random_state.bit_generator.state = state["random"]
        if stored["archive"]:
            vars(self.archive).update(stored["archive"])
        if stored["progress"]:
            self.display.progress = _LazyProgressBar()

    def __deepcopy__(self, memo: dict[int, Any]) -> "SteppedAlgorithm":
        # The problem, and functions that may be its methods, can hold a lock, a pool or a client.
        for shared in (self.problem, self.options.jacobian, self.options.sigma):
            memo[id(shared)] = shared
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin


class _LazyProgressBar(ProgressBar):
    """A bar that appears with the next generation, so that loading a checkpoint prints nothing."""

    def __init__(self) -> None:
        super().__init__(start=False)

    def set(self, value: float, *args: Any, **kwargs: Any) -> None:
        self.start()
        super().set(value, *args, **kwargs)


def _in_order(infills: Any, request: Request, m: int) -> list[Individual]:
    """Return the told individuals in the request's order, or raise with the request still open."""
    told = [] if infills is None else [infills] if isinstance(infills, Individual) else list(infills)
    ordered = told
    if len(told) != len(request.X) or not np.array_equal([i.X for i in told], request.X):
        by_point = {np.asarray(i.X, dtype=float).tobytes(): i for i in told}
        ordered = [by_point[x.tobytes()] for x in request.X if x.tobytes() in by_point]
    if len(ordered) != len(request.X):
        raise ValueError(
            f"tell() needs the {len(request.X)} points of the last ask() with X unchanged, and got "
            f"{len(ordered)} of them. Call ask() to see them again; set F to NaN for any that failed."
        )
    if any(i.F is not None and np.size(i.F) != m for i in ordered):
        raise ValueError(
            f"tell() needs F with {m} numbers for every point. Evaluate them first, for instance with "
            "Evaluator().eval(StaticProblem(problem, F=F), pop), and call tell() again."
        )
    return ordered
