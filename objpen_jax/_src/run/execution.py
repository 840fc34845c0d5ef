"""Compiling a `Program` and running it, at once or in slices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import flatten, is_traced
from objpen_jax._src.capture import cache
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.derivative import sensitivity
from objpen_jax._src.problem.problem import Options, Pause, Resume, Scales, WarmStart
from objpen_jax._src.run import slices, store
from objpen_jax._src.run.callback import on_host, wants_to_stop
from objpen_jax._src.run.conversion import as_result, flat_multipliers
from objpen_jax._src.run.program import Arrays, Earlier, Program
from objpen_jax._src.run.result import Multipliers, Result, checkpoint_of, serialisable
from objpen_jax._src.solve import checkpoint, driver
from objpen_jax._src.solve.certificate import Candidate
from objpen_jax._src.solve.checkpoint import Marks
from objpen_jax._src.solve.driver import Lifted, Reports, Solution
from objpen_jax._src.solve.history import History, blank
from objpen_jax._src.solve.status import Status
from objpen_jax._src.transforms.between import entry_layout
from objpen_jax._src.transforms.model import Bound
from objpen_jax._src.xla import effort, single_kernel

# A small solve of up to this many steps is over before anyone could press Ctrl-C.
_FEW_STEPS = 10_000

for _kind in (Solution, Lifted, Candidate, Scales):
    serialisable(_kind)


def is_eager(arrays: Any) -> bool:
    """Whether the call is from plain Python, with no transformation around it.

    Several processes do not count, for each would cut the work into slices of its own.
    """
    return not is_traced(arrays) and not effort.is_staged() and jax.process_count() == 1


def solve(program: Program, arrays: Arrays) -> Result:
    functions = program.functions
    if not is_eager(arrays):
        return compiled(_solve, program)(arrays)[0]
    placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(arrays))
    program = dataclasses.replace(program, is_stored=not placed and store.folder() is not None)
    quick = program.inner.is_dense and effort.low_effort_pays(
        functions.jaxprs, functions.layout.size
    )
    usual = effort.plain_emitters() if program.inner.factorises else None
    options = {"compiler_options": effort.LOW_EFFORT if quick else usual}
    watched = program.callback is not None or arrays.options.time_limit is not None
    if quick and not watched and arrays.options.max_steps <= _FEW_STEPS:
        return _runner(program, options)(arrays)[0]
    return _in_slices(program, arrays, options)


def _runner(program: Program, options: dict[str, Any]) -> Callable[[Arrays], Any]:
    run = compiled(_solve, program, **options)
    # A stored program commits its outputs to a device, and those would compile anew as inputs.
    return (
        (lambda arrays: jax.device_put(jax.device_get(run(arrays)))) if program.is_stored else run
    )


def _in_slices(program: Program, arrays: Arrays, options: dict[str, Any]) -> Result:
    """Each slice resumes from the checkpoint of the one before."""
    layout = program.model.written.layout
    limit = arrays.options.time_limit
    callback = program.callback
    whole = dataclasses.replace(
        program, callback=None, memory_size=program.inner.memory_size(program.functions.layout.size)
    )
    advance, saved = _runner(whole, options), whole.blank_checkpoint()
    # A cold solve is one whose warm start has failed, so that both share a program.
    earlier = arrays.earlier or _failure(program.model.written)
    if (given := earlier.checkpoint) is not None:
        saved = given[0], given[1] if given[1].shape == saved[1].shape else saved[1]
    arrays = arrays._replace(earlier=earlier._replace(checkpoint=None))
    kept = blank(np.zeros(layout.size, layout.dtype), np) if program.history else None
    for number, count in enumerate(slices.sizes(limit and float(limit.seconds))):
        pause = Pause(np.int32(count), np.bool_(callback is not None), kept)
        resume = Resume(saved, np.bool_(number > 0))
        sliced = arrays.options._replace(time_limit=None, resume=resume, pause=pause)
        result, kept, (level, row) = advance(arrays._replace(options=sliced))
        saved, stop = checkpoint_of(result), int(result.status) != Status.STOPPED
        if callback is not None and level:
            stop |= wants_to_stop(callback, layout, level, row.f, row.violation, row.x)
        if stop:
            break
    if saved[1].size != program.memory_size:
        saved = saved[0], jax.device_put(program.blank_checkpoint()[1])
    return dataclasses.replace(result, _checkpoint=saved)


def _failure(functions: Functions) -> Earlier:
    def zeros(layout: Layout) -> Any:
        return layout.restore(np.zeros(layout.size))

    x, eq = zeros(functions.layout), zeros(functions.row_layout(functions.eq))
    weights = (
        zeros(functions.row_layout(functions.objective)) if functions.kind == "worst" else None
    )
    multipliers = Multipliers(zeros(entry_layout(functions)), eq, x, x)
    return Earlier(np.False_, np.int32(Status.INVALID_INPUT), multipliers, weights, None)


def compiled(function: Callable[..., Any], program: Program, *static: Any, **options: Any) -> Any:
    """`function(program, *static, ...)`, jitted and cached."""
    functions = program.model.written
    shapes = functions.layout, functions.row_counts
    origin = (
        function,
        functions.source,
        shapes,
        (program.method, type(program.inner), program.history),
        static,
    )
    return cache.jitted(
        function, program, *static, origin=origin, volatile=functions.volatile, **options
    )


def _solve(program: Program, arrays: Arrays) -> tuple[Result, History | None, Any]:
    """Also what a further slice needs: the flat history, and the level that has just ended."""
    solve = functools.partial(_solution, program)
    solution = store.call(program, solve, arrays) if program.is_stored else solve(arrays)
    return as_result(program, solution), arrays.options.pause and solution.history, solution.extra


def _solution(program: Program, arrays: Arrays) -> Solution:
    model, dtype = program.model, program.functions.layout.dtype
    options, earlier = arrays.options, arrays.earlier
    if earlier is not None:
        unfinished = (earlier.status == Status.MAX_STEPS) | (earlier.status == Status.STOPPED)
        flat = flat_multipliers(earlier.multipliers, arrays.limits)
        weights = None if earlier.weights is None else flatten(earlier.weights, dtype)
        options = options._replace(
            warm_start=WarmStart(jnp.asarray(earlier.success, bool) | unfinished, *flat, weights)
        )
        if earlier.checkpoint is not None:
            options = options._replace(resume=Resume(earlier.checkpoint, jnp.asarray(False)))
    start, frozen = lax.stop_gradient((flatten(arrays.start, dtype), options))
    options = frozen._replace(relaxation=options.relaxation)
    reports = Reports(
        history=program.history,
        verbose=program.verbose,
        callback=program.callback and on_host(program.callback, model.written.layout),
        checkpoint=tuple(part.size for part in program.blank_checkpoint()),
    )

    def run(flat: tuple[Parameters, Array, Array, Options]) -> Solution:
        parameters, limits, start, options = flat
        data = parameters, limits, options.relaxation
        marks = Marks(checkpoint.checksum(data, dtype), checkpoint.checksum(start, dtype))
        task = Bound(model, parameters, limits)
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
    if program.avoids_nan:
        filled = jax.tree.map(lambda rows: jnp.where(jnp.isnan(rows), 0, rows), solution.history)
        solution = solution._replace(history=filled)
    return solution._replace(lifted=solution.lifted and solution.lifted._replace(tuning=None))
