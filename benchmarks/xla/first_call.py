"""The first call under `jit`, beside that of an earlier commit. It needs the git history."""

import argparse
import functools
import importlib
import io
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from benchmarks.problems.small import PROBLEMS
from benchmarks.support import processes, results
from benchmarks.support.timing import median_seconds, seconds

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).parents[2]
RELEASE = "270a491"
SMALL = "HS71", "HS71, `grad`", "HS71, penalty"
# The small ones take seconds, so they are repeated. The applications average each other's noise.
REPEATS = 5


def work(name, op):
    """A function that solves the problem, and its input."""
    if name not in SMALL:
        given = importlib.import_module("benchmarks.problems.applications").keywords(name)
        return lambda x0: op.minimize(**given | {"x0": x0}), given["x0"]
    problem = PROBLEMS["HS71"]

    def loss(tilt):
        tilted = op.minimize(
            lambda x: problem.f(x) + tilt * x[2], problem.start, **problem.keywords()
        )
        return tilted.fun + jnp.sum(tilted.x**2)

    if name.endswith("`grad`"):
        return jax.grad(loss), 0.0
    # The release has no penalty method, so there its default stands in.
    penalty = name.endswith("penalty") and hasattr(op, "minimize_global")
    options = problem.keywords() | ({"method": "penalty"} if penalty else {})
    return lambda x0: op.minimize(problem.f, x0, **options), problem.start


def first_call(name, folder):
    """With the package that is in `folder`. Also the program, as a function of plain arrays."""
    sys.path.insert(0, folder)
    function, start = work(name, importlib.import_module("objpen_jax"))
    start = jax.block_until_ready(jax.device_put(start))
    flat = jax.jit(lambda start: jax.tree.leaves(function(start)))
    elapsed, executable = seconds(lambda: flat.lower(start).compile())
    record = {"first": elapsed, "kernels": executable.as_text().count(" fusion(")}
    return record, serialize(executable), jax.device_get(start)


def warm_calls(name, programs, start):
    """Two versions of the package cannot share a process, but their programs can."""
    # This loads LAPACK, which lowering would have done.
    jnp.linalg.cholesky(jnp.eye(2))
    start = jax.device_put(start)
    runs = [functools.partial(deserialize_and_load(*each), start) for each in programs]
    once = min(seconds(run)[0] for run in runs)
    return median_seconds(runs, max(2, min(30, int(1 / once))), max(1, int(0.01 / once)))


def unpack(commit, folder):
    archive = subprocess.run(
        ["git", "archive", commit, "objpen_jax"], cwd=ROOT, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a regular expression for names")
    pattern = parser.parse_args().filter
    applications = importlib.import_module("benchmarks.problems.cutest").table("applications")
    names = [name for name in [*SMALL * REPEATS, *applications] if re.search(pattern, name)]
    with tempfile.TemporaryDirectory() as folder:
        unpack(RELEASE, folder)
        jobs = [(name, tree) for name in names for tree in (str(ROOT), folder)]
        found = processes.each(first_call, jobs)
    pairs = list(zip(names, found[::2], found[1::2], strict=True))
    jobs = [(name, [ours[1], old[1]], ours[2]) for name, ours, old in pairs]
    records = [
        {"name": name, "ours": ours[0] | {"warm": warm[0]}, "release": old[0] | {"warm": warm[1]}}
        for (name, ours, old), warm in zip(pairs, processes.each(warm_calls, jobs), strict=True)
    ]
    print(*records, sep="\n")
    if not pattern:
        results.save("first_call_{}_{}".format(*jax.__version_info__), records)


if __name__ == "__main__":
    main()
