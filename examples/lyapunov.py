"""One Lyapunov matrix for several linear plants, which shows that switching between them is stable.

Each requirement is a matrix inequality, written as a row on all the eigenvalues.
"""

import jax.numpy as jnp
import numpy as np

import objpen_jax as op

DECAY = 0.1


def plants(order=4, seed=3):
    """Two stable matrices that are far from normal."""
    random = np.random.default_rng(seed)
    first = random.normal(size=(order, order)) * 2 / np.sqrt(order) - 2.5 * np.eye(order)
    first[0, -1] += 5
    return np.stack([first, first + 0.4 / np.sqrt(order) * random.normal(size=first.shape)])


def symmetric(entries, order):
    upper = jnp.zeros((order, order), entries.dtype).at[np.triu_indices(order)].set(entries)
    return upper + jnp.triu(upper, 1).T


def problem(matrices):
    """The least P ⪰ I with AᵀP + PA ⪯ -DECAY·I for each matrix A."""
    order = matrices.shape[-1]

    def rows(entries, matrices):
        P = symmetric(entries, order)
        decays = [jnp.linalg.eigvalsh(A.T @ P + P @ A) + DECAY for A in matrices]
        return {"definite": 1 - jnp.linalg.eigvalsh(P), "decays": decays}

    return {
        "f": lambda entries, _: jnp.trace(symmetric(entries, order)),
        "x0": np.eye(order)[np.triu_indices(order)],
        "ineq": rows,
        "args": (matrices,),
    }


if __name__ == "__main__":
    result = op.minimize(**problem(plants()))
    print(result.message)
    print("The eigenvalues of P:", jnp.linalg.eigvalsh(symmetric(result.x, 4)))
