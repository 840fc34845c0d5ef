"""The search: take a node, solve its relaxation, and close it or split it.

In the paper's terms, b is the best value, a the least bound of an open node, and a node is closed
when it cannot reach the level M = b - gap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import blank_like, entry, finite_or, select
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.integer.domain import Domain
from objpen_jax._src.integer.pool import Branch, Node, Pool
from objpen_jax._src.integer.pseudocosts import Pseudocosts
from objpen_jax._src.integer.relaxation import Outcome, Request
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.status import RUNNING, Status
from objpen_jax._src.solve.tolerances import objective_unit

# Ranks this near to whole ones are tried as a solution. A barrier leaves about the root of its gap.
_NEARLY_WHOLE = 1e-3


class Sizes(NamedTuple):
    best_first: int
    """With this many open nodes the search goes depth first."""
    pool: int


class Tree(NamedTuple):
    pool: Pool
    best: Solution
    """The root's, until there is one in whole numbers."""
    best_box: Array
    upper: Array
    """b."""
    closed: Array
    """The least bound of the nodes that are gone, because they cannot reach M or have failed."""
    pseudocosts: Pseudocosts
    verdict: Array
    """`RUNNING`, unless one node has settled the whole search."""
    nodes: Array
    steps: Array

    @property
    def lower(self) -> Array:
        """a."""
        return jnp.minimum(jnp.minimum(jnp.min(self.pool.bounds), self.closed), self.upper)


class Search(NamedTuple):
    layout: Layout
    sizes: Sizes
    domain: Domain
    limits: Array
    start: Array
    options: Options
    gap: Array
    max_nodes: Array

    def first_tree(self, like: Outcome) -> Tree:
        """`like` has the shapes of a node's."""
        box, count = self.domain.whole_box(self.layout, self.limits), jnp.int32(0)
        zero, blank = jnp.zeros((), box.dtype), blank_like(like)
        root = Node(box, self.start, Branch(count, zero), jnp.asarray(False), blank.warm)
        return Tree(
            pool=Pool.of(root, self.sizes.pool),
            best=blank.solution,
            best_box=box,
            upper=zero + jnp.inf,
            closed=zero + jnp.inf,
            pseudocosts=Pseudocosts(jnp.zeros_like(box), jnp.zeros_like(box)),
            verdict=jnp.int32(RUNNING),
            nodes=count,
            steps=count,
        )

    def is_running(self, tree: Tree) -> Array:
        has_work = jnp.any(tree.pool.is_open) & (tree.verdict == RUNNING)
        return has_work & (tree.nodes < self.max_nodes)

    def level(self, tree: Tree) -> Array:
        """M. The floor is what a local solve leaves in doubt at an optimum of zero."""
        machine_eps = float(jnp.finfo(tree.upper.dtype).eps)
        share = SHARED.relative_gap * SHARED.precision(machine_eps).gap_floor
        floor = share * self.options.tolerance * objective_unit(tree.best.scales)
        gap = jnp.maximum(self.gap * jnp.abs(tree.upper), floor)
        return finite_or(tree.upper - gap, jnp.inf)

    def next_node(self, tree: Tree) -> tuple[Array, Array, Request]:
        """Its place in the pool, its bounds, and what is asked of it."""
        # Until there is a solution nothing can be closed, so the search dives for one.
        is_diving = tree.upper == jnp.inf
        place = tree.pool.next_place(is_diving | (tree.pool.open_count >= self.sizes.best_first))
        node = tree.pool.node(place)
        request = Request(self.options._replace(warm_start=node.warm), node.start, self.level(tree))
        return place, self.domain.limits(self.layout, self.limits, node.box), request

    def after(self, tree: Tree, place: Array, outcome: Outcome) -> Tree:
        node, inherited = tree.pool.node(place), entry(tree.pool.bounds, place)
        solution, status = outcome.solution, outcome.solution.status
        is_leaf, is_solved = jnp.all(node.box[0] == node.box[1]), status == Status.SUCCESS
        is_bounded, is_empty = is_solved | (status == Status.STOPPED), status == Status.INFEASIBLE
        bound = jnp.where(is_bounded, outcome.bound, jnp.where(is_empty, jnp.inf, inherited))

        ranks = self.domain.ranks(self.layout, solution.point.x)
        ranks = jnp.clip(finite_or(ranks, 0), node.box[0], node.box[1])
        is_whole = jnp.all(jnp.abs(ranks - jnp.round(ranks)) <= _NEARLY_WHOLE)
        # A fault of the model or its data would recur at every node.
        is_faulty = (status == Status.INVALID_INPUT) | (status == Status.NONFINITE)
        is_final = is_faulty & (tree.nodes == 0)
        is_final |= is_whole & (status == Status.UNBOUNDED)
        is_better = is_leaf & is_solved & (solution.point.value < tree.upper)
        is_kept = is_better | is_final | (tree.nodes == 0)
        tree = tree._replace(
            pool=tree.pool.without(jnp.arange(self.sizes.pool) == place),
            best=select(is_kept, solution, tree.best),
            best_box=jnp.where(is_kept, node.box, tree.best_box),
            upper=jnp.where(is_better, solution.point.value, tree.upper),
            pseudocosts=tree.pseudocosts.after(
                node.branch, jnp.where(is_bounded, bound - inherited, jnp.nan)
            ),
            verdict=jnp.where(is_final, status, tree.verdict),
            nodes=tree.nodes + 1,
            steps=tree.steps + solution.steps,
        )

        # A node that has failed is split like any other. A leaf is tried once more, from x0.
        start = jnp.where(is_solved, solution.point.x, self.start)
        is_retried = is_leaf & ~(is_bounded | is_empty | node.is_retry)
        leaf = Node(
            jnp.stack([jnp.round(ranks)] * 2), start, blank_like(node.branch), is_leaf, outcome.warm
        )
        halves = self._halves(tree, leaf._replace(box=node.box), ranks, is_solved)
        # Rounding may break a constraint however little it moves, so the halves stay open too.
        wanted = [~is_leaf, ~is_leaf, is_retried | (is_whole & is_solved & ~is_leaf)]
        bounds = [jnp.where(each, bound, jnp.inf) for each in wanted]
        pool, lost = tree.pool.with_nodes([*halves, leaf], bounds)

        useless = pool.bounds >= self.level(tree)
        closed = jnp.min(jnp.where(useless, pool.bounds, jnp.inf), initial=jnp.inf)
        closed = jnp.minimum(closed, jnp.where(is_leaf & ~is_retried, bound, lost))
        return tree._replace(pool=pool.without(useless), closed=jnp.minimum(tree.closed, closed))

    def _halves(self, tree: Tree, node: Node, ranks: Array, is_solved: Array) -> list[Node]:
        """In the order in which they enter the pool, so that a dive takes the second."""
        lower, upper = node.box
        below = jnp.clip(jnp.floor(ranks), lower, upper - 1)
        fractions = ranks - below
        # After a failure x says nothing, and halving the widest range ends soonest.
        scores = jnp.where(is_solved, tree.pseudocosts.scores(fractions), upper - lower)
        below = jnp.where(is_solved, below, finite_or(jnp.floor((lower + upper) / 2), below))
        variable = jnp.argmax(jnp.where(lower < upper, scores, -1)).astype(jnp.int32)
        chosen, fraction = jnp.arange(ranks.size) == variable, entry(fractions, variable)

        def half(box: list[Array], move: Array) -> Node:
            teaches = is_solved & (jnp.abs(move) > _NEARLY_WHOLE)
            branch = Branch(variable, jnp.where(teaches, move, 0))
            return node._replace(box=jnp.stack(box), branch=branch)

        down = half([lower, jnp.where(chosen, below, upper)], -fraction)
        up = half([jnp.where(chosen, below + 1, lower), upper], 1 - fraction)
        # Taking the smaller half first keeps the stack as shallow as quicksort's.
        is_smaller = entry(below - lower < upper - below - 1, variable)
        is_full = tree.pool.open_count + 2 >= self.sizes.best_first
        down_first = jnp.where(is_full, is_smaller, fraction < 1 / 2)
        return select(down_first, [up, down], [down, up])

    def answer(self, tree: Tree) -> tuple[Solution, Array]:
        """The best solution with the search's status, and the ranks that it is fixed at."""
        has_best, is_open = tree.upper < jnp.inf, jnp.any(tree.pool.is_open)
        verdicts = [
            (tree.verdict != RUNNING, tree.verdict),
            (has_best & (tree.lower >= self.level(tree)), Status.SUCCESS),
            (tree.lower == jnp.inf, Status.INFEASIBLE),
            (is_open & (tree.nodes >= self.max_nodes), Status.MAX_STEPS),
            (is_open, Status.STOPPED),
        ]
        conditions, statuses = zip(*verdicts, strict=True)
        status = jnp.select(conditions, statuses, Status.STALLED).astype(jnp.int32)
        lower = jnp.where(tree.verdict == RUNNING, tree.lower, -jnp.inf)
        solution = tree.best._replace(status=status, bracket=(lower, tree.upper), steps=tree.steps)
        return solution, tree.best_box
