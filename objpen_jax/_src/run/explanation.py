"""Adding to a finished result what only a call from plain Python can find out."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from objpen_jax._src.base.arrays import flatten
from objpen_jax._src.capture.functions import Parameters
from objpen_jax._src.report.origin import with_origin
from objpen_jax._src.run.program import Program
from objpen_jax._src.run.result import Result
from objpen_jax._src.solve.status import Status

Kind = TypeVar("Kind", bound=Result)


def explained(program: Program, parameters: Parameters, result: Kind, x: Any = None) -> Kind:
    """With the origin of its NaN, which is sought at the flat `x`, or else at its own."""
    if int(jax.device_get(result.status)) != Status.NONFINITE:
        return result
    functions = program.functions_given
    x = flatten(result.x, functions.layout.dtype) if x is None else x[: functions.layout.size]
    culprits = with_origin(functions, parameters, x, result._culprits)
    return dataclasses.replace(result, _culprits=jnp.asarray(culprits))
