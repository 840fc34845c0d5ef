"""One finished solve, in flat NumPy arrays with their names."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from objpen_jax._src.report.diagnosis import Flag
from objpen_jax._src.solve.status import Status


class Line(NamedTuple):
    """A constraint or a bound."""

    name: str
    state: str
    value: float
    multiplier: float


class Findings(NamedTuple):
    status: Status
    culprits: int
    x: np.ndarray
    variables: Sequence[str]
    constraints: Sequence[str]
    values: np.ndarray
    multipliers: np.ndarray
    """Of the constraints, the lower bounds and the upper bounds, end to end."""
    violations: np.ndarray
    flags: np.ndarray

    def constraints_with(self, flag: Flag) -> np.ndarray:
        return np.flatnonzero(self.flags[: self.values.size] & flag.value)

    def variables_with(self, flag: Flag) -> np.ndarray:
        return np.flatnonzero(self.flags[self.values.size :] & flag.value)

    def notable(self) -> np.ndarray:
        """Places in `multipliers`: the broken from the worst, then the active from the dearest."""
        undefined, violated = map(self.constraints_with, (Flag.NONFINITE, Flag.VIOLATED))
        violated = violated[np.argsort(-self.violations[violated], kind="stable")]
        lower, upper = map(self.variables_with, (Flag.AT_LOWER, Flag.AT_UPPER))
        bounds = self.values.size + np.concatenate([lower, self.x.size + upper])
        active = np.concatenate([self.constraints_with(Flag.ACTIVE), bounds])
        active = active[np.argsort(-np.abs(self.multipliers[active]), kind="stable")]
        places = np.concatenate([undefined, violated, active])
        return places[np.sort(np.unique(places, return_index=True)[1])]

    def lines(self, places: np.ndarray) -> Iterator[Line]:
        for place in places:
            if place < self.values.size:
                state = "violated" if self.flags[place] & Flag.VIOLATED.value else "active"
                state = "not finite" if self.flags[place] & Flag.NONFINITE.value else state
                name, value = self.constraints[place], self.values[place]
            else:
                side, at = divmod(place - self.values.size, self.x.size)
                name = f"{('lower', 'upper')[side]} bound of {self.variables[at]}"
                state, value = "active", self.x[at]
            yield Line(name, state, value, self.multipliers[place])

    @property
    def conflict(self) -> tuple[str, ...]:
        if self.status != Status.INFEASIBLE:
            return ()
        return tuple(line.name for line in self.lines(np.sort(self.notable())))
