"""Running a compiled loop in short slices, for a call from plain Python.

XLA cannot be interrupted. Between slices Python sees Ctrl-C, reads the clock and calls back.

A solve and a search share this clock, but not their loops: one hands on a checkpoint, and the other
a population. A batch is cut by members instead, and the SciPy route must stop at every step.
"""

import math
import time
from collections.abc import Iterator

# Short enough to answer Ctrl-C at once, and long enough for the pauses to cost nothing.
SECONDS = 0.1
# The first iterations may be much cheaper than later ones.
_GROWTH = 16


def sizes(time_limit: float | None) -> Iterator[int]:
    """How many iterations each slice may take. The caller finishes one before it asks again.

    The first slice is one iteration, and includes any compiling, which the limit does not count.
    """
    yield 1
    deadline, size = time.monotonic() + (math.inf if time_limit is None else time_limit), 1
    while (began := time.monotonic()) < deadline:
        yield size
        now = time.monotonic()
        affordable = min(SECONDS, deadline - now) * size / max(now - began, 1e-9)
        size = max(1, int(min(_GROWTH * size, affordable, 2**30)))
