"""Meshes and a power grid of `examples` as CasADi's graphs, with IPOPT to solve them."""

import functools

import casadi
import numpy as np
import scipy.sparse

from benchmarks.problems import car_in_casadi, reaction
from benchmarks.problems.small import PROBLEMS
from examples import car, film, heat, portfolio, power, torsion


def _ipopt(x, cost, ineq, eq, x0, lower, upper):
    nlp = {"x": x, "f": cost, "g": casadi.vertcat(ineq, eq)}
    function = casadi.nlpsol(
        "graph", "ipopt", nlp, {"print_time": False, "ipopt": car_in_casadi.QUIET["ipopt"]}
    )
    floor = np.repeat([-np.inf, 0], [ineq.numel(), eq.numel()])
    given = {"x0": x0, "lbx": lower, "ubx": upper, "lbg": floor, "ubg": 0}
    given = {name: casadi.DM(value) for name, value in given.items()}
    return lambda: (float(function(**given)["f"]), function.stats()["iter_count"])


def heat_graph(side, dimensions=2):
    spacing, count = 1 / (side + 1), side**dimensions
    inside, heating = (casadi.SX.sym(name, count) for name in ("temperature", "heating"))
    place = spacing * np.arange(1, side + 1)
    wanted = 1 + sum(np.ix_(*[2 * place * (place - 1)] * dimensions)) * 2 / dimensions
    cost = casadi.sumsqr(inside - wanted.ravel()) + 0.001 * casadi.sumsqr(heating)
    line = scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (side, side))
    laplacian = casadi.DM(functools.reduce(scipy.sparse.kronsum, [line] * dimensions).tocsc())
    balance = -laplacian @ inside + spacing**2 * (inside**3 - inside - heating)
    given = heat.problem(side, dimensions)
    x0, lower, upper = (
        np.repeat(
            [
                np.ravel(-np.inf if part[name] is None else part[name])[0]
                for name in ("temperature", "heating")
            ],
            count,
        )
        for part in (given["x0"], *given["bounds"])
    )
    x = casadi.vertcat(inside, heating)
    return _ipopt(x, spacing**dimensions / 2 * cost, casadi.SX(0, 1), balance, x0, lower, upper)


def _total(matrix):
    return casadi.sum1(casadi.vec(matrix))


def bounded_graph(cost, given):
    x, none = casadi.SX.sym("x", *given["x0"].shape), casadi.SX(0, 1)
    arrays = (part.ravel("F") for part in (given["x0"], *given["bounds"]))
    return _ipopt(casadi.vec(x), cost(x), none, none, *arrays)


def power_graph(case):
    (base, buses, generators, costs, lines), given = power.read(case), power.problem(case)
    names = "volts", "angles", "real", "reactive"
    volts, angles, real, reactive = parts = [
        casadi.SX.sym(name, given["x0"][name].size) for name in names
    ]
    place = {number: index for index, number in enumerate(buses.number)}
    sites, starts, ends = (
        [place[number] for number in each] for each in (generators.bus, lines.start, lines.end)
    )
    admittance = 1 / (lines.resistance + 1j * lines.reactance)

    def leaving(near, far, angle):
        drop, across = near**2 - near * far * casadi.cos(angle), near * far * casadi.sin(angle)
        charging = lines.charging / 2 * near**2
        return (
            admittance.real * drop - admittance.imag * across,
            -admittance.imag * drop - admittance.real * across - charging,
        )

    def summed(values, at):
        ones = casadi.DM.triplet(at, list(range(len(at))), [1.0] * len(at), len(buses), len(at))
        return ones @ values

    first, second = volts[starts] / np.where(lines.ratio == 0, 1, lines.ratio), volts[ends]
    angle = angles[starts] - angles[ends]
    shifted = angle - np.radians(lines.shift)
    flows = leaving(first, second, shifted), leaving(second, first, -shifted)
    shunts = buses.conductance, -buses.susceptance
    balance = [
        demand
        + shunt * volts**2 / base
        + summed(near, starts)
        + summed(far, ends)
        - summed(made, sites)
        for demand, shunt, near, far, made in zip(
            given["args"], shunts, *flows, (real, reactive), strict=True
        )
    ]
    reference = angles[np.flatnonzero(buses.kind == power.REFERENCE_BUS).tolist()]
    limits = [p**2 + q**2 - (lines.rating / base) ** 2 for p, q in flows]
    limits += [angle - np.radians(lines.most), np.radians(lines.least) - angle]
    cost = casadi.sum1(
        costs.square * (base * real) ** 2 + costs.linear * base * real + costs.constant
    )
    x0, lower, upper = (
        np.concatenate(
            [np.full(len(buses), missing) if part[name] is None else part[name] for name in names]
        )
        for part, missing in zip((given["x0"], *given["bounds"]), (0, -np.inf, np.inf), strict=True)
    )
    rows = casadi.vertcat(*limits), casadi.vertcat(*balance, reference)
    return _ipopt(casadi.vertcat(*parts), cost, *rows, x0, lower, upper)


def car_graph(stages):
    guess = car_in_casadi.as_vector(car.problem(stages)["x0"])
    solve = car_in_casadi.solver("ipopt", stages)
    return lambda: (float(solve(car.START, guess)["f"]), solve.stats()["iter_count"])


def small_graph(name):
    problem = PROBLEMS[name]
    x = casadi.SX.sym("x", problem.start.size)
    rows = casadi.vertcat(*problem.ineq(x)), casadi.vertcat(*problem.eq(x))
    return _ipopt(x, problem.f(x), *rows, problem.start, *problem.bounds)


def portfolio_graph(assets):
    (returns, covariance), x = portfolio.market(assets), casadi.MX.sym("x", assets)
    given, risk = portfolio.problem(assets), casadi.bilin(covariance, x, x) - portfolio.RISK**2
    return _ipopt(
        x, -casadi.dot(returns, x), risk, casadi.sum1(x) - 1, given["x0"], *given["bounds"]
    )


def reaction_graph():
    y, p = casadi.SX.sym("y", 2), casadi.SX.sym("p", 3)
    system = {"x": y, "p": p, "ode": casadi.vertcat(-p[0] * y[0], p[0] * y[0] - p[1] * y[1])}
    run, x = casadi.integrator("run", "cvodes", system, 0, reaction.TIMES), casadi.MX.sym("x", 3)
    misses = run(x0=casadi.vertcat(x[2], 0), p=x)["xf"][1, :].T - reaction.DATA
    return _ipopt(x, casadi.sumsqr(misses) / 2, x[:0], x[:0], reaction.START, *reaction.BOUNDS)


GRAPHS = {
    "car:20": lambda: car_graph(20),
    "heat:30": lambda: heat_graph(30),
    "heat:100": lambda: heat_graph(100),
    "torsion:150": lambda: bounded_graph(lambda x: torsion.energy(x, _total), torsion.problem(150)),
    "film:150": lambda: bounded_graph(lambda x: _total(film.area(x, casadi)), film.problem(150)),
    "heat:20,3": lambda: heat_graph(20, 3),
    "power:case118_ieee": lambda: power_graph("case118_ieee"),
    "power:case1354_pegase": lambda: power_graph("case1354_pegase"),
}
# These are only built and solved once, for the time to a first answer.
FIRST_ANSWERS = GRAPHS | {
    "HS71": lambda: small_graph("HS71"),
    "portfolio:500": lambda: portfolio_graph(500),
    "car:200": lambda: car_graph(200),
    "ODE fit": reaction_graph,
}
