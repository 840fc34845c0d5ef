"""A script's functions as NumPy code, with finite differences for the derivatives it lacks."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from objpen_jax._src.scipy_route.inputs import Interval, row_order

_SINGLE, _DOUBLE = (float(np.finfo(kind).eps) for kind in (np.float32, np.float64))
# The solver returns to the current point and to the one before, between trials of others.
_REMEMBERED_POINTS = 4
# A start below this is more likely a zero than a hint of the variable's unit.
_SMALLEST_HINT = 1e-4
# A move of fewer roundings of x than this might be lost altogether.
_LEAST_ROUNDINGS = 4


def _dense(value: Any, size: int) -> np.ndarray:
    """An array, from a sparse matrix, a linear operator or anything that NumPy can read."""
    if hasattr(value, "toarray") or hasattr(value, "matvec"):
        value = value @ np.eye(size)
    return np.array(value, float)


class Part:
    """One of the script's functions, as a vector, which is called only inside the bounds."""

    def __init__(self, interval: Interval, start: np.ndarray, limits: np.ndarray) -> None:
        self.interval, self.start, (self.lower, self.upper) = interval, start, limits
        self.calls = self.jacobian_calls = 0
        remembering = functools.lru_cache(_REMEMBERED_POINTS)
        self._values = remembering(lambda key: self._call(np.frombuffer(key)))
        self._jacobians = remembering(lambda key: self._jacobian(np.frombuffer(key)))
        self.size = 0
        self.size = self.values(start).size
        # Until the solver has measured it, a scale errs on the short side. The start is the only
        # hint of a unit below one.
        hint = np.where(start == 0, 1, np.clip(np.abs(start), _SMALLEST_HINT, 1))
        self.scale = np.minimum(hint, self.upper - self.lower)

    @functools.cached_property
    def machine_eps(self) -> float:
        return _SINGLE if self._is_single_precision() else _DOUBLE

    def forget(self) -> None:
        self._values.cache_clear()
        self._jacobians.cache_clear()

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._values(x.tobytes())

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._jacobians(x.tobytes())

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """That of weights·values."""
        if self.interval.matrix is not None:
            return np.zeros((x.size, x.size))
        if self.interval.hessian is not None:
            return _dense(self.interval.hessian(x.copy(), weights), x.size).reshape(x.size, x.size)
        # Differences of differences are noisier, and need a longer step.
        noise = self.machine_eps ** (1 if self.interval.jacobian else 2 / 3)
        columns = self._differences(lambda x: weights @ self._jacobian(x), x, noise)
        return (columns + columns.T) / 2

    def _call(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        try:
            values = self.interval.function(x.copy())
        except OverflowError:
            # It is `math`'s word for infinity. Away from the start, that only rejects a trial.
            if not self.size:
                raise
            return np.full(self.size, np.inf)
        if values is None or np.asarray(values).dtype.kind in "bc":
            raise TypeError(
                f"fun and the constraints must return real numbers, but one returned {values!r}. "
                "Return a difference in place of a comparison."
            )
        return np.array(values, float).ravel()

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        self.jacobian_calls += 1
        if self.interval.jacobian is None:
            return self._differences(self._call, x, self.machine_eps)
        jacobian = _dense(self.interval.jacobian(x.copy()), x.size)
        if jacobian.size != self.size * x.size:
            raise ValueError(
                f"A jac returns shape {jacobian.shape}, but its function has {self.size} values of "
                f"{x.size} variables. Return a row for each value."
            )
        return jacobian.reshape(self.size, x.size)

    def _differences(self, function: Callable[..., Any], x: np.ndarray, noise: float) -> np.ndarray:
        """Second-order differences: central, or one-sided beside a bound."""
        here = functools.cache(lambda: function(x))
        # This balances the error of the formula against rounding, which grows with |x|.
        steps = np.cbrt(noise * self.scale**2 * np.maximum(self.scale, np.abs(x)))
        steps = np.maximum(steps, _LEAST_ROUNDINGS * self.machine_eps * np.abs(x))
        steps = np.minimum(steps, (self.upper - self.lower) / 4)

        def column(index: int) -> np.ndarray:
            def at(offset: float) -> np.ndarray:
                moved = x.copy()
                moved[index] = np.clip(x[index] + offset, self.lower[index], self.upper[index])
                return function(moved)

            step = (x[index] + steps[index]) - x[index]
            below, above = x[index] - self.lower[index], self.upper[index] - x[index]
            if step == 0:
                return np.zeros_like(here())
            if min(below, above) >= step:
                return (at(step) - at(-step)) / (2 * step)
            step = step if above > below else -step
            return (4 * at(step) - at(2 * step) - 3 * here()) / (2 * step)

        with np.errstate(invalid="ignore", over="ignore"):
            return np.stack(list(map(column, range(x.size))), axis=1)

    def _is_single_precision(self) -> bool:
        """Whether the values fit float32 even at an irregular point. `float()` hides the dtype."""
        if self.interval.matrix is not None:
            return False
        irregular = np.random.default_rng(0).uniform(1e-3, 2e-3, self.start.size)
        inward = np.where(self.upper - self.start > self.start - self.lower, 1, -1)
        length = np.maximum(self.scale, 1e3 * _LEAST_ROUNDINGS * _SINGLE * np.abs(self.start))
        values = self._call(
            np.clip(self.start + inward * irregular * length, self.lower, self.upper)
        )
        moved = values[np.isfinite(values) & (values != self.values(self.start))]
        with np.errstate(over="ignore"):
            return bool(moved.size and np.all(moved == moved.astype(np.float32)))


class Rows:
    """Several parts as our rows: the inequalities and then the equalities, or f alone."""

    def __init__(self, parts: list[Part]) -> None:
        self.parts, starts = parts, np.cumsum([0] + [part.size for part in parts])
        self.signs, self.index, self.offsets = np.zeros(0), np.zeros(0, int), np.zeros(0)
        counts = []
        for equalities in False, True:
            for number in row_order([part.interval for part in parts], equalities):
                part, start = parts[number], starts[number]
                signs, index, offsets = part.interval.rows(part.size, equalities)
                self.signs, self.offsets = np.r_[self.signs, signs], np.r_[self.offsets, offsets]
                self.index = np.r_[self.index, start + index]
            counts.append(self.index.size)
        self.counts, self.starts = (counts[0], counts[1] - counts[0]), starts

    def values(self, x: np.ndarray) -> np.ndarray:
        values = np.concatenate([np.zeros(0), *(part.values(x) for part in self.parts)])
        return self.signs * (values[self.index] - self.offsets)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        rows = np.concatenate([np.zeros((0, x.size)), *(part.jacobian(x) for part in self.parts)])
        return self.signs[:, None] * rows[self.index]

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        every = np.bincount(self.index, self.signs * weights, self.starts[-1])
        pairs = zip(self.parts, np.split(every, self.starts[1:-1]), strict=False)
        return sum((part.hessian(x, own) for part, own in pairs), np.zeros((x.size, x.size)))
