"""The feasible box, and the sizes that it suggests for the variables."""

import numpy as np

from pymoo_fpd.common import Array

#: A bound of this size is another way to write "no bound". It is obeyed, but says nothing about scale.
_NO_BOUND = 1e15
#: So is a pair of bounds that reach this far on both sides of zero.
_NO_BOUNDS = 1e9


class Box:
    """Bounds ``lower <= x <= upper``, each of shape (n,) and possibly infinite."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper
        meant = (lower > -_NO_BOUNDS) | (upper < _NO_BOUNDS)
        self._has_lower, self._has_upper = meant & (lower > -_NO_BOUND), meant & (upper < _NO_BOUND)
        self.closed = (self._has_lower & self._has_upper) | (lower > _NO_BOUND) | (upper < -_NO_BOUND)
        self.closed &= np.isfinite(lower) & np.isfinite(upper)
        self.width = np.full(len(lower), np.inf)
        self.width[self.closed] = upper[self.closed] - lower[self.closed]
        self.movable = np.flatnonzero(self.width > 0)
        #: What ``sizes`` takes each variable's range to be.
        self._range = np.where(self.closed, self.width, 2.0)

    def adopt(self, units: Array, X: Array) -> None:
        """Let ``sizes`` go by learnt units, and by the points X where all of them are tiny in those units."""
        share = (np.maximum(np.abs(X).max(axis=0), 1.0) / units).max()
        self._range = units * min(1.0, 1e5 * share)

    def clip(self, X: Array) -> Array:
        """Return the points of the box nearest to X."""
        return np.minimum(np.maximum(X, self.lower), self.upper)

    def inset(self, X: Array, share: float) -> Array:
        """Return the points nearest to X that keep a tiny share of the width away from the bounds."""
        size = np.abs(np.where(self._has_lower, self.lower, np.where(self._has_upper, self.upper, 0.0)))
        margin = share * np.where(self.closed, self.width, np.maximum(1.0, size))
        margin = np.minimum(np.maximum(margin, 2 * np.spacing(size)), self.width / 4)
        return np.minimum(np.maximum(X, self.lower + margin), self.upper - margin)

    def finite_part(self) -> tuple[Array, Array]:
        """Return finite bounds to draw start points from: the box, with each open side closed nearby."""
        anchor = np.where(self._has_lower, self.lower, np.where(self._has_upper, self.upper, 0.0))
        reach = np.maximum(1.0, np.abs(anchor)) * np.where(self._has_lower | self._has_upper, 2.0, 1.0)
        return (
            np.where(self.closed | self._has_lower, self.lower, anchor - reach),
            np.where(self.closed | self._has_upper, self.upper, anchor + reach),
        )

    def units(self, X: Array) -> Array:
        """Return a length (n,) for each variable: its width, or without one the size of the points X."""
        open_size = 2 * np.maximum(1.0, np.abs(X).max(axis=0))
        return np.where(self.closed, np.where(self.width > 0, self.width, 1.0), open_size)

    def sizes(self, X: Array, share: float) -> Array:
        """Return each variable's size at each point: its value, but at least ``share`` of its range."""
        least = np.where(self.closed, np.maximum(1.0, share * self._range), self._range / 2)
        return np.minimum(np.maximum(np.abs(X), least), self.width)
