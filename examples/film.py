"""A soap film on a square frame with wavy edges, held up by a dome: least area, bounds only."""

import jax.numpy as jnp
import numpy as np

from examples.common import run


def area(heights, numpy=jnp):
    """Of two triangles in each cell of the mesh."""
    spacing = 1 / (heights.shape[0] - 1)
    down, across = heights[1:, :] - heights[:-1, :], heights[:, 1:] - heights[:, :-1]
    halves = (down[:, :-1], across[:-1, :]), (down[:, 1:], across[1:, :])
    return sum(numpy.sqrt(spacing**2 + a**2 + b**2) for a, b in halves) * spacing / 2


def problem(side):
    x, y = np.meshgrid(*[np.linspace(0, 1, side)] * 2)
    frame = 0.1 * np.sin(2 * np.pi * x) + 0.1 * np.sin(3 * np.pi * y)
    dome = 0.3 - 4 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)
    inside = np.pad(np.ones((side - 2, side - 2), bool), 1)
    return {
        "f": lambda heights: jnp.sum(area(heights)),
        "x0": np.maximum(frame, dome),
        "bounds": (np.where(inside, dome, frame), np.where(inside, np.inf, frame)),
    }


if __name__ == "__main__":
    run(problem, 50)
