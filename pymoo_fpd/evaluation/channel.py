"""The way out to the user's code: the budget, pymoo's evaluator, and a journal of what came back.

A generation is a generator, which cannot be pickled. But it is a pure function of its first state and of the
answers that it gets, so a checkpoint between ``ask`` and ``tell`` stores those, and loading replays them.
"""

import hashlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymoo.gradient
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population

from pymoo_fpd.common import Array
from pymoo_fpd.evaluation import views
from pymoo_fpd.evaluation.budget import allowance
from pymoo_fpd.evaluation.individuals import Batch, read, unevaluated
from pymoo_fpd.evaluation.layout import Layout
from pymoo_fpd.evaluation.tracing import plain
from pymoo_fpd.method.objective import Evaluating

#: The further calls that it can take to tell a failed trace from a failed objective.
_RETRIES = 3

#: The outputs (B, total), their Jacobians (B, total, n), and each point's extras.
Traced: TypeAlias = tuple[Array, Array, list[dict[str, Any] | None]]


class Request(NamedTuple):
    """Points to evaluate, and whether their derivatives are wanted too."""

    X: Array
    with_dF: bool


class Channel:
    """One generation's access to the problem."""

    def __init__(self, host: Algorithm, journal: list[Any] | None) -> None:
        self.host, self.layout = host, Layout(host.problem)
        #: None, or the questions and answers so far. Those that it starts with are replayed.
        self.journal, self._replay = journal, deque(journal or ())
        #: Whether the budget has refused an evaluation, and whether it has refused a whole Jacobian.
        self.exhausted = self.starved = False
        self._errors = {kind: "ignore" if mode == "warn" else mode for kind, mode in np.geterr().items()}

    def recorded(self, question: str, compute: Callable[[], Any]) -> Any:
        """Return ``compute()``, or what it returned before the checkpoint."""
        if self._replays(question):
            return self._replay.popleft()[1]
        answer = compute()
        if self.journal is not None:
            self.journal.append((question, answer))
        return answer

    def _replays(self, question: str) -> bool:
        """Whether the journal answers this. Another release or machine may ask other questions, and go on live."""
        if self.journal is not None and self._replay and self._replay[0][0] != question:
            del self.journal[-len(self._replay) :]
            self._replay.clear()
        return bool(self._replay)

    def _about(self, kind: str, X: Array) -> str:
        return kind if self.journal is None else f"{kind} {hashlib.sha256(X.tobytes()).hexdigest()}"

    def afford(self, count: int, unit: int = 1) -> int:
        """Return how many of ``count`` items, of ``unit`` evaluations each, the budget allows."""
        left = 0 if self.exhausted else self.recorded("allowance", lambda: allowance(self.host))
        if left >= count * unit:
            return count
        return int(left // unit)

    def values(self, X: Array, *, with_dF: bool = False, forced: bool = False) -> Evaluating[Batch]:
        """Have X evaluated, as far as the budget reaches unless ``forced``."""
        count = len(X) if forced else self.afford(len(X))
        F, jacobians, extras = np.empty((0, self.layout.total)), [], []
        if count:
            question = self._about("values", X[:count])
            told: Any = None if self._replays(question) else (yield Request(X[:count], with_dF))
            F, jacobians, extras = self.recorded(question, lambda: tuple(read(told, X[:count], self.layout)))
        self.exhausted |= count < len(X)
        padding = [None] * (len(X) - count)
        return Batch(padded(F.copy(), len(X)), jacobians + padding, extras + padding)

    def serve(self, request: Request) -> Population:
        """Answer a request with the algorithm's own evaluator."""
        return self._evaluated(views.for_values(self.host.problem), request)

    def traced(self, X: Array, backend: str) -> Traced | str:
        """Return F and the Jacobians by automatic differentiation, or the reason why it cannot be done.

        Code that cannot be traced fails in the same way every time, and works on plain numbers. Any other
        exception is the objective's own, and belongs to the caller.
        """

        def attempt() -> Traced | Exception:
            view = views.for_tracing(self.host.problem, backend)
            try:
                with _unboxing(self.host.problem):
                    pop = self._evaluated(view, Request(X, False))
                batch = read(pop, X, self.layout)
                return batch.F, view.jacobians, batch.extras
            except Exception as error:
                return error

        def decide() -> Traced | str:
            first = attempt()
            if not isinstance(first, Exception):
                return first
            if allowance(self.host) >= _RETRIES * len(X):
                # A problem made for ask and tell may have a stub for its code.
                with suppress(NotImplementedError):
                    self.serve(Request(X, False))
                second = attempt()
                if type(second) is not type(first):
                    raise (second if isinstance(second, Exception) and type(attempt()) is type(first) else first)
            return f"{type(first).__name__}: {first}"

        return self.recorded(self._about("trace", X), decide)

    def called(self, function: Callable[[Array], Any], X: Array) -> Array:
        """Return the Jacobians from a user's function: of all the outputs, or of the objectives alone."""

        def call() -> Array:
            with self._user_code():
                given = function(X.copy())
            (count, n), layout = X.shape, self.layout
            if isinstance(given, tuple) and layout.constraints.count:
                parts = [np.array(part, dtype=float) for part in given if part is not None and np.size(part)]
                if all(part.ndim == 3 and part.shape[::2] == X.shape for part in parts):
                    given = np.concatenate(parts, axis=1)
                else:
                    raise ValueError(
                        f"The jacobian function returned shapes {[part.shape for part in parts]} for X of shape "
                        f"{X.shape}. It must return (dF, dG, dH) of shapes (B, rows, n_var), or None for one."
                    )
            J = np.array(given, dtype=float)
            if J.shape not in ((count, layout.m, n), (count, layout.total, n)):
                raise ValueError(
                    f"The jacobian function returned shape {J.shape} for X of shape {X.shape}. It must return "
                    f"(B, n_obj{' + n_constr' * (layout.total > layout.m)}, n_var) = {(count, layout.total, n)}."
                )
            return J

        return self.recorded(self._about("function", X), call)

    def _evaluated(self, problem: Any, request: Request) -> Population:
        evaluator, pop = self.host.evaluator, unevaluated(request.X)
        wanted = views.outputs_needed(self.host.problem, evaluator.evaluate_values_of, self.layout)
        wanted += [name for name in self.layout.derivatives if request.with_dF and name not in wanted]
        before = evaluator.n_eval
        try:
            with self._user_code():
                evaluator.eval(
                    problem, pop, skip_already_evaluated=False, evaluate_values_of=wanted, algorithm=self.host
                )
        except BaseException:
            # pymoo counts nothing of a batch that raises, though its work was done.
            evaluator.n_eval = before + views.evaluations_begun(problem, len(pop))
            raise
        return pop

    @contextmanager
    def _user_code(self) -> Iterator[None]:
        """Silence NumPy's warnings, since trials overflow by design, and keep pymoo's gradient backend."""
        backend = pymoo.gradient.active_backend
        try:
            with np.errstate(**self._errors):  # type: ignore[arg-type]
                yield
        finally:
            pymoo.gradient.activate(backend)


def padded(values: Array, count: int) -> Array:
    """Return the values with rows of NaN added, up to ``count`` rows."""
    if len(values) == count:
        return values
    return np.concatenate([values, np.full((count - len(values), *values.shape[1:]), np.nan)])


@contextmanager
def _unboxing(problem: Any) -> Iterator[None]:
    """Turn the traced values that a problem stores on itself, in a log for instance, back into numbers."""
    logs = [(value, len(value)) for value in vars(problem).values() if isinstance(value, list)]
    before = dict(vars(problem))
    try:
        yield
    finally:
        for log, length in logs:
            log[length:] = map(plain, log[length:])
        vars(problem).update({k: plain(v) for k, v in vars(problem).items() if v is not before.get(k)})
