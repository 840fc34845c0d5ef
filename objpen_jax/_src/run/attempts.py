"""Solving a model with tables, sorting or eigenvalues: as it is written, and then lifted.

Lifting those adds many variables, and is needed only if the solution lies on a tie. So the first
attempt takes them as written, and gives up early if it struggles. The second lifts them. If that
fails too, the third is the first again, with all the steps that are left.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import blank_like, is_traced, when
from objpen_jax._src.derivative.sensitivity import frozen_unless, nan_slope_unless
from objpen_jax._src.run.program import Arrays, Earlier, Program, with_second
from objpen_jax._src.run.result import Result, checkpoint_of
from objpen_jax._src.solve.status import Status

Attempt = Callable[[Program, Arrays], Result]

# Of the default `max_steps`. A lifted solve that needs more leaves the rest to the third attempt.
_LIFTED_SHARE = 0.4
# No other attempt would end otherwise.
_FINAL = Status.SUCCESS, Status.UNBOUNDED, Status.INVALID_INPUT, Status.STOPPED
_DIFFERENTIABLE = "x", "fun", "multipliers", "constraints", "weights"


def in_python(attempt: Attempt, program: Program, arrays: Arrays) -> Result:
    """The lifted program is built only if it is needed."""
    first = attempt(program, _limited(arrays, 0, is_hasty=True))
    if _is_final(first) or not _is_open(arrays, first):
        return first
    last, second = first, with_second(program, arrays.parameters).second
    if second is not None:
        last = _joined(
            first, attempt(second, _for_second(second, arrays, first.steps)), is_lifted=True
        )
        if not _is_open(arrays, last, is_lifted=True):
            return last
    # It can go on from where it stopped.
    weights = getattr(first, "weights", None)
    earlier = Earlier(first.success, first.status, first.multipliers, weights, checkpoint_of(first))
    arrays = arrays._replace(earlier=earlier) if first.status == Status.MAX_STEPS else arrays
    return _joined(last, attempt(program, _limited(arrays, last.steps, is_hasty=False)))


class _Course(NamedTuple):
    result: Result
    is_open: Array


def traced(attempt: Attempt, program: Program, arrays: Arrays) -> Result:
    """The first attempt and the third are turns of one loop, so that they are compiled once."""
    written, lifted = _deferring(program)

    def further(last: _Course, wanted: Array, own: Program, given: Arrays) -> _Course:
        def run() -> _Course:
            found = attempt(own, _idle_unless(wanted, given))
            found = _joined(last.result, found, own is lifted)
            return _Course(found, _is_open(arrays, found, own is lifted))

        return when(wanted, run, last)

    def turn(last: _Course, is_first: Array) -> tuple[_Course, None]:
        last = further(last, last.is_open, written, _limited(arrays, last.result.steps, is_first))
        given = _for_second(lifted, arrays, last.result.steps)
        return further(last, last.is_open & is_first, lifted, given), None

    blank = blank_like(jax.eval_shape(lambda: attempt(written, _limited(arrays, 0, True))))
    last, _ = lax.scan(turn, _Course(blank, jnp.asarray(True)), jnp.array([True, False]))
    return _with_failure_derivative(program, arrays, last.result)


def of_search(search: Callable[..., Any], program: Program, arrays: Arrays, is_eager: bool) -> Any:
    """A search makes many solves. It runs as written, and only if that fails once more, lifted."""
    if is_eager:
        first = search(program, arrays)
        second = None if _is_final(first) else with_second(program, arrays.parameters).second
        return _joined(first, search(second, arrays), is_lifted=True) if second else first
    program = with_second(program, arrays.parameters)
    if program.second is None:
        return search(program, arrays)
    written, lifted = _deferring(program)
    first = search(written, arrays)
    wanted = ~_is_final(first)
    again = lambda: _joined(first, search(lifted, _idle_unless(wanted, arrays)), True)  # noqa: E731
    return _with_failure_derivative(program, arrays, when(wanted, again, first))


def _deferring(program: Program) -> tuple[Program, Program]:
    """Both programs. An attempt that is not used must put no NaN into the derivative."""
    assert program.second is not None
    mode = "zero" if program.failure_derivative == "zero" else "deferred"
    written = dataclasses.replace(program, second=None, failure_derivative=mode)
    # In lockstep, a few members with ties would make all the others take their dear steps.
    return written, dataclasses.replace(program.second, failure_derivative=mode, in_turn=True)


def _idle_unless(wanted: Array, arrays: Arrays) -> Arrays:
    """Under `vmap`, an attempt also runs for the members that have their answer."""
    options = arrays.options._replace(max_steps=jnp.where(wanted, arrays.options.max_steps, 0))
    return jax.tree.map(lambda leaf: frozen_unless(wanted, leaf), arrays._replace(options=options))


def _with_failure_derivative(program: Program, arrays: Arrays, result: Result) -> Result:
    if program.failure_derivative == "zero":
        return result
    inputs = arrays.parameters, arrays.limits, arrays.options.relaxation
    zero, names = nan_slope_unless(result.success, inputs), vars(result).keys() & _DIFFERENTIABLE
    fields = {name: getattr(result, name) for name in names}
    fields = jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), fields)
    return dataclasses.replace(result, **fields)


def _limited(arrays: Arrays, spent: Any, is_hasty: Any) -> Arrays:
    steps = jnp.asarray(arrays.options.max_steps - spent, np.int32)
    options = arrays.options._replace(max_steps=steps, is_hasty=jnp.asarray(is_hasty, bool))
    return arrays._replace(options=options)


def _for_second(second: Program, arrays: Arrays, spent: Array) -> Arrays:
    most = round(_LIFTED_SHARE * second.method.default_max_steps(second.inner))
    steps = jnp.minimum(arrays.options.max_steps - spent, most)
    earlier = arrays.earlier and arrays.earlier._replace(checkpoint=None)
    return arrays._replace(options=arrays.options._replace(max_steps=steps), earlier=earlier)


def _is_final(result: Result) -> Any:
    # On the host, a plain call that succeeds compiles nothing for this.
    status = result.status if is_traced(result.status) else np.asarray(result.status)
    return (status == np.array(_FINAL)).any()


def _is_open(arrays: Arrays, result: Result, is_lifted: bool = False) -> Any:
    """A tie can look like a least violation, unless it is lifted."""
    is_final = _is_final(result) | (is_lifted & (result.status == Status.INFEASIBLE))
    return ~is_final & (result.steps < arrays.options.max_steps)


def _joined(earlier: Result, later: Result, is_lifted: bool = False) -> Result:
    """A lifted state would not fit the first attempt's checkpoint, so none is kept."""
    saved = blank_like(checkpoint_of(earlier)) if is_lifted else checkpoint_of(later)
    return dataclasses.replace(later, steps=earlier.steps + later.steps, _checkpoint=saved)
