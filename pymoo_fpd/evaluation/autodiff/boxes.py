"""The traced arrays that a user's code gets. They print, convert and pickle as their plain values."""

import json
import operator
import os
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Box, getval, isbox

from pymoo_fpd.evaluation.autodiff.relics import plain
from pymoo_fpd.evaluation.autodiff.tape import NUMBER, TEXT, Tape

#: autograd's functions, by the NumPy module and the name of their originals.
_TWINS = {"numpy": vars(anp), "numpy.linalg": vars(anp.linalg), "numpy.fft": vars(anp.fft)}
#: NumPy's functions that only write an array out.
_WRITERS = {"savetxt", "save", "savez", "savez_compressed", "array2string", "array_str", "array_repr"}
#: An array's methods that change it. On a plain copy they would do nothing, in silence.
_IN_PLACE = {"fill", "partition", "put", "resize", "setfield", "sort", "flat"}
_LIBRARIES = (f"{os.sep}site-packages{os.sep}", f"{os.sep}dist-packages{os.sep}")


def _leaked(value: Any, kind: str) -> Any:
    """Return plain copies of the traced values in ``value``, and tell their tape."""
    if isinstance(value, Traced):
        value._trace.leaks.add(kind)
        return value._value.copy() if isinstance(value._value, np.ndarray) else value._value
    if type(value) in (list, tuple):
        return type(value)(_leaked(item, kind) for item in value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.array(_leaked(value.tolist(), kind))
    return value


def _passing_on(function: Callable[..., Any], kind: str) -> Callable[..., Any]:
    return lambda self, *args: function(_leaked(self, kind), *args)


def _in_place(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Return ``+=`` or its like, which changes an array under all its names. autograd's own only rebinds one."""

    def changed(box: Any, other: Any) -> Any:
        result = operation(box, other)
        if type(box._value) is not np.ndarray or type(result) is not Traced:
            return result
        if box._value.base is not None or id(box._value) in box._trace.viewed:
            box._trace.leaks.add(NUMBER)  # NumPy would change the arrays that share its memory too.
        box._value, box._node = result._value, result._node
        return box

    return changed


class Traced(ArrayBox):
    """An array or a number of one of this package's traces."""

    __slots__ = ()

    __str__, __repr__, __format__ = (_passing_on(function, TEXT) for function in (str, repr, format))
    __float__, __int__, __round__ = (_passing_on(function, NUMBER) for function in (float, int, round))
    __hash__ = _passing_on(hash, NUMBER)

    __iadd__, __isub__, __imul__, __itruediv__, __ipow__, __imod__, __imatmul__ = (
        _in_place(getattr(operator, name)) for name in ("add", "sub", "mul", "truediv", "pow", "mod", "matmul")
    )

    def __pow__(self, other: Any) -> Any:
        # A plain array is squared exactly, but the general power of NumPy 2.0 can be a digit off.
        return anp.square(self) if type(other) in (int, float) and other == 2 else anp.power(self, other)

    def __reduce_ex__(self, protocol: Any) -> Any:
        value = _leaked(self, NUMBER)
        return (float, (value,)) if type(value) is float else value.__reduce_ex__(protocol)

    def copy(self, *args: Any, **kwargs: Any) -> Any:
        """Return a copy that is still traced."""
        return self * 1

    __copy__ = __deepcopy__ = copy

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in _IN_PLACE or not hasattr(self._value, name):
            raise AttributeError(f"A traced array has no attribute {name!r}.")
        return getattr(_leaked(self, NUMBER), name)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        # NumPy computes with an array of traced numbers one at a time, which is slow for all but a few.
        one_by_one = dtype is None and (not self.ndim or self._trace.allowance is None)
        if not (one_by_one or dtype == np.dtype(object)):
            return np.asarray(_leaked(self, NUMBER), dtype)
        result = np.empty(self.shape, dtype=object)
        for index in np.ndindex(self.shape):
            result[index] = self[index] if index else self
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Send a NumPy function to autograd's version, where there is one."""
        if function.__name__ in _WRITERS:
            return function(*_leaked(args, TEXT), **{key: _leaked(value, TEXT) for key, value in kwargs.items()})
        if function is np.copy:
            return self.copy()
        twin = _TWINS.get(function.__module__, {}).get(function.__name__)
        # An autograd primitive sees traced values only among its positional arguments, not inside lists.
        if twin is not None and (not hasattr(twin, "fun") or any(map(isbox, args))):
            try:
                return twin(*args, **kwargs)
            except NotImplementedError:
                pass
        return function.__wrapped__(*args, **kwargs)


Box.types.add(Traced)
Box.type_mappings[Traced] = ArrayBox


def _noting(initialise: Callable[..., None]) -> Callable[..., None]:
    def noted(box: Any, value: Any, trace: Any, node: Any) -> None:
        initialise(box, value, trace, node)
        if type(trace) is Tape:
            if type(box) is ArrayBox:
                box.__class__ = Traced
            trace.note(box)

    return noted


def _holds_traced(value: Any) -> bool:
    return type(value) is Traced or (type(value) in (list, tuple) and any(map(_holds_traced, value)))


def _keeping_the_trace(convert: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``np.array`` or its like, which hands a traced array back whole to the user's code and to pymoo's."""

    @wraps(convert)
    def converted(*args: Any, **kwargs: Any) -> Any:
        if len(args) == 1 and not kwargs and _holds_traced(args[0]):
            caller = sys._getframe(1)
            in_library = any(folder in caller.f_code.co_filename for folder in _LIBRARIES)
            if not in_library or str(caller.f_globals.get("__name__")).startswith("pymoo"):
                if type(args[0]) is Traced:
                    return args[0].copy() if convert.__name__ == "array" else args[0]
                if convert(plain(args[0])).dtype.kind == "f":
                    return anp.array(args[0])
        return convert(*args, **kwargs)

    return converted


def _encoding(default: Callable[..., Any]) -> Callable[..., Any]:
    def encoded(encoder: Any, value: Any) -> Any:
        is_float = type(value) is Traced and isinstance(getval(value), float)
        return _leaked(value, TEXT) if is_float else default(encoder, value)

    return encoded


#: What is replaced while a trace runs: the owner, the attribute, and what makes the new value of the old.
PATCHES: list[tuple[Any, str, Callable[[Any], Any]]] = [
    (Box, "__init__", _noting),
    (ArrayBox, "__array_function__", lambda missing: Traced.__array_function__),
    (json.JSONEncoder, "default", _encoding),
    *((np, name, _keeping_the_trace) for name in ("array", "asarray", "asanyarray")),
]
