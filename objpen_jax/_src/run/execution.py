"""Running a `Program`: inside a transformation as one compiled solve, and otherwise in stages."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from objpen_jax._src.base.arrays import is_staged, is_traced
from objpen_jax._src.capture import cache
from objpen_jax._src.capture.functions import Parameters
from objpen_jax._src.derivative import sensitivity
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.run import attempts, conversion, plain
from objpen_jax._src.run.callback import on_host
from objpen_jax._src.run.lazy import lazily_jitted
from objpen_jax._src.run.program import Arrays, Program, with_second
from objpen_jax._src.run.result import Result
from objpen_jax._src.run.slices import Slices
from objpen_jax._src.solve import checkpoint, clock, driver
from objpen_jax._src.solve.driver import Reports, Solution
from objpen_jax._src.transforms.model import Bound
from objpen_jax._src.xla import single_kernel


def is_eager(arrays: Any) -> bool:
    """Whether the call is from plain Python, with no transformation around it.

    Several processes do not count, for each would cut the work into slices of its own.
    """
    return not is_traced(arrays) and not is_staged() and jax.process_count() == 1


def solve(program: Program, arrays: Arrays) -> Result:
    if is_eager(arrays):
        limit = arrays.options.time_limit
        attempt = functools.partial(plain.solve, slices=Slices(limit and float(limit.seconds)))
        if program.may_lift_more or program.second:
            return attempts.in_python(attempt, program, arrays)
        return attempt(program, arrays)
    program = with_second(program, arrays.parameters)
    return compiled(_solve if program.second is None else _in_attempts, program)(arrays)


def _in_attempts(program: Program, arrays: Arrays) -> Result:
    if (limit := arrays.options.time_limit) is not None and limit.began is None:
        limit = limit._replace(began=clock.now(arrays.start, arrays.parameters.args))
        arrays = arrays._replace(options=arrays.options._replace(time_limit=limit))
    return attempts.traced(lambda own, given: compiled(_solve, own)(given), program, arrays)


def call(function: Callable[..., Any], static: Any, *inputs: Any, volatile: bool) -> Any:
    """`function(*static, *inputs)`, for a small job beside a solve."""
    if not is_eager(inputs) or plain.is_placed(inputs):
        return cache.jitted(function, *static, volatile=volatile)(*inputs)
    return plain.on_device(lazily_jitted(function, *static, volatile=volatile)(*inputs), inputs)


def compiled(function: Callable[..., Any], program: Program, *static: Any) -> Any:
    """`function(program, *static, ...)`, jitted and cached."""
    origin, volatile = (function, program.origin, static), program.model.written.volatile
    return cache.jitted(function, program, *static, origin=origin, volatile=volatile)


def _solve(program: Program, arrays: Arrays) -> Result:
    model, (start, options) = program.model, conversion.flat_start(program, arrays)
    start, frozen = lax.stop_gradient((start, options))
    options = frozen._replace(relaxation=options.relaxation)
    reports = Reports(
        history=program.history,
        verbose=program.verbose,
        callback=program.callback and on_host(program.callback, model.written.layout),
        checkpoint=program.checkpoint_sizes,
    )

    def run(flat: tuple[Parameters, Array, Array, Options]) -> Solution:
        start, options = flat[2:]
        task, marks = Bound(model, *flat[:2]), checkpoint.marks_of(flat[:2], start, options)
        return driver.run(task, program.method, program.inner, start, options, reports, marks)

    # On a CPU the sparse factorisation is one native loop, which cannot run in lockstep.
    in_turn = program.in_turn or program.inner.is_sparse
    differentiable = sensitivity.implicit(
        # Jitted, so that the derivative's rule finds it traced.
        jax.jit(functools.partial(single_kernel.call, jax.jit(run), in_turn=in_turn)),
        model,
        program.inner,
        program.failure_derivative,
    )
    solution = differentiable(arrays.parameters, arrays.limits, start, options)
    return conversion.as_result(program, arrays.parameters, arrays.limits, solution)
