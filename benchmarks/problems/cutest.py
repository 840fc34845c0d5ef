"""The CUTEst problems of cutest.csv, their seeded variants and the rule for "solved".

The definitions come from the sif2jax package.
"""

import csv
import functools
import importlib
import importlib.util
import sys
import types
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree


class Units(NamedTuple):
    """A solver sees x / variables, and each function times its factor."""

    variables: np.ndarray
    objective: np.ndarray
    ineq: np.ndarray
    eq: np.ndarray


class Case(NamedTuple):
    """One run of a problem. The start and bounds are in the case's units."""

    kind: str
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    units: Units


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise objective subject to ineq <= 0, eq == 0 and the bounds."""

    name: str
    objective: Callable
    ineq: Callable
    eq: Callable
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    best: float

    @property
    def bounded(self):
        return bool(np.isfinite([self.lower, self.upper]).any())

    def in_units(self):
        """The three functions, each taking `Units` as a second argument."""
        return (
            lambda x, units: units.objective * self.objective(x * units.variables),
            lambda x, units: units.ineq * self.ineq(x * units.variables),
            lambda x, units: units.eq * self.eq(x * units.variables),
        )

    def cases(self, variants=True):
        """The standard case and, for an HS problem, its seeded variants."""
        rows = [jax.eval_shape(part, self.start).shape for part in (self.ineq, self.eq)]
        shapes = [self.start.shape, (), *rows]
        plain = Units(*map(np.ones, shapes))
        cases = [Case("standard", self.start, self.lower, self.upper, plain)]
        if not (variants and self.name.startswith("HS")):
            return cases
        random = np.random.default_rng(zlib.crc32(self.name.encode()))
        for _ in range(3):
            noise = random.uniform(-0.5, 0.5, self.start.shape)
            start = self.start + noise * np.maximum(1, np.abs(self.start))
            start = np.clip(start, self.lower, self.upper)
            cases.append(Case("perturbed", start, self.lower, self.upper, plain))
        units = Units(*(np.asarray(10 ** random.uniform(-4, 4, shape)) for shape in shapes))
        points = (point / units.variables for point in (self.start, self.lower, self.upper))
        return [*cases, Case("units", *points, units)]

    @functools.cached_property
    def _values(self):
        return jax.jit(lambda x: (self.objective(x), self.ineq(x), self.eq(x)))

    def measure(self, x):
        """f and the largest violation, bounds included, in the original units."""
        x = np.asarray(x, float)
        value, ineq, eq = self._values(x)
        parts = [ineq, np.abs(eq), self.lower - x, x - self.upper, [0.0]]
        return float(value), float(np.max(np.concatenate(parts)))

    def is_solved(self, success, value, violation, feasible=1e-6, close=1e-5):
        target = self.best + close * max(1, abs(self.best))
        return bool(success and violation <= feasible and value <= target)


def table(name="cutest"):
    """The rows of one of the tables beside this file, by name."""
    with Path(__file__).with_name(f"{name}.csv").open() as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def load(name):
    row = (table() | table("cutest_large"))[name]
    source = getattr(import_alone(row["module"]), name)()
    start = np.asarray(source.y0, float)
    bounds = source.bounds or (-np.inf, np.inf)
    lower, upper = (np.broadcast_to(np.asarray(side, float), start.shape) for side in bounds)

    def rows(x, index):
        return ravel_pytree(source.constraint(x)[index])[0].astype(x.dtype)

    return Problem(
        name,
        objective=lambda x: jnp.squeeze(source.objective(jnp.asarray(x), source.args)),
        ineq=lambda x: -rows(jnp.asarray(x), 1),  # sif2jax writes c(x) >= 0.
        eq=lambda x: rows(jnp.asarray(x), 0),
        start=start,
        lower=lower,
        upper=upper,
        best=float(row["best_value"]),
    )


def import_alone(module):
    """Import one module of sif2jax without its packages' __init__ files, which take a minute."""
    if "sif2jax" in sys.modules:
        root = Path(sys.modules["sif2jax"].__path__[0]).parent
    else:
        root = Path(importlib.util.find_spec("sif2jax").origin).parent.parent
    parts = module.split(".")
    for depth in range(1, len(parts)):
        package = types.ModuleType(".".join(parts[:depth]))
        package.__path__ = [str(root.joinpath(*parts[:depth]))]
        sys.modules.setdefault(package.__name__, package)
    return importlib.import_module(module)
