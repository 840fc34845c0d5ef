"""Running a compiled loop in short slices, for a call from plain Python.

XLA cannot be interrupted. Between slices Python sees Ctrl-C, reads the clock and calls back.
"""

import contextlib
import math
import time
from collections.abc import Iterator

# Short enough to answer Ctrl-C at once, and long enough for the pauses to cost nothing.
SECONDS = 0.1
# The first iterations may be much cheaper than later ones.
_GROWTH = 16


class Slices:
    """How many iterations the next slice may take, and whether there is time for one."""

    def __init__(self, time_limit: float | None) -> None:
        self.size, self._left = 1, math.inf if time_limit is None else time_limit
        self._has_begun = self._is_ready = False

    @property
    def has_time(self) -> bool:
        return self._left > 0 or not self._has_begun

    def begin_again(self) -> None:
        """For another program."""
        self.size, self._is_ready = 1, False

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        """A program's first slice includes its tracing and compiling, which do not count."""
        began = time.monotonic()
        yield
        if self._is_ready:
            took = max(time.monotonic() - began, 1e-9)
            self._left -= took
            affordable = min(SECONDS, self._left) * self.size / took
            self.size = max(1, int(min(_GROWTH * self.size, affordable, 2**30)))
        self._has_begun = self._is_ready = True
