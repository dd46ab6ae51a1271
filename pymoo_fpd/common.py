"""The array types, the warning category and the memory bound that every layer shares."""

from collections.abc import Iterator
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: Numbers in the largest work array of a batch (16 MB of floats).
BATCH_NUMBERS = 2**21


class FPDWarning(UserWarning):
    """Something was mended or replaced so that the run could go on."""


def chunks(count: int, numbers_each: int, at_most: int = BATCH_NUMBERS) -> Iterator[slice]:
    """Split ``range(count)`` into slices within ``BATCH_NUMBERS`` and ``at_most`` items, but never empty."""
    size = max(1, min(at_most, BATCH_NUMBERS // max(1, numbers_each)))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
