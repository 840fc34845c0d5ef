"""Constrained problems with many local minima, as the keywords of `op.minimize`.

`multimodal.csv` and `cec2006.csv` have the best known values. The CEC 2006 problems are pymoo's,
without g12 and g17, which are not smooth, and g20, which has no known feasible point.
"""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np


def pairs(points, reach):
    """Above zero for each two of the `points` that are nearer than the sum of their `reach`."""
    first, second = np.triu_indices(len(points), 1)
    apart = points[first] - points[second]
    reach = reach[first] + reach[second] if jnp.ndim(reach) else 2 * reach
    return reach**2 - jnp.sum(apart**2, axis=1)


def spread(count):
    """Points in the unit square, as far apart as can be."""
    return {
        "f": lambda x: -x[-1],
        "ineq": lambda x: pairs(x[:-1].reshape(count, 2), x[-1] / 2),
        "bounds": (np.zeros(2 * count + 1), np.ones(2 * count + 1)),
    }


def radii(count):
    """Discs in the unit square, with the greatest sum of radii."""

    def overlaps(x):
        centres, sizes = x[:-count].reshape(count, 2), x[-count:]
        return pairs(centres, sizes), sizes[:, None] - centres, centres + sizes[:, None] - 1

    top = np.repeat([1, 0.5], [2 * count, count])
    return {"f": lambda x: -jnp.sum(x[-count:]), "ineq": overlaps, "bounds": (0 * top, top)}


def cable(count):
    """Wires of radius 1 to `count` in the thinnest round sheath."""
    sizes, top = 1.0 + np.arange(count), np.full(2 * count + 1, count**1.5)

    def overlaps(x):
        centres, sheath = x[:-1].reshape(count, 2), x[-1]
        return pairs(centres, sizes), jnp.sum(centres**2, axis=1) - (sheath - sizes) ** 2

    return {"f": lambda x: x[-1], "ineq": overlaps, "bounds": (np.append(-top[1:], count), top)}


def tammes(count):
    """Points on the unit sphere, as far apart as can be."""
    box = np.full(3 * count, 1.1)
    return {
        "f": lambda x: -x[-1],
        "ineq": lambda x: pairs(x[:-1].reshape(count, 3), x[-1] / 2),
        "eq": lambda x: jnp.sum(x[:-1].reshape(count, 3) ** 2, axis=1) - 1,
        "bounds": (np.append(-box, 0), np.append(box, 2)),
    }


def bump(size):
    """Keane's bump."""

    def height(x):
        squares = jnp.cos(x) ** 2
        return (2 * jnp.prod(squares) - squares @ squares) / jnp.sqrt(x**2 @ (1 + np.arange(size)))

    return {
        "f": height,
        "ineq": lambda x: [np.log(0.75) - jnp.sum(jnp.log(x)), jnp.sum(x) - 7.5 * size],
        "bounds": (np.full(size, 1e-3), np.full(size, 10.0)),
    }


def ripples(size):
    """Rastrigin's function, in a ball and on a plane that both miss its lowest point."""
    random = np.random.default_rng(size)
    lowest, normal = random.uniform(-3, 3, size), random.normal(size=size)
    return {
        "f": lambda x: jnp.sum((x - lowest) ** 2 + 20 * jnp.sin(np.pi * (x - lowest)) ** 2),
        "ineq": lambda x: x @ x - 0.6 * np.sum(lowest**2),
        "eq": lambda x: x @ normal - 1,
        "bounds": (np.full(size, -5.12), np.full(size, 5.12)),
    }


def concave(size):
    """An indefinite quadratic, over a box and some half-spaces."""
    random = np.random.default_rng(size)
    curvature, slope = random.normal(size=(size, size)), random.normal(size=size)
    uses = random.uniform(size=(size // 5, size))
    return {
        "f": lambda x: (curvature @ x + slope) @ x,
        "ineq": lambda x: uses @ (x - 0.35),
        "bounds": (np.zeros(size), np.ones(size)),
    }


def dispatch(count):
    """Generators that must meet a demand, with costs that ripple as their valves open."""
    random = np.random.default_rng(count)
    ranges = (20, 120), (100, 400), (2e-4, 6e-3), (6, 9), (100, 300), (0.035, 0.085)
    least, span, square, price, ripple, pace = (random.uniform(*each, count) for each in ranges)
    return {
        "f": lambda p: (square * p + price) @ p + ripple @ jnp.sin(pace * (p - least)) ** 2,
        "eq": lambda p: jnp.sum(p - least - 0.6 * span),
        "bounds": (least, least + span),
    }


def cec(number):
    from pymoo.problems.single import g as suite

    source = getattr(suite, f"G{number}")()

    def outputs(x):
        found = {}
        with mock.patch.object(suite, "anp", jnp):
            source._evaluate(x[None], found)
        return found

    names = {"F": "f", "G": "ineq", "H": "eq"}
    present = jax.eval_shape(outputs, np.asarray(source.xl, float))
    functions = {names[key]: lambda x, key=key: outputs(x)[key] for key in present}
    return functions | {"bounds": (np.asarray(source.xl, float), np.asarray(source.xu, float))}


def keywords(name):
    """x0 is a seeded random point of the box."""
    family, size = name.split(":")
    given = globals()[family](int(size))
    return given | {"x0": np.random.default_rng(0).uniform(*given["bounds"])}
