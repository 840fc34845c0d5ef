"""Compiling each stretch of plain arithmetic as one kernel, in a solve that cannot be one.

On JAX 0.10 each kernel costs about 15 ms to compile, however little it does, and an operation
inside a marked call a third of that. Without this a car of 200 stages waits 1.4 times as long.
"""

import functools
import itertools
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal

from objpen_jax._src.base import jaxprs, rewriting
from objpen_jax._src.xla import marking

# A shorter stretch gains nothing, since a marked call has costs of its own.
_FEWEST_OPERATIONS = 30
# LLVM's time grows faster than a loop's length, so the body of a longer one is split in its turn.
_MOST_OPERATIONS = 1500


def call(function: Any, inputs: Any) -> Any:
    return rewriting.rewritten(jax.jit(function), inputs, _in_regions)(inputs)


def _length(equation: Any) -> int:
    return 1 + sum(_length(each) for body in marking.cpu_bodies(equation) for each in body.eqns)


def _in_regions(jaxpr: Any) -> Any:
    fits = [marking.is_plain(each) and _length(each) <= _MOST_OPERATIONS for each in jaxpr.eqns]
    # What does not fit is brought together, which leaves fewer and longer stretches between.
    groups = rewriting.in_groups(jaxpr.eqns, [None if flag else "apart" for flag in fits])
    order = list(itertools.chain(*groups))
    last_use = {id(atom): at for at, each in enumerate(order) for atom in jaxpr.eqns[each].invars}
    last_use |= {id(atom): len(order) for atom in jaxpr.outvars}

    equations, end = [], 0
    for plain, numbers in itertools.groupby(order, fits.__getitem__):
        stretch = [jaxpr.eqns[number] for number in numbers]
        end += len(stretch)
        if not plain:
            equations += [rewriting.with_bodies(each, _in_regions) for each in stretch]
        elif sum(map(_length, stretch)) < _FEWEST_OPERATIONS:
            equations += stretch
        else:
            made = [atom for each in stretch for atom in each.outvars]
            outputs = [atom for atom in made if last_use.get(id(atom), 0) >= end]
            equations.append(_marked(stretch, outputs))
    return rewriting.with_equations(jaxpr, equations)


def _marked(stretch: list[Any], outputs: list[Any]) -> Any:
    made = {id(atom) for each in stretch for atom in each.outvars}
    read = (atom for each in stretch for atom in each.invars if not isinstance(atom, Literal))
    inputs = list({id(atom): atom for atom in read if id(atom) not in made}.values())
    call = rewriting.as_call(stretch, inputs, outputs)

    def marked(*values: Array) -> list[Array]:
        return marking.call(functools.partial(jaxprs.bind, call), values)

    return rewriting.as_equation(marked, inputs, outputs)
