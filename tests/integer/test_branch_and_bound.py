"""`op.minimize_integer`, against enumeration and closed forms."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, counted_compilations

import objpen_jax as op
from objpen_jax._src.capture import cache
from objpen_jax._src.integer.relaxation import Relaxation
from objpen_jax._src.run import branching

CATALOGUE = np.array([-2.5, -1, 0.25, 0.5, 3])
CHOICES = np.array(list(itertools.product(range(-3, 4), range(-3, 4), (0, 1), CATALOGUE)))


def drawn(count):
    """Convex models of four discrete variables z and a real y, of which some are infeasible."""
    random = np.random.default_rng(0)
    root, centre = random.normal(size=(count, 5, 5)), random.uniform(-3, 3, (count, 5))
    return root, centre, random.normal(size=(count, 3, 4)), random.uniform(-4, 3, (count, 3))


def enumerated(root, centre, rows, limits):
    """For each choice the best y is a parabola's, clipped to its bounds."""
    misses = (CHOICES - centre[:4]) @ root[:, :4].T - centre[4] * root[:, 4]
    y = np.clip(-misses @ root[:, 4] / (root[:, 4] @ root[:, 4]), -1, 1)
    values = np.sum((misses + y[:, None] * root[:, 4]) ** 2, axis=1)
    allowed = np.all(limits >= CHOICES @ rows.T, axis=1) & (np.sum(CHOICES**2, axis=1) <= 14.5)
    return values[allowed].min(initial=np.inf)


def solve(root, centre, rows, limits, **options):
    def discrete(x):
        return jnp.append(x["whole"], x["listed"])

    return op.minimize_integer(
        lambda x: jnp.sum((root @ (jnp.append(discrete(x), x["y"]) - centre)) ** 2),
        {"whole": jnp.zeros(3), "listed": 0.0, "y": 0.0},
        integrality={"whole": True, "listed": False, "y": False},
        choices={"whole": None, "listed": CATALOGUE[::-1], "y": None},
        ineq=lambda x: [rows @ discrete(x) - limits, jnp.sum(discrete(x) ** 2) - 14.5],
        bounds=(
            {"whole": [-3, -3.5, 0], "listed": None, "y": -1},
            {"whole": [3, 3.5, 1], "listed": None, "y": 1},
        ),
        **options,
    )


def against_enumeration(count=300, accuracy=1e-7, **options):
    models = drawn(count)
    truth = np.array(list(map(enumerated, *models)))
    found = jax.device_get(jax.jit(jax.vmap(lambda *each: solve(*each, **options)))(*models))
    has_best, (lower, upper) = np.isfinite(found.bracket[1]), found.bracket
    assert np.all(lower <= truth * (1 + accuracy)) and np.all(truth <= upper * (1 + accuracy))
    np.testing.assert_allclose(found.fun[found.success], truth[found.success], 1e-4 + accuracy)
    assert np.all(truth[found.status == op.Status.INFEASIBLE] == np.inf)
    assert np.all(found.x["whole"][has_best] % 1 == 0)
    assert np.isin(found.x["listed"][has_best], CATALOGUE).all()
    assert 10 < np.isinf(truth).sum() < count / 2
    return found, np.where(np.isfinite(truth), op.Status.SUCCESS, op.Status.INFEASIBLE)


@pytest.mark.parametrize(("bits", "accuracy"), [(64, 1e-7), (32, 2e-4)])
@pytest.mark.slow
def test_hundreds_of_convex_models(method, bits, accuracy):
    with jax.enable_x64(bits == 64):
        found, statuses = against_enumeration(accuracy=accuracy, method=method)
    np.testing.assert_array_equal(found.status, statuses)


def test_a_tiny_pool_loses_nothing(monkeypatch):
    monkeypatch.setattr(branching, "BEST_FIRST", 2)
    found, statuses = against_enumeration()
    np.testing.assert_array_equal(found.status, statuses)


@pytest.mark.slow
def test_a_node_that_fails_is_never_dropped(monkeypatch):
    finish = Relaxation.finish

    def failing(self, last):
        """By a checksum of the node's bounds, so that a second try fails too."""
        outcome, sides = finish(self, last), jnp.nan_to_num(self.task.limits)
        fails = jnp.sin(1e3 * jnp.sum(sides * jnp.arange(1, 11).reshape(2, 5) ** 0.5)) > 0.6
        status = jnp.where(fails, jnp.int32(op.Status.STALLED), outcome.solution.status)
        return outcome._replace(solution=outcome.solution._replace(status=status))

    monkeypatch.setattr(Relaxation, "finish", failing)
    monkeypatch.setattr(cache, "_programs", type(cache._programs)())
    found, statuses = against_enumeration()
    is_open = found.status == op.Status.STALLED
    assert 20 < is_open.sum() < 250
    np.testing.assert_array_equal(found.status[~is_open], statuses[~is_open])


def knapsack(**options):
    """The least is -10.5, at (0, 1, 1, 1)."""
    return op.minimize_integer(
        lambda x: -jnp.array([4, 5.5, 3, 2]) @ x,
        np.zeros(4),
        integrality=True,
        ineq=lambda x: jnp.array([5, 7, 4, 3]) @ x - 14,
        bounds=(0, 1),
        **options,
    )


def test_a_plain_call_compiles_nothing_and_reports(capsys):
    with counted_compilations() as compiled:
        result = op.minimize_integer(
            lambda x: (x - 2.4) ** 2, 0, integrality=True, progress=True, bounds=(0, 9)
        )
    assert result.success and result.x == 2 and not compiled
    assert "nodes, f from" in capsys.readouterr().err
    assert "if the problem without them is convex" in pickle.loads(pickle.dumps(result)).message


def test_a_search_that_is_cut_short_keeps_a_true_bracket():
    whole = knapsack()
    assert whole.success and whole.x.tolist() == [0, 1, 1, 1]
    for nodes in range(1, whole.nodes, 2):
        result = knapsack(max_nodes=nodes)
        assert result.status == op.Status.MAX_STEPS and "max_nodes" in result.message
        assert result.nodes == nodes and result.bracket[0] <= -10.5 <= result.bracket[1]
    assert knapsack(time_limit=0).status == op.Status.STOPPED
    assert knapsack(gap=0.5).nodes < whole.nodes


@pytest.mark.slow
def test_a_long_plain_search_changes_over_and_a_compiled_one_keeps_time():
    with counted_compilations() as compiled:
        results = [knapsack(gap=1e-5) for _ in range(12)]
    assert compiled and all(each.x.tolist() == [0, 1, 1, 1] for each in results)
    assert jax.jit(lambda limit: knapsack(time_limit=limit))(0.0).status == op.Status.STOPPED


def test_a_number_that_is_nearly_whole_buys_nothing():
    """The relaxation opens the site by a millionth."""
    result = op.minimize_integer(
        lambda x: 5 * x[0] + (x[1] - 2) ** 2,
        [0, 0],
        integrality=[1, 0],
        ineq=lambda x: x[1] - 1e6 * x[0],
        bounds=([0, -9], [1, 9]),
    )
    assert result.success and result.x[0] == 0
    close(result.fun, 4)


def test_a_bound_on_a_value_of_the_catalogue_allows_it_in_float32():
    with jax.enable_x64(False):
        result = op.minimize_integer(
            lambda x: x[1] - x[0], [0, 0], choices={0.1, 0.3, 0.7, 0.9}, bounds=([0, 0.7], [0.3, 1])
        )
    np.testing.assert_array_equal(result.x, np.float32([0.3, 0.7]))


def test_kinks_two_sided_rows_and_a_sparse_model(method):
    target = jnp.array([0.4, 1.7, 2.2, 2.4])
    result = op.minimize_integer(
        lambda x: jnp.abs(x - target).sum(),
        np.zeros(4),
        integrality=[True, True, False, False],
        ineq=op.between(-1, jnp.diff, 1),
        method=method,
        inner=op.SparseNewton(),
    )
    assert result.success
    close(result.x, [1, 2, 2.2, 2.4])


@pytest.mark.slow
def test_the_derivative_holds_the_whole_numbers_fixed():
    def answer(p, sizes):
        result = op.minimize_integer(
            lambda x: (x["size"] - p) ** 2 + (x["y"] - p * x["size"]) ** 2,
            {"size": 0.0, "y": 0.0},
            choices={"size": sizes, "y": None},
        )
        return jnp.stack([result.x["size"], result.x["y"], result.fun])

    slopes = jax.jit(jax.vmap(jax.jacrev(answer, (0, 1)), (0, None)))
    in_p, in_sizes = slopes(jnp.array([2.2, 4.5]), jnp.array([5.0, 1, 2]))
    close(in_p, [[0, 2, 0.4], [0, 5, -1]])
    close(in_sizes[0], [[0, 0, 1], [0, 0, 2.2], [0, 0, -0.4]])


def test_each_way_to_have_no_solution():
    def status(f, **options):
        return op.minimize_integer(f, [0.0, 0.0], integrality=[True, False], **options)

    odd = status(jnp.sum, eq=lambda x: [2 * x[0] - 3, x[1]])
    assert odd.status == op.Status.INFEASIBLE and odd.conflict == ()
    assert "No choice of whole numbers" in odd.message
    torn = status(jnp.sum, ineq=lambda x: {"low": 3 - x[1], "high": x[1] - 2}, bounds=(-9, 9))
    assert torn.status == op.Status.INFEASIBLE and torn.conflict == ("high", "low")
    assert status(lambda x: (x[0] - 0.5) ** 2 - x[1]).status == op.Status.UNBOUNDED
    broken = status(lambda x, p: p * x @ x, args=(np.nan,), bounds=(0, 1))
    assert broken.status == op.Status.NONFINITE and "args[0]" in broken.message


@pytest.mark.slow
def test_traced_bounds_without_a_whole_number_are_invalid():
    def solve(upper, mask):
        return op.minimize_integer(jnp.square, 0.0, integrality=mask, bounds=(0.2, upper)).status

    statuses = jax.vmap(solve)(jnp.array([0.8, 1.5, 0.8]), jnp.array([True, True, False]))
    assert statuses.tolist() == [op.Status.INVALID_INPUT, op.Status.SUCCESS, op.Status.SUCCESS]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "needs integrality or choices"),
        ({"integrality": [True] * 3}, "integrality must be .* shaped like x0"),
        ({"integrality": [2, 0]}, "only True and False"),
        ({"choices": []}, "choices must give"),
        ({"choices": [[1, 2], [3, 4]]}, "choices must give"),
        ({"choices": [1, np.nan]}, "finite values"),
        ({"integrality": True, "bounds": ([0, 0.2], [1, 0.8])}, r"no allowed value for x\[1\]"),
        ({"choices": [1, 5], "bounds": (2, 4)}, "no allowed value"),
        ({"integrality": True, "gap": -1}, "gap must"),
        ({"integrality": True, "max_nodes": 0}, "max_nodes must"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        op.minimize_integer(jnp.sum, np.zeros(2), **options)
