"""Sums of the largest entries or eigenvalues, and powers, each as the least over new variables.

The solve takes that least for us only where it pushes the function down, wherever x is. Any other
entry stands as it was written.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import finite_or, flatten, gather
from objpen_jax._src.base.jaxprs import bind
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.kinks import pressure
from objpen_jax._src.kinks.graph import graph_of
from objpen_jax._src.kinks.pressure import Pressure
from objpen_jax._src.kinks.sites import Site, numbered, operation_of
from objpen_jax._src.problem.box import Box
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.transforms.epigraphs import FORMS, Form
from objpen_jax._src.transforms.protocol import Data, Start, Transform
from objpen_jax._src.transforms.substitution import with_sites
from objpen_jax._src.xla.kernels import any_of, total

# The probe finds these for each entry, after its variables' start: its size, and its lead.
_MORE = 2


@dataclass(frozen=True, kw_only=True)
class _Site(Site):
    """The last axis of its shape is that of each entry's variables."""

    form: Form
    way: int
    """1 if every entry is pushed down; -1 if none is, or not everywhere; 0 if the data decide."""

    @property
    def entries(self) -> int:
        return math.prod(self.shape[:-1])


class _Tuning(NamedTuple):
    entries: Array
    """For each variable, whether its entry is lifted."""
    sizes: Array
    """Of each entry's operand, at the start."""


class _Seen(NamedTuple):
    start: Array
    """Of the variables. The others have a number for each entry."""
    size: Array
    lead: Array
    """How far it is from a tie."""
    push: Array


@dataclass(frozen=True)
class Envelopes(Transform):
    probe: Functions = field(compare=False)
    """The functions with each entry's first variable added to it, and `_observed` as rows."""
    sites: tuple[_Site, ...]

    @classmethod
    def of(
        cls, wrapped: Functions, pressures: Mapping[int, Pressure], is_equality: bool
    ) -> "Envelopes | None":
        """For the forms whose rows are of that kind. `pressures` are on each part's outputs."""
        sites = {at: _sites(wrapped, at, way, is_equality) for at, way in pressures.items()}
        every = tuple(site for own in sites.values() for site in own)
        if not every:
            return None
        count, entries = (
            sum(site.size for site in every),
            sum(site.entries for site in every),
        )
        kind: Any = jax.ShapeDtypeStruct
        tuning = _Tuning(kind((count,), bool), kind((entries,), wrapped.layout.dtype))
        return cls(
            wrapped,
            with_sites(wrapped, sites, tuning, _lifted, is_equality),
            with_sites(wrapped, sites, (), _observed),
            every,
            operations=tuple((site.operation, site.size) for site in every if site.way >= 0),
        )

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        """For each variable, its entry."""
        widths = self._by_entry([site.shape[-1] for site in self.sites])
        return np.repeat(np.arange(widths.size), widths)

    def _by_entry(self, values: Sequence[Any]) -> np.ndarray:
        return np.repeat(values, [site.entries for site in self.sites])

    def _split(self, vector: Array, widths: Sequence[int]) -> list[Array]:
        """Into an array for each site, with a row of that width for each entry."""
        sizes = [site.entries * each for site, each in zip(self.sites, widths, strict=True)]
        parts = jax.lax.split(vector[: sum(sizes)], sizes)
        return [part.reshape(-1, each) for part, each in zip(parts, widths, strict=True)]

    def limits(self, wrapped: Array, tuning: _Tuning) -> Array:
        lower = np.concatenate([np.resize(site.form.lower, site.size) for site in self.sites])
        added = jnp.asarray(np.stack([lower, np.full_like(lower, np.inf)]), wrapped.dtype)
        if all(site.way > 0 for site in self.sites) and np.isinf(lower).all():
            return super().limits(wrapped, tuning)
        box, added = Box(wrapped), jnp.where(tuning.entries[None], added, 0)
        return jnp.concatenate([jnp.stack([box.lower, box.upper]), added], axis=1)

    def lift(self, data: Data, start: Start) -> tuple[Start, _Tuning]:
        """Multipliers do not tell how tied entries share their weight, so no start is warm."""
        x, warm = data.usable(start.x), start.warm
        seen = self._seen(data, x, jnp.asarray(~self.wrapped.equalities, x.dtype))
        ways = self._by_entry([site.way for site in self.sites])
        lifted = gather((ways > 0) | ((ways == 0) & (seen.push > 0)), self._owners)
        if warm is not None:
            rows = self.functions.equalities.size - warm.multipliers.size
            multipliers = jnp.pad(warm.multipliers, (0, rows))
            warm = warm._replace(success=jnp.asarray(False), multipliers=multipliers)
        added = jnp.where(lifted, finite_or(seen.start, 1), 0)
        return Start(jnp.concatenate([start.x, added]), warm), _Tuning(lifted, seen.size)

    def doubt(self, data: Data, tuning: _Tuning, x: Array, multipliers: Array) -> Array:
        count, tol = self.wrapped.equalities.size, data.tolerance
        own = self._split(multipliers[count:], [site.form.rows for site in self.sites])
        wrong = [
            site.form.wrong_sign(each, tol) for site, each in zip(self.sites, own, strict=True)
        ]
        doubt = total(flatten(wrong, x.dtype) * tuning.sizes)
        if all(site.way > 0 for site in self.sites):
            return doubt
        # At a tie that stands as written, only one of its sides has been tested.
        seen = self._seen(data, x[: self.wrapped.layout.size], multipliers[:count])
        firsts = np.searchsorted(self._owners, np.arange(seen.size.size))
        tied = ~gather(tuning.entries, firsts) & (
            seen.lead <= SHARED.relative_gap * tol * seen.size
        )
        return doubt + total(jnp.where(tied, jnp.abs(seen.push) * seen.size, 0))

    def has_derivative(self, data: Data, tuning: _Tuning, x: Array) -> Array:
        if not any(site.form.is_power for site in self.sites):
            return jnp.asarray(True)
        # At u = 0 no row holds t down on |u|, and the curvature that holds u there is lost.
        size, none = self.wrapped.layout.size, jnp.zeros(self.wrapped.equalities.size, x.dtype)
        lead = gather(self._seen(data, x[:size], none).lead, self._owners)
        is_power = self._by_entry([site.form.is_power for site in self.sites])[self._owners]
        return ~any_of(is_power & tuning.entries & (2 * lead <= x[size : size + self.added]))

    def _seen(self, data: Data, x: Array, multipliers: Array) -> _Seen:
        point = jnp.pad(x, (0, self.added))
        problem, count = self.probe.bind(data.tuned(()), point[None][:0]), multipliers.size
        rows, _, backward = problem.rows.linearise(point)
        slopes = problem.objective.linearise(point).backward(jnp.ones((), x.dtype))
        slopes += backward(jnp.pad(multipliers, (0, rows.size - count)))
        found = self._split(rows[count:], [site.shape[-1] + _MORE for site in self.sites])
        start, size, lead = (
            flatten([each[:, at] for each in found], x.dtype) for at in (slice(-_MORE), -2, -1)
        )
        firsts = x.size + np.searchsorted(self._owners, np.arange(size.size))
        return _Seen(start, size, lead, gather(slopes, firsts))


def _sites(
    functions: Functions, index: int, on_outputs: Pressure, is_equality: bool
) -> list[_Site]:
    part, found = functions.parts[index], []
    nodes, numbers = graph_of(functions, part), numbered(part.jaxpr)
    pushed = pressure.pressures(nodes, on_outputs, ())
    for node in nodes:
        if node.name not in FORMS or not node.moves or FORMS[node.name].is_equality != is_equality:
            continue
        operand, number = node.inputs
        assert number.literal is not None
        form, way = FORMS[node.name](operand.type.shape, number.literal), pushed[node.output]
        is_steady = not way & (Pressure.VARYING | Pressure.HELD | Pressure.BLOCKED)
        sign = int(Pressure.UP not in way) if is_steady and Pressure.DOWN in way else -1
        # A power has no tie to watch, and a site that is never lifted needs only an offset.
        if sign >= 0 or not form.is_power:
            shape = *node.turns, *node.output.type.shape, form.variables if sign >= 0 else 1
            at = numbers[id(node.equation)]
            found.append(
                _Site(
                    at,
                    operation_of(node),
                    shape,
                    form=form if sign >= 0 else form.unlifted(),
                    way=sign,
                )
            )
    return found


def _lifted(site: Any, equation: Any, operands: list[Any], given: Any, _: Any) -> Any:
    (variables, lifted), operand = given, operands[0]
    value, rows = site.form.lifted(operand, variables)
    if site.way > 0:
        return value, rows
    lifted, met = lifted[..., 0], 0 if site.form.is_equality else -1
    (written,) = bind(equation, [site.form.harmless(lifted, operand), operands[1]])
    return jnp.where(lifted, value, written), jnp.where(lifted[..., None], rows, met)


def _observed(site: Any, equation: Any, operands: list[Any], given: Any, _: Any) -> Any:
    start, size, lead = site.form.observed(jax.lax.stop_gradient(operands[0]))
    found = jnp.concatenate([start, size[..., None], lead[..., None]], -1)
    return bind(equation, operands)[0] + given[0][..., 0], found
