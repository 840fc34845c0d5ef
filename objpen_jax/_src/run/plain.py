"""A solve that is called from plain Python, with its loop in Python.

It has three stages: the opening, an iteration and the result. Each begins in NumPy, and is compiled
once that pays. A compiled iteration runs in slices of many.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import without_weak_types
from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture import cache
from objpen_jax._src.capture.functions import Parameters
from objpen_jax._src.problem.problem import Constants, Options, WarmStart
from objpen_jax._src.run import conversion
from objpen_jax._src.run.callback import wants_to_stop
from objpen_jax._src.run.explanation import explained
from objpen_jax._src.run.lazy import LazyJit
from objpen_jax._src.run.program import Arrays, Program
from objpen_jax._src.run.result import Result
from objpen_jax._src.run.slices import Slices
from objpen_jax._src.solve import checkpoint, driver, history, iteration, resume
from objpen_jax._src.solve.checkpoint import Marks
from objpen_jax._src.solve.driver import Course
from objpen_jax._src.solve.status import RUNNING
from objpen_jax._src.transforms.model import Bound
from objpen_jax._src.xla import single_kernel
from objpen_jax._src.xla.emitters import plain_emitters

Data = tuple[Parameters, Array, Constants]


class _Stages(NamedTuple):
    begin: LazyJit
    advance: LazyJit
    finish: LazyJit


def solve(program: Program, arrays: Arrays, slices: Slices) -> Result:
    shared = dataclasses.replace(program, callback=None, verbose=False, failure_derivative="nan")
    make, volatile = functools.partial(_stages, shared), program.model.written.volatile
    stages = cache.kept((_Stages, shared), make, origin=program.origin, volatile=volatile)
    placed = is_placed(arrays)
    begin, advance, finish = (stage.compiled if placed else stage for stage in stages)

    course, options, marks, constants = begin(arrays)
    data = arrays.parameters, arrays.limits, constants
    is_compiled = stages.advance.is_due
    slices.begin_again()
    at_levels, stop = np.bool_(program.verbose or program.callback is not None), False
    status = jax.device_get(course.state.record.status)
    while status == RUNNING and slices.has_time and not stop:
        if stages.advance.is_due and not is_compiled:
            is_compiled = True
            slices.begin_again()
        with slices.timed():
            course = advance(data, options, course, np.int32(slices.size), at_levels)
            status = jax.device_get(course.state.record.status)
            stop = bool(at_levels) and _report(program, course)
    result = finish(data, options, course, marks)
    result = explained(program, arrays.parameters, result, course.state.iterate.x)
    result = result if placed else on_device(result, arrays)
    if jax.debug_nans.value and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result)):
        raise FloatingPointError(f"invalid value (nan) in the result. {result.message}")
    return result


def is_placed(inputs: Any) -> bool:
    """Whether the work belongs on an accelerator or a mesh, and so is compiled at once."""
    devices = _committed_devices(inputs)
    elsewhere = len(devices) > 1 or any(device.platform != "cpu" for device in devices)
    return elsewhere or not jax.sharding.get_abstract_mesh().empty


def on_device(outputs: Any, inputs: Any) -> Any:
    """As JAX's arrays, where `jit` would have put them."""
    copies = jax.tree.map(lambda leaf: leaf if isinstance(leaf, Array) else np.array(leaf), outputs)
    return jax.device_put(copies, next(iter(_committed_devices(inputs)), None))


def _committed_devices(inputs: Any) -> set[Any]:
    leaves = (leaf for leaf in jax.tree.leaves(inputs) if getattr(leaf, "committed", False))
    return {device for leaf in leaves for device in leaf.devices()}


def _report(program: Program, course: Course) -> bool:
    """Of a level that has just ended, if one has. Returns whether the callback asks to stop."""
    level, row = jax.device_get((course.level, course.row))
    if level and program.verbose:
        history.print_row(program.method.parameter_name, level, row)
    if not level or program.callback is None:
        return False
    layout = program.model.written.layout
    return wants_to_stop(program.callback, layout, level, row.f, row.violation, row.x)


def _stages(program: Program) -> _Stages:
    in_numpy = dataclasses.replace(program, inner=program.inner.for_numpy())
    return _Stages(
        LazyJit(functools.partial(_begin, program)),
        LazyJit(
            functools.partial(_one_iteration, in_numpy),
            functools.partial(_slice, program),
            plain_emitters() if program.inner.factorises else None,
        ),
        LazyJit(functools.partial(_finish, program)),
    )


@solver_arithmetic()
def _begin(program: Program, arrays: Arrays) -> tuple[Course, Options, Marks, Constants]:
    start, options = conversion.flat_start(program, arrays)
    data = arrays.parameters, arrays.limits
    task, marks = Bound(program.model, *data), checkpoint.marks_of(data, start, options)
    state, options, marks = resume.first_state(
        task, program.method, program.inner, start, options, marks
    )
    # A cold solve is one whose warm start has failed, so that both share the other stages.
    rows, bounds = state.record.best.multipliers, state.record.best.bound_multipliers
    failed = WarmStart(jnp.asarray(False), jnp.zeros_like(rows), jnp.zeros_like(bounds))
    warm = (options.warm_start or failed)._replace(weights=None)
    options = options._replace(warm_start=warm, resume=None, time_limit=None)
    course = Course.first(state, start, program.history)
    constants = iteration.constants_of(task, program.inner, state)
    return without_weak_types((course, options, marks, constants))


@solver_arithmetic()
def _one_iteration(
    program: Program, data: Data, options: Options, course: Course, *_: Array
) -> Course:
    task = Bound(program.model, *data)
    return without_weak_types(driver.turn(task, program.method, program.inner, options, course))


@solver_arithmetic()
def _slice(program: Program, *inputs: Any) -> Course:
    def run(inputs: Any) -> Course:
        data, *others = inputs
        return driver.run_slice(Bound(program.model, *data), program.method, program.inner, *others)

    return without_weak_types(single_kernel.call(jax.jit(run), inputs))


@solver_arithmetic()
def _finish(program: Program, data: Data, options: Options, course: Course, marks: Marks) -> Result:
    task, sizes = Bound(program.model, *data), program.checkpoint_sizes
    solution = driver.conclude(task, program.method, options, course, marks, sizes)
    return conversion.as_result(program, task.parameters, task.limits, solution)
