"""The stress potential in a twisted square bar, which yields where that meets its bounds.

This is elastic-plastic torsion, from the MINPACK-2 collection (Averick, Carter and Moré 1991).
"""

import jax.numpy as jnp
import numpy as np

from examples.common import run

TWIST = 5.0


def energy(stress, total=jnp.sum):
    down, across = stress[1:, :] - stress[:-1, :], stress[:, 1:] - stress[:, :-1]
    spacing = 1 / (stress.shape[0] - 1)
    return (total(down**2) + total(across**2)) / 2 - TWIST * spacing**2 * total(stress)


def problem(side):
    place = np.linspace(0, 1, side)
    to_edge = np.minimum.outer(*[np.minimum(place, place[::-1])] * 2)
    return {"f": energy, "x0": np.zeros((side, side)), "bounds": (-to_edge, to_edge)}


if __name__ == "__main__":
    run(problem, 50)
