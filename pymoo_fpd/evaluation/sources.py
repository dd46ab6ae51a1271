"""The choice of a source of Jacobians."""

import numpy as np

from pymoo_fpd.common import Array, warn
from pymoo_fpd.evaluation.check import wrong_outputs
from pymoo_fpd.evaluation.differences import interior_probes
from pymoo_fpd.evaluation.ledger import DIFFERENCES
from pymoo_fpd.evaluation.oracle import Oracle
from pymoo_fpd.evaluation.screen import ceiling
from pymoo_fpd.method.front import Front, positions
from pymoo_fpd.method.objective import Evaluating

_AUTO = ("problem", "autograd", DIFFERENCES)
#: A source is checked at this many points: the front's ends and its middle.
_PROBES = 3


def choose_source(oracle: Oracle, front: Front) -> Evaluating[None]:
    """Take the first source that passes its check near the front, from the one in use onwards.

    Jacobians from another source are dropped.
    """
    ledger = oracle.ledger
    probed = front.points[np.linspace(0, len(front) - 1, _PROBES).astype(int)]
    X, V = interior_probes(oracle.box, positions(probed), oracle.random)
    if ledger.source is None and callable(oracle.wanted) and oracle.layout.constraints.count:
        _require_whole_function(oracle, X)
    sources = _AUTO if oracle.wanted == "auto" else ("function" if callable(oracle.wanted) else oracle.wanted,)
    for source in sources[sources.index(ledger.source or sources[0]) :]:
        if source == DIFFERENCES:
            yield from oracle.learn_noise(X[1])
        elif not (yield from _passes(oracle, source, X, V)):
            continue
        if not oracle.exhausted:
            if source != (ledger.source or "problem"):
                ledger.jacobians.clear()
                ledger.normals.clear()
                ledger.replaced = True
            ledger.source = source
        return


def _require_whole_function(oracle: Oracle, X: Array) -> None:
    """Set a user's function aside if it leaves the constraints out, since their source gives dF as well."""
    assert callable(oracle.wanted)
    if oracle.channel.called(oracle.wanted, X[:1]).shape[1] < oracle.layout.total:
        oracle.wanted, oracle.ledger.partial_function = "auto", True
        warn(
            "The jacobian function gives no gradients of the constraints, so jacobian='auto' is used instead. "
            "To have it used, return the tuple (dF, dG, dH), with None for a kind that the problem lacks."
        )


def _passes(oracle: Oracle, source: str, X: Array, V: Array) -> Evaluating[bool]:
    ledger, limit = oracle.ledger, ceiling(oracle.sizes)
    answer = yield from oracle.exact(source, X)
    if oracle.exhausted:
        return True
    if not isinstance(answer, str):
        F, J = answer
        if source != "function":
            J[~(np.abs(F) < limit).all(axis=1)] = np.nan
        if not np.isfinite(J).any() and source != ledger.source:
            # Code that catches the error of a trace reports a failure where plain numbers give a value.
            plain = (yield from oracle.channel.values(X)).F
            answer = "it gave no finite numbers" if (plain < limit).all(axis=1).any() else answer
    if isinstance(answer, str):
        if ledger.source == source or oracle.wanted != "auto":
            oracle.give_up(source, answer)
        return False
    ledger.sloping = bool((np.abs(J[:, : oracle.layout.m]) > 0).any())
    wrong = yield from wrong_outputs(oracle.channel, oracle.box, X, V, F, J)
    if not wrong:
        return True
    given = " or ".join(f'out["{name}"]' for name in oracle.layout.derivatives)
    origin = {"problem": f"The problem's {given}", "function": "The jacobian function"}.get(source, source)
    fault = f"{origin} disagrees with finite differences in {', '.join(map(oracle.layout.name, wrong))}."
    if oracle.wanted != "auto":
        if not ledger.refuted:
            warn(f"{fault} It is used as you asked, and the front may be wrong. Try jacobian='auto'.")
        ledger.refuted = True
        return True
    if source in ("problem", ledger.source):
        warn(f"{fault} The next source of Jacobians is used instead; see algorithm.jacobian_source.")
    return False
