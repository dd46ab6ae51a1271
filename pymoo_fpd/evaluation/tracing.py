"""Automatic differentiation of a problem's own code, with autograd or JAX."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymoo.gradient
from autograd.core import VJPNode, add_outgrads
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval, isbox, trace
from autograd.util import toposort

from pymoo_fpd.common import Array

#: autograd's functions, by the NumPy module and the name of their originals.
_TWINS = {"numpy": vars(anp), "numpy.linalg": vars(anp.linalg), "numpy.fft": vars(anp.fft)}
#: The outputs that pymoo gives a meaning.
_PYMOOS = ("F", "G", "H", "dF", "dG", "dH")
_lock = threading.Lock()
_outer_backends: list[str] = []


def _dispatch(self: Any, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
    """Send a NumPy function that meets a traced array to autograd's version, where there is one."""
    twin = _TWINS.get(function.__module__, {}).get(function.__name__)
    # An autograd primitive sees traced values only among its positional arguments, not inside lists.
    if twin is not None and (not hasattr(twin, "fun") or any(map(isbox, args))):
        try:
            return twin(*args, **kwargs)
        except NotImplementedError:
            pass
    return function.__wrapped__(*args, **kwargs)


@contextmanager
def _tracing(backend: str) -> Iterator[None]:
    """Switch pymoo's toolbox to ``backend``, and let autograd follow plain NumPy functions.

    Both are global, and a thread pool traces several points at once, so the last one out restores them.
    """
    with _lock:
        if not _outer_backends and not hasattr(ArrayBox, "__array_function__"):
            ArrayBox.__array_function__ = _dispatch
        _outer_backends.append(pymoo.gradient.active_backend)
        pymoo.gradient.activate(backend)
    try:
        yield
    finally:
        with _lock:
            pymoo.gradient.activate(_outer_backends.pop())
            if not _outer_backends and vars(ArrayBox).get("__array_function__") is _dispatch:
                del ArrayBox.__array_function__


def value_and_jacobian(function: Callable[[Any], Any], x: Array, m: int, backend: str) -> tuple[Array, Array]:
    """Return m values and their Jacobian for one point (n,), or for a batch (B, n) of independent points."""
    out, J = outputs_and_jacobian(lambda point: {"F": function(point)}, x, {"F": m}, backend)
    return out["F"], J


def outputs_and_jacobian(
    function: Callable[[Any], dict[str, Any]], x: Array, sizes: dict[str, int], backend: str
) -> tuple[dict[str, Any], Array]:
    """Return a function's outputs as plain numbers, and one Jacobian of those in ``sizes``, in their order."""
    further: dict[str, Any] = {}
    shapes = [(*x.shape[:-1], size) for size in sizes.values()]

    def values(point: Any) -> list[Any]:
        out = function(point)
        further.update({key: plain(value) for key, value in out.items() if key not in _PYMOOS})
        return [out.get(name) for name in sizes]

    total = sum(sizes.values())
    seeds = [np.broadcast_to(row, (*x.shape[:-1], total)).copy() for row in np.eye(total)]
    with _tracing(backend), np.errstate(all="ignore"):
        V, gradients = (_with_jax if backend == "jax" else _with_autograd)(values, x.copy(), shapes, seeds)
    parts = np.split(np.asarray(V, dtype=float), np.cumsum([*sizes.values()])[:-1], axis=-1)
    return {**further, **dict(zip(sizes, parts, strict=True))}, np.stack(gradients, axis=-2).astype(float, copy=False)


def plain(value: Any) -> Any:
    """Return the numbers inside a traced value, or inside a list or an object array of them."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.array([plain(item) for item in value.ravel()]).reshape(value.shape)
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if type(value).__module__.startswith("jax"):
        import jax

        return np.asarray(jax.lax.stop_gradient(value))
    return getval(value)


def _with_autograd(
    function: Callable[[Any], list[Any]], x: Array, shapes: list[tuple[int, ...]], seeds: list[Array]
) -> tuple[Any, list[Any]]:
    def shaped(V: Any, shape: tuple[int, ...], point: Any) -> Any:
        if isinstance(V, np.ndarray) and V.dtype == object:
            V = V.tolist()
        V = anp.array(V) if isinstance(V, list | tuple) else V
        if not isbox(V):
            # A failed evaluation, a constant, or code that dropped the trace. The callers tell them apart.
            V = np.broadcast_to(np.asarray(V, dtype=float), shape) + 0 * anp.ravel(point)[0]
        return anp.reshape(V, shape)

    def traced(point: Any) -> Any:
        parts = [shaped(V, shape, point) for V, shape in zip(function(point), shapes, strict=True)]
        return parts[0] if len(parts) == 1 else anp.concatenate(parts, axis=-1)

    F, end = trace(VJPNode.new_root(), traced, x)
    nodes = list(toposort(end))
    return F, [_pull_back(seed, nodes, x) for seed in seeds]


def _pull_back(seed: Array, nodes: list[Any], x: Array) -> Array:
    """Run the backward pass over the nodes, last first, but not through branches that get no weight.

    Each objective then pays only for its own code, and another's infinite slope cannot turn it into NaN.
    """
    pending = {nodes[0]: (seed, False)}
    for node in nodes:
        weight = pending.pop(node, (None,))[0]
        if weight is None or (isinstance(weight, np.ndarray) and weight.size <= seed.size and not weight.any()):
            continue
        if not node.parents:
            return weight
        for parent, share in zip(node.parents, node.vjp(weight), strict=True):
            pending[parent] = add_outgrads(pending.get(parent), share)
    return np.zeros_like(x)


def _with_jax(
    function: Callable[[Any], list[Any]], x: Array, shapes: list[tuple[int, ...]], seeds: list[Array]
) -> tuple[Any, list[Any]]:
    import jax
    import jax.experimental

    def traced(point: Any) -> Any:
        parts = zip(function(point), shapes, strict=True)
        return jax.numpy.concatenate([jax.numpy.asarray(V).reshape(shape) for V, shape in parts], axis=-1)

    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        F, pull_back = jax.vjp(traced, x)
        return F, [np.asarray(pull_back(seed.astype(F.dtype))[0]) for seed in seeds]
