"""Derivatives of solutions against exact Jacobians, on seeded families, beside qpax.

Each problem is built around a chosen solution, with strictly complementary multipliers:

    min  gradient·d + dᵀ·hessian·d/2 + bend·Σd⁴ + p·x,   where d = x - solution,
    with rows·d + bend·|d|²/10 <= slacks, planes·d = 0 and x >= lower.

The Jacobian is that of x in p at p = 0, and of x in a shift of the inequalities.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import qpax

import objpen_jax as op
from benchmarks.support import processes, results

VARIABLES, ROWS, PLANES, COUNT = 12, 10, 2, 200
# The number of active rows and of active bounds. Those of an LP make a vertex.
FAMILIES = {"QP": (3, 3), "LP": (5, 5), "nonlinear": (3, 3)}
# A Jacobian is right if its largest error is below this share of its largest entry.
RIGHT = {64: 1e-4, 32: 1e-2}


def build(random, family, spread):
    """A problem, the units in which the solver sees it, and its exact Jacobian."""
    held_rows, held_bounds = FAMILIES[family]
    active, held = np.arange(ROWS) < held_rows, np.arange(VARIABLES) < held_bounds
    root, solution = random.normal(size=(VARIABLES, VARIABLES)), random.uniform(-1, 1, VARIABLES)
    rows, planes = random.normal(size=(ROWS, VARIABLES)), random.normal(size=(PLANES, VARIABLES))

    def sizes(count):
        """Over three orders of magnitude, so that some constraints are only just what they are."""
        return 10 ** random.uniform(-3, 0, count)

    multipliers, bend = active * sizes(ROWS), float(family == "nonlinear")
    data = {
        "solution": solution,
        "gradient": held * sizes(VARIABLES)
        - multipliers @ rows
        - random.normal(size=PLANES) @ planes / 3,
        "hessian": (root @ root.T / VARIABLES + 0.1 * np.eye(VARIABLES)) * (family != "LP"),
        "bend": bend,
        "rows": rows,
        "slacks": ~active * sizes(ROWS),
        "planes": planes,
        "lower": solution - ~held * sizes(VARIABLES),
        "start": solution + random.uniform(0, 1, VARIABLES),
    }
    shapes = {"x": VARIABLES, "f": (), "rows": ROWS, "planes": PLANES}
    units = {name: 10 ** random.uniform(-spread, spread, shape) for name, shape in shapes.items()}

    normals = np.vstack([rows[active], planes, np.eye(VARIABLES)[held]])
    curvature = data["hessian"] + bend * multipliers.sum() / 5 * np.eye(VARIABLES)
    inverse = np.linalg.inv(
        np.block([[curvature, normals.T], [normals, np.zeros((len(normals),) * 2)]])
    )
    by_shift = np.zeros((VARIABLES, ROWS))
    by_shift[:, active] = inverse[:VARIABLES, VARIABLES : VARIABLES + held_rows]
    return data, units, np.hstack([-inverse[:VARIABLES, :VARIABLES], by_shift])


def ours(change, data, units):
    def offset(scaled):
        return scaled * units["x"] - data["solution"]

    def f(scaled):
        d = offset(scaled)
        quadratic = (data["gradient"] + change[:VARIABLES] + data["hessian"] @ d / 2) @ d
        return units["f"] * (quadratic + data["bend"] * jnp.sum(d**4))

    def ineq(scaled):
        d = offset(scaled)
        values = data["rows"] @ d + data["bend"] * (d @ d) / 10
        return units["rows"] * (values - data["slacks"] - change[VARIABLES:])

    result = op.minimize(
        f,
        data["start"] / units["x"],
        ineq=ineq,
        eq=lambda scaled: units["planes"] * (data["planes"] @ offset(scaled)),
        bounds=(data["lower"] / units["x"], None),
    )
    return result.x * units["x"]


def by_qpax(change, data, units, tolerance, backend):
    scale, solution = units["x"], data["solution"]
    linear = data["gradient"] + change[:VARIABLES] - data["hessian"] @ solution
    limits = data["rows"] @ solution + data["slacks"] + change[VARIABLES:]
    scaled = qpax.solve_qp_primal(
        units["f"] * scale[:, None] * data["hessian"] * scale,
        units["f"] * scale * linear,
        units["planes"][:, None] * data["planes"] * scale,
        units["planes"] * (data["planes"] @ solution),
        jnp.vstack([units["rows"][:, None] * data["rows"] * scale, -jnp.eye(VARIABLES)]),
        jnp.concatenate([units["rows"] * limits, -data["lower"] / scale]),
        backend=backend,
        solver_tol=tolerance,
        target_kappa=tolerance,
        max_iter=100,
    )
    return scaled * scale


def measure(bits):
    jax.config.update("jax_enable_x64", bits == 64)
    zero, records = np.zeros(VARIABLES + ROWS), []
    mine = jax.jit(jax.vmap(jax.jacrev(ours), (None, 0, 0)))
    # qpax differentiates a relaxed solution. For each family it gets the best of these
    # tolerances, with the better of its two back ends.
    tolerances = [1e-9, 1e-12] if bits == 64 else [1e-3, 1e-5, 1e-7]
    theirs = [
        jax.jit(
            jax.vmap(jax.jacrev(lambda *inputs, each=each: by_qpax(*inputs, *each)), (None, 0, 0))
        )
        for each in itertools.product(tolerances, "ei")
    ]
    for family in FAMILIES:
        for scaling, spread in ("well", 0), ("badly", 2):
            random = np.random.default_rng(0)
            problems = [build(random, family, spread) for _ in range(COUNT)]
            data, units, exact = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)

            def count(jacobians, exact=exact):
                errors = np.abs(jacobians - exact).max(axis=(1, 2)) / np.abs(exact).max(axis=(1, 2))
                return [
                    int(np.sum(flags)) for flags in (errors <= RIGHT[bits], errors > RIGHT[bits])
                ]

            record = {
                "family": family,
                "scaling": scaling,
                "bits": bits,
                "ours": count(mine(zero, data, units)),
            }
            if family != "nonlinear":
                record["qpax"] = max(count(each(zero, data, units)) for each in theirs)
            records.append(record)
    return records


if __name__ == "__main__":
    found = [record for part in processes.each(measure, [(64,), (32,)]) for record in part]
    print(*found, sep="\n")
    results.save("derivatives", found)
