"""What each of our own rules is worth: solve rates and steps, with one rule turned off.

A rule is a constant or a function. Its switch is traced here, so that one compilation serves.
"""

import argparse
import contextlib
import functools
import re
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import cutest, nist
from benchmarks.solve import valleys
from benchmarks.support import processes, results
from benchmarks.support.timing import QUICK_COMPILE
from objpen_jax._src.base.arrays import select
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.penalty import levels, newton
from objpen_jax._src.primal_dual.settings import SETTINGS as DUAL
from objpen_jax._src.problem import reach, scaling
from objpen_jax._src.run import program
from objpen_jax._src.solve import driver, review, secants, termination
from objpen_jax._src.solve.certificate import KKTTest
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.step.line_search import Correction
from objpen_jax._src.step.newton import NewtonStep
from objpen_jax._src.step.settings import STEP
from objpen_jax._src.transforms.model import Bound
from objpen_jax._src.xla import single_kernel

jax.config.update("jax_enable_x64", True)

STARTS = 10


def zero(found, *_):
    return jax.tree.map(jnp.zeros_like, found)


def true(found, *_):
    return jnp.ones_like(found)


def given(place):
    return lambda _, *inputs: inputs[place]


def tangent(_, G, rows, estimates):
    return jax.jvp(G.row_slopes, (rows,), (1 / G.scaling.rows,))[1]


def frozen(found, evaluation, state, weight, reached, *_):
    """Only a new factor of f can then strengthen the penalty."""
    bracket, keeps_factor = found
    target = jnp.where(keeps_factor & ~reached, state.bracket.target, bracket.target)
    return bracket._replace(target=target), keeps_factor


# Each is its owner, its name, and its value without the rule. For a function, that comes from what
# it has returned and from its inputs.
RULES = {
    "primal-dual": {
        "the cut of a degenerate multiplier": [(DUAL, "degenerate_cut", 1)],
        "the proximal term": [(STEP, "proximal_weight", 0)],
        "clipping a step that barely passes a bound": [(DUAL, "slight_overshoot", 0)],
        "raising μ after a blocked step": [(DUAL, "most_mu_rise", 0)],
        "Mehrotra's second-order term": [(DUAL, "trusted_predictor", np.inf)],
        "Mehrotra's start": [(DUAL, "blocked_start", 0)],
        "adapting δc": [(DUAL, "regularisation_change", 1)],
        "a first σ above 1": [(DUAL, "most_weight", 0.5)],
        "δw after a short step": [(SHARED, "short_step", 0)],
        "allowing for rounding inside f": [(STEP, "cancellation", 1)],
        "restoration": [
            (SHARED, "runaway_multiplier", np.inf),
            (SHARED, "most_short_steps", np.inf),
        ],
    },
    "stopping": {
        "zero multipliers where ∇f vanishes": [(KKTTest, "needs_multipliers", true)],
        "rescaling the multipliers": [(KKTTest, "rescaled", given(1))],
        "balancing the bounds' multipliers": [(KKTTest, "balanced", given(1))],
        "Newton's gain": [(KKTTest, "newton_gain", zero)],
        "the whole gap": [(KKTTest, "duality_gap", zero)],
        "a coarser test for a noisy gradient": [(SHARED, "noisy_gradient", 1)],
        "checking rounding by secants": [(secants, "bear_out", true)],
        "polishing": [(SHARED, "polishing_steps", 0)],
        "refuting a pass by a fall in f": [(termination, "has_fallen", zero)],
        "refusing a pass at a higher f": [(termination, "has_risen", zero)],
        "waiting while f falls": [(termination, "has_descended", zero)],
        "waiting on a valley's floor": [(NewtonStep, "_follows_floor", zero)],
        "reviewing after slow steps": [(review, "has_converged_fast", true)],
        "reviewing where rounding may hide a slope": [(review, "walls_may_hide_slope", zero)],
        "looking for a lower point": [(review, "walk", zero)],
        "looking back toward the start": [(review, "way_back", zero)],
        "shorter steps after a review": [(SHARED, "restart_cut", 1)],
        "pushing a start off a near bound": [(SHARED, "least_push", 0)],
        "sizes from a small start": [(reach, "hinted_scale", lambda found, _: found + np.inf)],
        "sizes cut by curvature": [(reach, "_is_bent", zero)],
        "sizes cut by a row's tiny terms": [(reach, "_tiny_terms", zero)],
        "sizes that grow with the steps": [(reach.Reach, "after", given(0))],
        "sizes lifted where a variable hardly matters": [(reach, "_MATTERING_SHARE", 0)],
        "a row's size from its value": [(scaling, "_VALUE_SHARE", 0)],
    },
    "penalty": {
        "the shifts": [(levels, "row_shifts", zero)],
        "the secants": [(newton, "row_curvature", tangent)],
        "the second-order correction": [(Correction, "bend", zero)],
        "moving M": [(levels, "_steered", frozen)],
        "the proximal term": [(STEP, "proximal_weight", 0)],
    },
}
TABLES = {"primal-dual": ("primal-dual", "stopping"), "penalty": ("penalty",)}


def rules_of(method):
    return {name: rule for table in TABLES[method] for name, rule in RULES[table].items()}


@contextlib.contextmanager
def switched(rules, flags):
    def either(is_on, usual, without, *inputs, **keywords):
        found = usual(*inputs, **keywords)
        return select(is_on, found, without(found, *inputs))

    with contextlib.ExitStack() as stack:
        for is_on, rule in zip(flags, rules, strict=True):
            for owner, name, without in rule:
                usual = getattr(owner, name)
                if callable(usual):
                    own = functools.partial(either, is_on, usual, without)
                    patch = mock.patch.object(owner, name, lambda *a, own=own, **k: own(*a, **k))
                else:
                    patch = mock.patch.dict(vars(owner), {name: jnp.where(is_on, usual, without)})
                stack.enter_context(patch)
        yield


def solver(functions, method, **keywords):
    """For each rule that is left out, a function of a start, bounds and arguments."""
    rules = rules_of(method)

    @jax.jit(compiler_options=QUICK_COMPILE)
    def solve(flags, start, bounds, args):
        traced, parameters, _ = read_functions(*functions, Layout.of(start), args)
        static, arrays = program.prepare(
            traced, parameters, start, bounds=bounds, method=method, **keywords
        )

        @jax.jit
        def run(inputs):
            flags, parameters, limits, start, options = inputs
            task = Bound(static.model, parameters, limits)
            with switched(rules.values(), flags):
                found = driver.run(
                    task, static.method, static.inner, start, options, driver.Reports()
                )
            return found.point.x, found.status == 0, found.steps

        return single_kernel.call(run, (flags, parameters, arrays.limits, start, arrays.options))

    flags = {name: np.array([each != name for each in rules]) for name in ("nothing", *rules)}
    return {name: functools.partial(solve, each) for name, each in flags.items()}


def small_cases(name, method):
    problem, records = cutest.load(name), []
    cases = problem.cases()
    for rule, solve in solver(problem.in_units(), method).items():
        for case in cases:
            bounds = (case.lower, case.upper) if problem.bounded else None
            x, success, steps = jax.device_get(solve(case.start, bounds, (case.units,)))
            solved = problem.is_solved(success, *problem.measure(x * case.units.variables))
            records.append((rule, "small cases", solved, bool(success), int(steps)))
    return records


def valley(name, lift):
    starts, records = valleys.starts_of(name, STARTS), []
    # sif2jax asks for float64 arrays, and JAX warns as it narrows them.
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        residuals, _ = nist.load(name)
        functions = (lambda x: jnp.sum(residuals(x) ** 2)), None, None
        found = {
            rule: jax.device_get([solve(start, None, ()) for start in np.float32(starts)])
            for rule, solve in solver(functions, "primal-dual", lift=lift).items()
        }
    is_least, group = valleys.judge(name), "fits" if lift else "valleys"
    for rule, each in found.items():
        for x, success, steps in each:
            records.append((rule, group, bool(success and is_least(*x)), bool(success), int(steps)))
    return records


def summary(records, table):
    def column(rule, group):
        return np.array([each[2:] for each in records if (each[0], each[1]) == (rule, group)], int)

    def cell(rule, group):
        (solved, success, steps), usual = column(rule, group).T, column("nothing", group).T
        both = solved * usual[0]
        change = steps @ both / (usual[2] @ both) - 1
        return f"{solved.sum()} / {(success > solved).sum()}, {change:+.0%}"

    groups = dict.fromkeys(each[1] for each in records)
    header = "without", *(f"{len(column('nothing', group))} {group}" for group in groups)
    rows = [(rule, *(cell(rule, each) for each in groups)) for rule in ("nothing", *RULES[table])]
    return results.table(header, rows)


def run_all(jobs):
    return [record for function, *inputs in jobs for record in function(*inputs)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a regular expression for names")
    parser.add_argument("--methods", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    for method in options.methods:
        jobs = [(small_cases, name, method) for name in cutest.table()]
        if method == "primal-dual":
            jobs += [(valley, name, lift) for lift in (True, False) for name in nist.NAMES]
        jobs = [job for job in jobs if re.search(options.filter, job[1])]
        # A few share a process, whose imports take as long as one of them.
        batches = processes.each(run_all, [(jobs[at : at + 5],) for at in range(0, len(jobs), 5)])
        records = [record for batch in batches for record in batch]
        print(*(summary(records, table) for table in TABLES[method]), sep="\n\n")
        if not options.filter:
            results.save(f"ablation-{method}", records)
