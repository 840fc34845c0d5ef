"""IPOPT and SciPy's SLSQP on a CUTEst problem, with jitted exact derivatives.

Each builder returns `solve(case) -> (x, success, steps)`.
"""

import warnings
from types import SimpleNamespace

import cyipopt
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize


def _on_host(function):
    compiled = jax.jit(function)
    return lambda *inputs: np.asarray(compiled(*inputs))


def ipopt(problem):
    objective, ineq, eq = problem.in_units()
    triangle = np.tril_indices(problem.start.size)

    def rows(x, units):
        return jnp.concatenate([ineq(x, units), eq(x, units)])

    def lagrangian(x, multipliers, weight, units):
        return weight * objective(x, units) + multipliers @ rows(x, units)

    value, gradient = _on_host(objective), _on_host(jax.grad(objective))
    constraints, jacobian = _on_host(rows), _on_host(jax.jacfwd(rows))
    hessian = _on_host(lambda *inputs: jax.hessian(lagrangian)(*inputs)[triangle])

    def solve(case):
        units = jax.device_put(case.units)
        iterations = [0]
        callbacks = SimpleNamespace(
            objective=lambda x: value(x, units),
            gradient=lambda x: gradient(x, units),
            constraints=lambda x: constraints(x, units),
            jacobian=lambda x: jacobian(x, units).ravel(),
            hessian=lambda x, multipliers, weight: hessian(x, multipliers, weight, units),
            hessianstructure=lambda: triangle,
            intermediate=lambda mode, iteration, *rest: iterations.append(iteration),
        )
        row_lower = np.r_[np.full(units.ineq.size, -np.inf), np.zeros(units.eq.size)]
        solver = cyipopt.Problem(
            case.start.size,
            row_lower.size,
            callbacks,
            case.lower,
            case.upper,
            row_lower,
            np.zeros(row_lower.size),
        )
        solver.add_option("print_level", 0)
        solver.add_option("sb", "yes")
        x, report = solver.solve(case.start)
        # Status 1 is "solved to acceptable level", which IPOPT's users take as success.
        return x, report["status"] in (0, 1), iterations[-1]

    return solve


def slsqp(problem):
    objective, ineq, eq = problem.in_units()
    value, gradient = _on_host(objective), _on_host(jax.grad(objective))
    kinds = {"ineq": lambda x, units: -ineq(x, units), "eq": eq}
    rows = {kind: (_on_host(row), _on_host(jax.jacfwd(row))) for kind, row in kinds.items()}

    def solve(case):
        units = jax.device_put(case.units)
        constraints = [
            {"type": kind, "fun": function, "jac": jacobian, "args": (units,)}
            for kind, (function, jacobian) in rows.items()
            if getattr(units, kind).size
        ]
        with warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.minimize(
                value,
                case.start,
                args=(units,),
                jac=lambda *inputs: gradient(*inputs).copy(),  # SLSQP needs a writable array.
                method="SLSQP",
                bounds=scipy.optimize.Bounds(case.lower, case.upper),
                constraints=constraints,
                options={"ftol": 1e-9, "maxiter": 500},
            )
        return result.x, result.success, result.nit

    return solve
