"""Running a branch and bound: as one program, or from plain Python in stages."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import flatten, without_weak_types
from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture import cache
from objpen_jax._src.derivative import sensitivity
from objpen_jax._src.integer.domain import Domain
from objpen_jax._src.integer.relaxation import Outcome, Progress, Relaxation, Request
from objpen_jax._src.integer.tree import Search, Sizes, Tree
from objpen_jax._src.report.message import describe_search
from objpen_jax._src.run import conversion, execution, plain
from objpen_jax._src.run import progress as bar
from objpen_jax._src.run.explanation import explained
from objpen_jax._src.run.lazy import LazyJit
from objpen_jax._src.run.program import Arrays, Program
from objpen_jax._src.run.result import Result, fields_of, serialisable
from objpen_jax._src.run.slices import Slices
from objpen_jax._src.solve import clock
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.transforms.model import Bound
from objpen_jax._src.xla import single_kernel

# Each node scans the pool, so a larger one would cost more than its order of nodes saves.
BEST_FIRST = 2048
_MOST_POOL_BYTES = 2**27
# A node has five numbers for each variable and one for each row, and opens up to three nodes.
_NUMBERS, _SPARE_PLACES = 5, 8


@serialisable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class IntegerResult(Result):
    """The `Result` of the best solve with its whole numbers fixed, and the search's status.

    `bracket` is the least bound of any node, and the best value. `steps` counts those of all nodes.

    Attributes:
        nodes: How many nodes were solved.
    """

    nodes: Array

    @property
    def conflict(self) -> tuple[str, ...]:
        """As in `Result`, if the constraints conflict even without whole numbers."""
        names = super().conflict
        return names if self.nodes == 1 else ()

    def _described(self) -> str:
        lower, upper = map(float, self.bracket)
        return describe_search(self._findings(), int(self.nodes), lower, upper)


class Job(NamedTuple):
    arrays: Arrays
    domain: Domain
    gap: Array
    max_nodes: Array


def pool_sizes(program: Program, halvings: int) -> Sizes:
    """Depth first, the search needs a place for each of the `halvings` of its box."""
    written = program.model.written
    numbers = _NUMBERS * written.layout.size + sum(written.row_counts)
    half = max(_MOST_POOL_BYTES // (2 * numbers * written.layout.dtype.itemsize), 1)
    # A power of two, so that other bounds seldom need another program.
    best_first, stack = min(BEST_FIRST, half), min(1 << halvings.bit_length(), half)
    return Sizes(best_first, best_first + stack + _SPARE_PLACES)


def run(program: Program, sizes: Sizes, progress: bool, job: Job) -> IntegerResult:
    if execution.is_eager(job):
        return _in_stages(program, sizes, progress, job)
    return execution.compiled(_whole, program, sizes, progress)(job)


class _Steps(NamedTuple):
    """The parts of a search, each a function of arrays alone."""

    program: Program
    sizes: Sizes

    def search(self, job: Job) -> Search:
        layout, arrays = self.program.model.written.layout, job.arrays
        start, options = (
            flatten(arrays.start, layout.dtype),
            arrays.options._replace(time_limit=None),
        )
        return Search(layout, self.sizes, job.domain, arrays.limits, start, options, *job[2:])

    def relaxation(self, asked: Any) -> Relaxation:
        (parameters, limits, request), program = asked, self.program
        return Relaxation(
            Bound(program.model, parameters, limits), program.method, program.inner, request
        )

    def first_tree(self, job: Job) -> Tree:
        search = self.search(job)
        asked = job.arrays.parameters, search.limits, Request(search.options, search.start, job.gap)

        def unsolved() -> Outcome:
            relaxation = self.relaxation(asked)
            return relaxation.finish(relaxation.begin())

        return search.first_tree(jax.eval_shape(unsolved))

    def until(self, job: Job, tree: Tree, goes_on: Callable[[Tree], Array]) -> Tree:
        search, solve = self.search(job), jax.jit(lambda asked: self.relaxation(asked).solve())

        def turn(tree: Tree) -> Tree:
            place, *asked = search.next_node(tree)
            outcome: Outcome = single_kernel.call(solve, (job.arrays.parameters, *asked))
            return search.after(tree, place, outcome)

        return lax.while_loop(lambda tree: search.is_running(tree) & goes_on(tree), turn, tree)

    def slice(self, job: Job, tree: Tree, count: Array) -> tuple[Tree, Array, Any]:
        last = tree.nodes + count
        return self._with_news(job, self.until(job, tree, lambda tree: tree.nodes < last))

    def open_node(self, job: Job, tree: Tree) -> tuple[Array, Any, Progress]:
        place, *own = self.search(job).next_node(tree)
        asked = job.arrays.parameters, *own
        return place, asked, self.relaxation(asked).begin()

    def iterate(self, asked: Any, last: Progress) -> Progress:
        return self.relaxation(asked).advance(last)

    def close_node(self, job: Job, tree: Tree, place: Array, asked: Any, last: Progress) -> Any:
        outcome = self.relaxation(asked).finish(last)
        return self._with_news(job, self.search(job).after(tree, place, outcome))

    def _with_news(self, job: Job, tree: Tree) -> tuple[Tree, Array, Any]:
        return tree, self.search(job).is_running(tree), _shown(job, tree)

    def conclude(self, job: Job, tree: Tree) -> IntegerResult:
        return self.result(job, self.search(job).answer(tree)[0], tree.nodes)

    def result(self, job: Job, solution: Solution, nodes: Array) -> IntegerResult:
        data = job.arrays.parameters, job.arrays.limits
        result = conversion.as_result(self.program, *data, solution)
        return IntegerResult(**fields_of(result), nodes=nodes)


@solver_arithmetic()
def _whole(program: Program, sizes: Sizes, progress: bool, job: Job) -> IntegerResult:
    """The derivative is that of the best solve, with its whole numbers fixed."""
    steps = _Steps(program, sizes)

    def search(job: Job) -> tuple[Solution, Array, Array]:
        limit = job.arrays.options.time_limit
        began = limit and clock.now(job)

        def goes_on(tree: Tree) -> Array:
            if progress:
                jax.debug.callback(_draw, False, *_shown(job, tree))
            if limit is None or began is None:
                return jnp.asarray(True)
            return (tree.nodes == 0) | ~clock.has_passed(limit.seconds, began, tree.nodes)

        tree = steps.until(job, steps.first_tree(job), goes_on)
        if progress:
            jax.debug.callback(_draw, True, *_shown(job, tree))
        return *steps.search(job).answer(tree), tree.nodes

    frozen = lax.stop_gradient(job)
    solution, box, nodes = single_kernel.in_turn(jax.jit(search), frozen)
    limits = job.domain.limits(program.model.written.layout, job.arrays.limits, box)
    attach = sensitivity.implicit(
        lambda given: given[2], program.model, program.inner, program.failure_derivative
    )
    solution = attach(job.arrays.parameters, limits, solution, frozen.arrays.options)
    return steps.result(job, solution, nodes)


def _stages(program: Program, sizes: Sizes) -> dict[str, LazyJit]:
    def stage(program: Program, name: str) -> LazyJit:
        step = solver_arithmetic()(getattr(_Steps(program, sizes), name))
        return LazyJit(lambda *inputs: without_weak_types(step(*inputs)))

    names = "first_tree", "open_node", "close_node", "slice", "conclude"
    in_numpy = dataclasses.replace(program, inner=program.inner.for_numpy())
    return {name: stage(program, name) for name in names} | {"iterate": stage(in_numpy, "iterate")}


def _in_stages(program: Program, sizes: Sizes, progress: bool, job: Job) -> IntegerResult:
    """Nodes are solved in NumPy until compiling pays. The node that is cut short begins again."""
    make, volatile = functools.partial(_stages, program, sizes), program.model.written.volatile
    stages = cache.kept((_Steps, program, sizes), make, origin=program.origin, volatile=volatile)
    limit, placed = job.arrays.options.time_limit, plain.is_placed(job)
    options = job.arrays.options._replace(time_limit=None)
    job = job._replace(arrays=job.arrays._replace(options=options))
    slices, running, is_compiled = Slices(limit and float(limit.seconds)), True, placed
    tree = (stages["first_tree"].compiled if placed else stages["first_tree"])(job)
    while running and slices.has_time:
        if stages["iterate"].is_due and not is_compiled:
            is_compiled = True
            slices.begin_again()
        with slices.timed():
            if is_compiled:
                news = stages["slice"].compiled(job, tree, np.int32(slices.size))
            elif (news := _node_in_numpy(stages, job, tree)) is None:
                slices.begin_again()
                continue
            tree, running = news[0], bool(news[1])
        if progress:
            _draw(not (running and slices.has_time), *news[2])
    if placed:
        return stages["conclude"].compiled(job, tree)
    return plain.on_device(
        explained(program, job.arrays.parameters, stages["conclude"](job, tree)), job
    )


def _node_in_numpy(stages: dict[str, LazyJit], job: Job, tree: Tree) -> Any:
    """None if compiling falls due before the node is solved."""
    place, asked, now = stages["open_node"](job, tree)
    while now.is_running:
        if stages["iterate"].is_due:
            return None
        now = stages["iterate"](asked, now)
    return stages["close_node"](job, tree, place, asked, now)


def _shown(job: Job, tree: Tree) -> tuple[Array, ...]:
    return tree.nodes, job.max_nodes, tree.lower.astype(np.float32), tree.upper.astype(np.float32)


def _draw(done: Any, nodes: Any, max_nodes: Any, lower: Any, upper: Any) -> None:
    text = f"{int(nodes):,} nodes, f from {float(lower):.7g} to {float(upper):<14.7g}"
    bar.draw(1 if done else min(int(nodes) / int(max_nodes), 0.99), text)
