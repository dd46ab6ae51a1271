"""One trace by autograd, and a backward pass for each output."""

import sys
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, cast

import autograd.numpy as anp
import numpy as np
from autograd.core import VJPNode, add_outgrads
from autograd.tracer import Box, isbox, new_box
from autograd.util import toposort

from pymoo_fpd.common import Array
from pymoo_fpd.evaluation.autodiff.relics import relic_class
from pymoo_fpd.evaluation.autodiff.tape import Allowance, Record, Tape

#: The references to a box that nothing else holds: the tape's, a loop's, and that of the call which counts them.
_OWN_REFERENCES = 3


def differentiated(
    function: Callable[[Any], list[Any]], x: Array, shapes: list[tuple[int, ...]], allowance: Allowance | None
) -> tuple[list[Array], list[Array], Record]:
    """Return a function's outputs in those shapes, the gradient of each of their columns, and the trace's record."""
    tape = Tape(len(x) if x.ndim == 2 else None, allowance)
    try:
        values, gradients, operations = _traced(function, x, shapes, tape)
    finally:
        kept = _retire(tape)
    return values, gradients, Record(operations, frozenset(tape.leaks), kept)


def _traced(
    function: Callable[[Any], list[Any]], x: Array, shapes: list[tuple[int, ...]], tape: Tape
) -> tuple[list[Array], list[Array], int]:
    given = function(new_box(x, tape, VJPNode.new_root()))
    outputs = [_shaped(V, shape) for V, shape in zip(given, shapes, strict=True)]
    gradients, operations, backward = [], 0, 0
    for V, shape in zip(outputs, shapes, strict=True):
        # A plain output is a failed evaluation, a constant, or from code that dropped the trace.
        nodes = list(toposort(V._node)) if isbox(V) else []
        operations += len(nodes)
        for column in range(shape[-1]):
            seed = np.zeros(shape)
            seed[..., column] = 1.0
            gradient, steps = _pull_back(seed, nodes)
            gradients.append(np.zeros_like(x) if gradient is None else gradient)
            backward += steps
    if operations:
        tape.require_affordable(backward, len(gradients))
    return [V._value if isbox(V) else V for V in outputs], gradients, operations


def _shaped(V: Any, shape: tuple[int, ...]) -> Any:
    if isinstance(V, np.ndarray) and V.dtype == object:
        V = V.tolist()
    V = anp.array(V) if isinstance(V, list | tuple) else V
    if isbox(V):
        return V if V.shape == shape else anp.reshape(V, shape)
    V = np.asarray(V, dtype=float)
    return V.reshape(shape) if V.size == np.prod(shape) else np.broadcast_to(V, shape)


def _pull_back(seed: Array, nodes: list[Any]) -> tuple[Array | None, int]:
    """Run the backward pass over the nodes, last first, and count its steps. Branches without weight are left out.

    Each output then pays only for its own code, and another's infinite slope cannot turn it into NaN.
    """
    pending, steps = {node: (seed, False) for node in nodes[:1]}, 0
    for node in nodes:
        weight = pending.pop(node, (None,))[0]
        if weight is None or (isinstance(weight, np.ndarray) and weight.size <= seed.size and not weight.any()):
            continue
        if not node.parents:
            return weight, steps
        steps += len(node.parents)
        for parent, share in zip(node.parents, node.vjp(weight), strict=True):
            pending[parent] = add_outgrads(pending.get(parent), share)
    return None, steps


def _retire(tape: Tape) -> bool:
    """Turn a trace's boxes into relics, which frees its graph. Return whether the user's code holds any."""
    kept = False
    for box in tape.boxes:
        box._node = box._trace = None
        if sys.getrefcount(box) > _OWN_REFERENCES:
            box.__class__, kept = _relic_of(cast(Hashable, type(box._value))), True
    tape.boxes.clear()
    return kept


@cache
def _relic_of(kind: Any) -> type:
    return relic_class(Box, kind)
