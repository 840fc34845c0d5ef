"""Running a global search: as one program, or from plain Python in slices."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import flatten, is_traced
from objpen_jax._src.base.groups import Groups
from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture import inputs
from objpen_jax._src.derivative import sensitivity
from objpen_jax._src.run import conversion, execution
from objpen_jax._src.run import progress as bar
from objpen_jax._src.run.explanation import explained
from objpen_jax._src.run.placement import Placement
from objpen_jax._src.run.program import Arrays, Program
from objpen_jax._src.run.result import Result, fields_of, serialisable
from objpen_jax._src.run.slices import Slices
from objpen_jax._src.search import method as search
from objpen_jax._src.search.method import State, Task
from objpen_jax._src.solve import clock, driver
from objpen_jax._src.solve.driver import Reports, Solution
from objpen_jax._src.solve.status import Status
from objpen_jax._src.transforms.between import Between
from objpen_jax._src.transforms.model import Bound
from objpen_jax._src.xla import single_kernel


@serialisable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class GlobalResult(Result):
    """The `Result` of the best local solve, which is not proved to be the global minimum.

    `history.f` is the best certified value after each level, and `history.steps` the generations
    so far. `steps` counts those of all local solves.

    Attributes:
        candidates: The best distinct local solves, as a `Result` with a leading axis of 32. They
            have no derivative.
    """

    candidates: Result

    @property
    def optima(self) -> Result:
        """The certified `candidates`, from best to worst."""
        if is_traced(self.status) or np.ndim(self.status):
            raise TypeError(
                "The number of optima is known only for one finished search. Read optima outside "
                "jit and vmap, or use candidates."
            )
        certified = np.flatnonzero(self.candidates.success)
        return jax.tree.map(lambda leaf: leaf[certified], self.candidates)


class _Search(NamedTuple):
    """The arrays that a search adds to those of a solve."""

    key: Array
    effort: Array


def read_inputs(key: Any, effort: Any) -> _Search:
    own = _Search(_read_key(key), inputs.read_number(effort, "effort", np.float32))
    if not is_traced(effort) and not 0 < own.effort < np.inf:
        raise ValueError(f"effort must be finite and above zero, not {effort}. Omit it for 1.")
    return own


def _read_key(key: Any) -> Array:
    if key is None:
        return jax.random.key(0)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or shape:
        raise TypeError(f"key must be one key, such as jax.random.key(0), not {key!r}.")
    return key


def run(
    program: Program, placement: Placement, progress: bool, arrays: Arrays, own: _Search
) -> GlobalResult:
    arrays, own = placement.gather((arrays, own))
    if execution.is_eager((arrays, own)):
        return _in_slices(program, placement, progress, arrays, own)
    return execution.compiled(_whole, program, placement, progress)(arrays, own)


def _task(program: Program, placement: Placement, arrays: Arrays, key: Array) -> Task:
    functions = program.model.written
    # The search has a multiplier for each row, so two-sided ones need no transform here.
    others = tuple(each for each in program.model.transforms if not isinstance(each, Between))
    model = dataclasses.replace(program.model, transforms=others)

    @jax.jit
    def local(inputs: Any) -> Solution:
        data, x, options = inputs
        return driver.run(Bound(model, *data), program.method, program.inner, x, options, Reports())

    def spread(work: Callable[..., Any], shared: Any, own: Any) -> Any:
        def on_one_device(shared: Any, own: Any) -> Any:
            done = work(shared, jax.tree.map(lambda leaf: leaf[0], own))
            return jax.tree.map(lambda leaf: leaf[None], done)

        groups = Groups.of(len(jax.tree.leaves(own)[0]), None, placement.devices)
        return placement.spread(on_one_device, groups, shared, own)

    return Task(
        bind=lambda data: functions.bind(*data),
        data=(arrays.parameters, arrays.limits),
        solve=lambda *inputs: single_kernel.call(local, inputs, in_turn=True),
        spread=spread,
        start=flatten(arrays.start, functions.layout.dtype),
        options=arrays.options._replace(time_limit=None),
        key=key,
    )


@solver_arithmetic()
def _whole(
    program: Program, placement: Placement, progress: bool, arrays: Arrays, own: _Search
) -> GlobalResult:
    """The search as one program, with the derivative of its best local solution."""

    def whole(flat: Any) -> Solution:
        parameters, limits, (start, own), options = flat
        task = _task(program, placement, Arrays(start, parameters, limits, options, None), own.key)
        limit = options.time_limit
        began = limit and clock.now(flat[:2], start, jax.random.key_data(own.key))

        def goes_on(state: State) -> Array:
            if progress:
                done = ~search.is_running(state, own.effort)
                jax.debug.callback(_draw, done, *_shown(state, own.effort))
            if limit is None:
                return jnp.asarray(True)
            return ~clock.has_passed(limit.seconds, began, state.generation)

        state = search.run(task, search.initial_state(task), own.effort, goes_on)
        return _solution(state, own.effort, options.tolerance)

    start, own, options = lax.stop_gradient((arrays.start, own, arrays.options))
    solve = sensitivity.implicit(whole, program.model, program.inner, program.failure_derivative)
    solution = solve(arrays.parameters, arrays.limits, (start, own), options)
    return _as_result(program, arrays, solution)


def _in_slices(
    program: Program, placement: Placement, progress: bool, arrays: Arrays, own: _Search
) -> GlobalResult:
    limit = arrays.options.time_limit
    arrays = arrays._replace(options=arrays.options._replace(time_limit=None))
    advance = execution.compiled(_slice, program, placement)
    state = execution.compiled(_begin, program, placement)(arrays, own)
    slices, running = Slices(limit and float(limit.seconds)), True
    while running and slices.has_time:
        with slices.timed():
            state, running, shown, result = advance(arrays, own, state, np.int32(slices.size))
            running = bool(running)
        if progress:
            _draw(not (running and slices.has_time), *shown)
    return explained(program, arrays.parameters, result)


@solver_arithmetic()
def _begin(program: Program, placement: Placement, arrays: Arrays, own: _Search) -> State:
    return _settled(search.initial_state(_task(program, placement, arrays, own.key)), placement)


@solver_arithmetic()
def _slice(
    program: Program, placement: Placement, arrays: Arrays, own: _Search, state: State, count: Array
) -> tuple[Any, ...]:
    task, last = _task(program, placement, arrays, own.key), state.generation + count
    state = search.run(task, state, own.effort, lambda state: state.generation < last)
    result = _as_result(program, arrays, _solution(state, own.effort, arrays.options.tolerance))
    running = search.is_running(state, own.effort)
    return _settled(state, placement), running, _shown(state, own.effort), result


def _settled(state: State, placement: Placement) -> State:
    """With the types and the placement that the next slice was compiled for."""
    return placement.replicated(jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state))


def _shown(state: State, effort: Array) -> tuple[Array, Array]:
    best = state.history.f[jnp.minimum(state.level.number, len(state.history.f)) - 1]
    return search.share_done(state, effort), best.astype(jnp.float32)


def _draw(done: Any, share: Any, best: Any) -> None:
    bar.draw(1 if done else min(float(share), 0.99), f"best f = {float(best):<14.7g}")


def _solution(state: State, effort: Array, tolerance: Array) -> Solution:
    best = jax.tree.map(lambda leaf: leaf[0], state.archive)
    # A search that ends without one feasible point says so, whatever became of each local solve.
    gave_up = (best.status == Status.STALLED) | (best.status == Status.MAX_STEPS)
    infeasible = gave_up & (best.point.feasibility > jnp.sqrt(tolerance))
    status = jnp.where(infeasible, jnp.int32(Status.INFEASIBLE), best.status)
    stopped = search.is_running(state, effort) & (status != Status.SUCCESS)
    return best._replace(
        status=jnp.where(stopped, jnp.int32(Status.STOPPED), status),
        bracket=(
            jnp.full_like(best.point.value, -jnp.inf),
            jnp.where(status == Status.SUCCESS, best.point.value, jnp.inf),
        ),
        levels=state.level.number,
        steps=state.steps,
        history=state.history,
        extra=state.archive,
    )


def _as_result(program: Program, arrays: Arrays, solution: Solution) -> GlobalResult:
    data = arrays.parameters, arrays.limits
    result = conversion.as_result(program, *data, solution)
    others = functools.partial(conversion.as_result, program, *lax.stop_gradient(data))
    candidates = jax.vmap(others)(solution.extra)
    return GlobalResult(**fields_of(result), candidates=candidates)
