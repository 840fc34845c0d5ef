"""The other solvers, each as its own users run it.

For a CUTEst problem, `ipopt`, `pounce_solver`, `uno` and `slsqp` have jitted exact derivatives, and
return `solve(case) -> (x, success, steps)`.
"""

import functools
import warnings
from types import SimpleNamespace

import casadi
import cyipopt
import jax
import jax.numpy as jnp
import numpy as np
import pounce
import scipy.optimize
import scipy.sparse
import unopy

import objpen_jax as op
from benchmarks.problems.small import PROBLEMS, numpy_functions
from objpen_jax._src.sparsity.colouring import colour

# CasADi's SQP runs with whichever of these is fastest.
SQP_SETTINGS = [
    {},
    {"convexify_strategy": "regularize"},
    {"convexify_strategy": "eigen-clip"},
    {"convexify_strategy": "eigen-reflect"},
    {"hessian_approximation": "limited-memory"},
]


def _on_host(function):
    compiled = jax.jit(function)
    return lambda *inputs: np.asarray(compiled(*inputs))


@functools.cache
def _derivatives(problem, sparse):
    """A function from a case to its callbacks, in the form that cyipopt takes.

    With `sparse`, it gets the patterns and the coloured derivatives that we use ourselves.
    """
    objective, ineq, eq = problem.in_units()

    def rows(x, units):
        return jnp.concatenate([ineq(x, units), eq(x, units)])

    def lagrangian(x, multipliers, weight, units):
        return weight * objective(x, units) + multipliers @ rows(x, units)

    if sparse:
        found = op.structure(problem.objective, problem.start, ineq=problem.ineq, eq=problem.eq)
        patterns = found.jacobian, found.hessian
    else:
        size, plain = problem.start.size, problem.cases(variants=False)[0].units
        shapes = (plain.ineq.size + plain.eq.size, size), (size, size)
        patterns = [scipy.sparse.csr_array(np.ones(shape, bool)) for shape in shapes]
    (by_rows, by_curvature), (slopes, bends) = (
        map(colour, patterns),
        (each.tocoo() for each in patterns),
    )
    lower = np.flatnonzero(bends.row >= bends.col)

    @_on_host
    def jacobian(x, units):
        forward = jax.linearize(lambda x: rows(x, units), x)[1]
        backward = jax.linear_transpose(forward, x)
        return by_rows.entries(forward, lambda weights: backward(weights)[0], x, True)[0]

    @_on_host
    def hessian(x, *rest):
        product = jax.linearize(lambda x: jax.grad(lagrangian)(x, *rest), x)[1]
        return by_curvature.entries(product, product, x, True)[0][lower]

    value, gradient, constraints = map(_on_host, (objective, jax.grad(objective), rows))

    def of_case(case):
        units, iterations = jax.device_put(case.units), [0]
        row_lower = np.r_[np.full(units.ineq.size, -np.inf), np.zeros(units.eq.size)]
        return SimpleNamespace(
            objective=lambda x: float(value(x, units)),
            gradient=lambda x: gradient(x, units),
            constraints=lambda x: constraints(x, units),
            jacobian=lambda x: jacobian(x, units),
            jacobianstructure=lambda: (slopes.row, slopes.col),
            hessian=lambda x, multipliers, weight: hessian(x, multipliers, weight, units),
            hessianstructure=lambda: (bends.row[lower], bends.col[lower]),
            intermediate=lambda mode, iteration, *rest: iterations.append(iteration),
            iterations=iterations,
            limits=(case.lower, case.upper, row_lower, np.zeros(row_lower.size)),
        )

    return of_case


def ipopt(problem, sparse=False):
    of_case = _derivatives(problem, sparse)

    def solve(case):
        callbacks = of_case(case)
        limits = callbacks.limits
        solver = cyipopt.Problem(case.start.size, limits[2].size, callbacks, *limits)
        solver.add_option("print_level", 0)
        solver.add_option("sb", "yes")
        x, report = solver.solve(case.start)
        # Status 1 is "solved to acceptable level", which IPOPT's users take as success.
        return x, report["status"] in (0, 1), callbacks.iterations[-1]

    return solve


def pounce_solver(problem):
    of_case = _derivatives(problem, False)

    def solve(case):
        callbacks = of_case(case)
        del callbacks.intermediate
        limits = map(np.array, callbacks.limits)
        solver = pounce.Problem(case.start.size, callbacks.limits[2].size, callbacks, *limits)
        solver.add_option("print_level", 0)
        x, report = solver.solve(case.start)
        return x, report["status"] in (0, 1), report["iter_count"]

    return solve


def uno(problem, preset):
    of_case = _derivatives(problem, False)

    def filling(function):
        """Uno passes the array to fill last."""

        def fill(*inputs):
            inputs[-1][:] = function(*inputs[:-1])

        return fill

    def solve(case):
        given = of_case(case)
        lower, upper, row_lower, row_upper = (side.tolist() for side in given.limits)
        model = unopy.Model(
            unopy.PROBLEM_NONLINEAR, len(lower), lower, upper, unopy.ZERO_BASED_INDEXING
        )
        model.set_objective(unopy.MINIMIZE, given.objective, filling(given.gradient))
        rows, columns = (part.tolist() for part in given.jacobianstructure())
        if row_lower:
            limits = filling(given.constraints), row_lower, row_upper
            model.set_constraints(
                len(row_lower), *limits, len(rows), rows, columns, filling(given.jacobian)
            )
        rows, columns = (part.tolist() for part in given.hessianstructure())
        hessian = filling(lambda x, weight, multipliers: given.hessian(x, multipliers, weight))
        model.set_lagrangian_hessian(len(rows), unopy.LOWER_TRIANGLE, rows, columns, hessian)
        model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
        model.set_initial_primal_iterate(case.start.tolist())
        solver = unopy.UnoSolver()
        solver.set_preset(preset)
        solver.set_option("logger", "SILENT")
        result = solver.optimize(model)
        success = int(result.solution_status) == int(unopy.FEASIBLE_KKT_POINT)
        return np.array(result.primal_solution)[: len(lower)], success, result.number_iterations

    return solve


def casadi_solver(problem, method, setting):
    """One of the small problems as CasADi's graphs, and the keywords of a call."""
    x = casadi.SX.sym("x", problem.start.size)
    ineq, eq = problem.ineq(x), problem.eq(x)
    quiet = {"print_header": False, "error_on_fail": False}
    options = {"ipopt": {"print_level": 0, "sb": "yes"}}
    if method == "sqpmethod":
        inner = {**quiet, "print_iter": False, "print_info": False}
        options = {
            **quiet,
            "qpsol": "qrqp",
            "qpsol_options": inner,
            "print_iteration": False,
            "print_status": False,
        }
    nlp = {"x": x, "f": problem.f(x), "g": casadi.vertcat(*ineq, *eq)}
    lower, upper = problem.bounds or (-np.inf, np.inf)
    floor = np.r_[np.full(len(ineq), -np.inf), np.zeros(len(eq))]
    solver = casadi.nlpsol("small", method, nlp, {**options, **setting, "print_time": False})
    return solver, {"lbx": lower, "ubx": upper, "lbg": casadi.DM(floor), "ubg": 0}


def slsqp_in_numpy(name):
    """A function from a start to x, for one of the small problems, with NumPy derivatives."""
    problem, (value, gradient, constraints) = PROBLEMS[name], numpy_functions(name)
    options = {"jac": gradient, "constraints": constraints, "method": "SLSQP", "tol": 1e-9}
    bounds = problem.bounds and scipy.optimize.Bounds(*problem.bounds)
    return lambda start: scipy.optimize.minimize(value, start, bounds=bounds, **options).x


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
