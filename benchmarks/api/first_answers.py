"""The wait for a first answer, and for loops of plain calls.

Each figure is the CPU time of a fresh process on one core, after its imports.
"""

import importlib
import resource
import time

import jax

import objpen_jax as op
from benchmarks.problems import applications
from benchmarks.problems.small import PROBLEMS
from benchmarks.support import processes, results
from objpen_jax._src.run.lazy import LazyJit

jax.config.update("jax_enable_x64", True)

NAMES = "HS71", "portfolio:500", "car:20", "car:200", "heat:30", "power:case118_ieee", "ODE fit"
LOOPS = {"HS71": (1, 10, 100, 10_000), "car:20": (1, 10, 100, 1000), "heat:100": (1,)}


def solver(name):
    """A function of the start, and the start."""
    if name == "ODE fit":
        fit = importlib.import_module("benchmarks.problems.reaction")
        return lambda x0: op.least_squares(fit.residuals, x0, bounds=fit.BOUNDS), fit.START
    if small := PROBLEMS.get(name):
        given = {"f": small.f, "x0": small.start, **small.keywords()}
    else:
        given = applications.keywords(name)
    return lambda x0: op.minimize(**given | {"x0": x0}), given["x0"]


def first_answer(name, way):
    """Seconds, and the peak of memory in MB."""
    solve, x0 = solver(name)
    if way == "IPOPT":
        graphs = importlib.import_module("benchmarks.problems.graphs").FIRST_ANSWERS
        graphs["HS71"]()  # It loads IPOPT's library, which counts as an import.
    began = time.process_time()
    if way == "IPOPT":
        graphs[name]()()
    elif not (jax.jit(solve) if way == "jit" else solve)(x0).success:
        raise RuntimeError(f"{name} was not solved, so its time means nothing.")
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def loop(name, way):
    """Seconds by each count of `LOOPS`. A way that is far behind by then is not run on."""
    if way != "ours":
        # Only the whole solve is decided by this. Long loops inside it are treated as usual.
        LazyJit.is_due = way == "compiled"
    (solve, x0), seconds, began = solver(name), [], time.process_time()
    for count in range(1, max(LOOPS[name]) + 1):
        jax.block_until_ready(solve(x0))
        seconds += [time.process_time() - began] * (count in LOOPS[name])
        if way == "NumPy" and count == 100:
            break
    return seconds


def measure():
    firsts = [(name, way) for name in NAMES for way in ("plain", "jit", "IPOPT")]
    loops = [(name, way) for name in LOOPS for way in ("ours", "NumPy", "compiled")]
    return {
        function.__name__: dict(
            zip(map(" ".join, jobs), processes.each(function, jobs), strict=True)
        )
        for function, jobs in ((first_answer, firsts), (loop, loops))
    }


def summary(record):
    first, loops = record["first_answer"], record["loop"]

    def answers(name):
        (ours, megabytes), *others = (first[f"{name} {way}"] for way in ("plain", "jit", "IPOPT"))
        return name, f"{ours:.1f}", f"{megabytes:,.0f}", *(f"{each[0]:.2g}" for each in others)

    def calls(name, place):
        ours, *others = (loops[f"{name} {way}"] for way in ("ours", "NumPy", "compiled"))
        best = min(each[place] for each in others if place < len(each))
        return name, f"{LOOPS[name][place]:,}", f"{ours[place]:.1f}", f"{ours[place] / best:.2f}"

    header = "first answer", "plain call, s", "its peak MB", "under `jit`, s", "CasADi's IPOPT, s"
    rows = (calls(name, place) for name in LOOPS for place in range(len(LOOPS[name])))
    return {
        "answers": results.table(header, map(answers, NAMES)),
        "loops": results.table(("problem", "plain calls", "s", "over the better way alone"), rows),
    }


if __name__ == "__main__":
    measured = measure()
    print(*summary(measured).values(), sep="\n\n")
    results.save("first-answers", measured)
