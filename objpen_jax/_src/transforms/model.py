"""The user's functions with the transforms that they need; and with their data, as a `Task`."""

import collections
import functools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.jaxprs import line_of, may_be_rough
from objpen_jax._src.capture import revision
from objpen_jax._src.capture.cache import CAPACITY
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.kinks import normal_form, pressure, sites
from objpen_jax._src.kinks.graph import graph_of
from objpen_jax._src.problem.problem import Constants, Options, Problem
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.solve.protocol import Opening
from objpen_jax._src.solve.state import State
from objpen_jax._src.transforms.between import Between
from objpen_jax._src.transforms.envelopes import Envelopes
from objpen_jax._src.transforms.epigraph import Epigraph
from objpen_jax._src.transforms.kinks import Kinks
from objpen_jax._src.transforms.protocol import Data, Start, Transform
from objpen_jax._src.transforms.respelling import respelled
from objpen_jax._src.transforms.running_sums import RunningSums
from objpen_jax._src.transforms.squares import Squares
from objpen_jax._src.xla.kernels import inf_norm


@dataclass(frozen=True)
class Model:
    written: Functions
    transforms: tuple[Transform, ...] = ()
    """From the innermost, which wraps what was written."""
    roughness: str = field(compare=False, default="")
    """Where the functions are not smooth, for the message of a solve that fails."""

    @property
    def functions(self) -> Functions:
        """What the driver solves."""
        return self.transforms[-1].functions if self.transforms else self.written

    @property
    def lifting(self) -> tuple[Transform, ...]:
        """The transforms that add variables, and so have a tuning."""
        return tuple(each for each in self.transforms if each.added)

    @property
    def is_rewritten(self) -> bool:
        """Whether the solver works on other functions than the user's."""
        return bool(self.lifting) or self.functions.residuals is not None

    @property
    def lifted(self) -> dict[str, int]:
        counts: collections.Counter[str] = collections.Counter()
        for operation, count in (pair for each in self.lifting for pair in each.operations):
            counts[operation] += count
        return dict(+counts)

    @property
    def definitions(self) -> np.ndarray:
        """As in `Problem`."""
        found = np.zeros_like(self.functions.equalities)
        for each in (each for each in self.transforms if isinstance(each, Envelopes)):
            found[each.wrapped.equalities.size : each.functions.equalities.size] = True
        return found & self.functions.equalities

    @property
    def tuning_types(self) -> tuple[Any, ...]:
        return tuple(tuning for _, tuning in self.functions.added)

    @property
    def tuning_size(self) -> int:
        """What a checkpoint needs for it, beyond the few numbers that it has to spare."""
        kinds = jax.tree.leaves(self.tuning_types)
        return sum(kind.size for kind in kinds) if any(kind.shape for kind in kinds) else 0

    def limits(self, limits: Array, tuning: tuple[Any, ...]) -> Array:
        for transform, own in zip(self.lifting, tuning, strict=False):
            limits = transform.limits(limits, own)
        return limits

    def lower(self, multipliers: Array) -> tuple[Array, Array | None]:
        """From those of the lifted rows: the user's multipliers, and the `weights` of a minimax."""
        weights = None
        for transform in reversed(self.transforms):
            multipliers, own = transform.lower(multipliers)
            weights = weights if own is None else own
        return multipliers, weights


class Bound(NamedTuple):
    """A `solve.protocol.Task`."""

    model: Model
    parameters: Parameters
    limits: Array
    constants: Constants = Constants()

    def with_constants(self, constants: Constants) -> "Bound":
        return self._replace(constants=constants)

    @property
    def has_rounds(self) -> bool:
        return any(each.has_rounds for each in self.model.transforms)

    def problem(self, tuning: tuple[Any, ...]) -> Problem:
        model = self.model
        parameters = self.parameters._replace(tuning=tuning) if model.lifting else self.parameters
        problem = model.functions.bind(parameters, model.limits(self.limits, tuning), exact=False)
        problem = problem._replace(constants=self.constants)
        if not model.is_rewritten:
            return problem
        resolution = model.lifting[-1].resolution(tuning[-1]) if model.lifting else None
        doubt = functools.partial(self._doubt, tuning)
        return problem._replace(
            written=self._written,
            resolution=resolution,
            doubt=doubt,
            definitions=model.definitions,
        )

    def _doubt(self, tuning: tuple[Any, ...], x: Array, multipliers: Array, tol: Array) -> Any:
        each = enumerate(zip(self.model.lifting, tuning or (), strict=True))
        return sum(
            transform.doubt(self._data(tuning[:at], tol), own, x, multipliers)
            for at, (transform, own) in each
        )

    def has_derivative(self, tuning: tuple[Any, ...], x: Array) -> Array:
        """At a lifted solution."""
        found = jnp.asarray(True)
        for at, (transform, own) in enumerate(zip(self.model.lifting, tuning, strict=True)):
            found &= transform.has_derivative(self._data(tuning[:at], 0 * x[0]), own, x)
        return found

    def opening(self, x: Array, options: Options) -> Opening:
        start, tuning = Start(x, options.warm_start), ()
        for transform in self.model.transforms:
            start, own = transform.lift(
                self._data(tuning, options.tolerance, options.relaxation), start
            )
            tuning += (own,) if transform.added else ()
        if (warm := start.warm) is not None and self.model.lifting:
            z, (sides, size) = warm.bound_multipliers, self.model.limits(self.limits, tuning).shape
            warm = warm._replace(
                bound_multipliers=jnp.pad(z, ((0, sides - len(z)), (0, size - x.size)))
            )
        return Opening(start.x, options._replace(warm_start=warm), tuning)

    def revise(self, state: State, point: Candidate, options: Options) -> tuple[Array, Opening]:
        inner = state.tuning[:-1]
        data = self._data(inner, options.tolerance, options.relaxation)
        wanted, x, own = self.model.lifting[-1].revise(data, state, point)
        return wanted, Opening(x, options._replace(warm_start=None), (*inner, own))

    def shown(self, point: Candidate) -> Candidate:
        if not self.model.is_rewritten:
            return point
        own, unknown = self.cut(point), jnp.isnan(point.value)
        # An invalid start has not been evaluated, and may lie outside the bounds.
        data = Data(self.parameters, self.limits, point.value)
        value, rows = self._written(jnp.where(unknown, data.usable(own.x), own.x))
        violation = inf_norm(jnp.where(self.model.written.equalities, rows, jnp.maximum(rows, 0)))
        return own._replace(
            value=jnp.where(unknown, jnp.nan, value),
            feasibility=jnp.where(jnp.isnan(point.feasibility), jnp.nan, violation),
        )

    def cut(self, point: Candidate) -> Candidate:
        """Without the added variables and rows."""
        sides, size = self.limits.shape
        return point._replace(
            x=point.x[:size],
            multipliers=point.multipliers[: self.model.written.equalities.size],
            bound_multipliers=point.bound_multipliers[:sides, :size],
        )

    def _written(self, x: Array) -> tuple[Array, Array]:
        return self.model.written.values(self.parameters, x[: self.limits.shape[1]])

    def _data(self, tuning: tuple[Any, ...], tol: Array, relaxation: Array | None = None) -> Data:
        limits = self.model.limits(self.limits, tuning)
        parameters = self.parameters._replace(tuning=tuning)
        return Data(parameters, limits, tol, relaxation)


def model_of(functions: Functions, lift: bool, sums: bool, ties: bool = False) -> Model:
    """With kinks lifted if `lift`; and then long running sums if `sums`, and the rest if `ties`.

    The rest is tables, sorting, eigenvalues, choices and powers.
    """
    # Equal functions may be written on other lines, which a message must name.
    lines = tuple(
        line_of(each) for jaxpr in functions.jaxprs for each in jaxpr.eqns if may_be_rough(each)
    )
    numbers = tuple(part.numbers for part in functions.parts)
    plain = not lines and functions.kind != "worst"
    build = _build if plain or functions.volatile else _remembered
    return build(functions, lift, lift and sums, ties, lines, numbers)


def _build(
    written: Functions, lift: bool, sums: bool, ties: bool, lines: tuple[str, ...], _: Any
) -> Model:
    """The numbers are given only so that the cache can see them."""
    transforms: list[Transform] = []

    def add(transform: Transform | None) -> Functions:
        transforms.extend([transform] if transform else [])
        return transforms[-1].functions if transforms else written

    functions = add(Epigraph.of(add(Between.of(written))))
    if not lines:
        return Model(written, tuple(transforms))
    normal = in_normal_form(functions, ties)
    if ties:
        parts = (
            respelled(normal, part, pressure_on(normal, index)) if part.jaxpr else part
            for index, part in enumerate(normal.parts)
        )
        normal = replace(normal, parts=tuple(parts))
        for is_equality in (False, True):
            ways = {
                at: pressure_on(normal, at) for at, part in enumerate(normal.parts) if part.jaxpr
            }
            if envelopes := Envelopes.of(normal, ways, is_equality):
                normal = in_normal_form(add(envelopes), False)
    if sums and (running := RunningSums.of(normal)):
        normal = add(running)
    surveys = {
        index: _survey(normal, index) for index, part in enumerate(normal.parts) if part.jaxpr
    }
    add(Kinks.of(normal, {index: each.sites for index, each in surveys.items() if lift}))

    rough = [place for each in surveys.values() for place in each.rough]
    lifted = [place for each in surveys.values() for place in each.lifted]
    if any(each.has_other_norms or (each.sites and not lift) for each in surveys.values()):
        written = replace(written, has_norms=True)
        transforms = [
            replace(each, functions=replace(each.functions, has_norms=True)) for each in transforms
        ]
    return Model(
        written, tuple(transforms), ", ".join(dict.fromkeys(rough if lift else rough + lifted))
    )


_remembered = functools.lru_cache(CAPACITY)(_build)


def as_fit(model: Model) -> Model:
    """With the residuals of an objective that is a sum of squares."""
    functions = model.functions
    if model.lifting:
        return model
    find = _squares.__wrapped__ if functions.volatile else _squares
    found = find(functions, functions.objective.numbers)
    return replace(model, transforms=(*model.transforms, found)) if found else model


@functools.lru_cache(CAPACITY)
def _squares(functions: Functions, _: Any) -> Squares | None:
    """The signs of the numbers matter, so the cache must see them."""
    return Squares.of(functions)


def in_normal_form(functions: Functions, with_hinges: bool) -> Functions:
    def normal(part: Any) -> Any:
        if part.jaxpr is None or not any(map(may_be_rough, part.jaxpr.eqns)):
            return part
        return revision.retraced(
            functions,
            part,
            ("normal", with_hinges),
            lambda inputs, *_: normal_form.run(part.jaxpr, inputs, with_hinges),
        )

    return replace(functions, parts=tuple(map(normal, functions.parts)))


def pressure_on(functions: Functions, index: int) -> pressure.Pressure:
    if index == 0 and functions.kind == "squares":
        return pressure.EITHER
    return pressure.HELD if functions.parts[index].is_equality else pressure.Pressure.DOWN


def _survey(functions: Functions, index: int) -> sites.Survey:
    part, on_outputs = functions.parts[index], pressure_on(functions, index)
    return sites.survey(part.jaxpr, graph_of(functions, part), on_outputs, functions.layout.size)
