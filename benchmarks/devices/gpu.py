"""Right answers on a GPU, and its times beside all the cores of the same machine: `make gpu`.

With `--cpu` the CPU stands in for the GPU, at small sizes, so that this can be tested anywhere.
Each job has a process of its own. They compile side by side, and are then timed one at a time.
"""

import argparse
import multiprocessing
import os
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from benchmarks.devices.checks import CHECKS
from benchmarks.devices.workloads import BATCHES, WORKLOADS
from benchmarks.support import results
from benchmarks.support.timing import compiled, seconds

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
# One slow workload must leave time for the others.
MOST_TIMING_SECONDS = 60
REPEATS = 3
STAND_IN_SIZE = 4


def device_kind():
    yield jax.devices()[0].device_kind


def check(name, bits):
    jax.config.update("jax_enable_x64", bits == 64)
    # Outside `jit` a small solve would run in NumPy.
    found, expected = jax.jit(CHECKS[name])()
    right = np.allclose(found, expected, rtol=0, atol=1e-6 if bits == 64 else 2e-3)
    yield "right" if right else "WRONG"


def timing(workload):
    """First the seconds to compile; then the warm seconds, and the share that succeeded."""
    if jax.config.jax_platforms == "cpu" and workload.name in BATCHES:
        jax.config.update("jax_num_cpu_devices", CORES)
    compiling, run = compiled(*workload.make())
    yield compiling
    warm_up, success = seconds(run)
    times = [seconds(run)[0] for _ in range(REPEATS if warm_up < 1 else 1)]
    yield float(np.median(times)), float(np.mean(success))


def _serve(platform, stages, arguments, pipe):
    jax.config.update("jax_platforms", platform)
    for answer in stages(*arguments):
        pipe.send(answer)
        pipe.recv()


class Job:
    """A generator in a process of its own, which waits after each answer."""

    def __init__(self, platform, stages, *arguments):
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(platform, stages, arguments, theirs))
        self.process.start()
        theirs.close()
        self.failure = None

    def answer(self, deadline):
        """Or what kept it from one: "timed out" or "failed"."""
        try:
            if not self.failure and self.pipe.poll(max(deadline - time.monotonic(), 0)):
                return self.pipe.recv()
            self.failure = self.failure or "timed out"
        except EOFError:
            self.failure = "failed"
        self.process.kill()
        return self.failure

    def last_answer(self, deadline):
        answer = self.answer(deadline)
        self.process.kill()
        self.process.join()
        return answer

    def go_on(self):
        if not self.failure:
            self.pipe.send(None)
        return self


def run_checks(platform, checks, deadline):
    def run(job):
        verdict = Job(platform, check, *job).last_answer(deadline)
        print(f"{verdict} {job[0]} float{job[1]}\n", end="", flush=True)
        return verdict == "right"

    with ThreadPoolExecutor(CORES) as pool:
        return all(list(pool.map(run, checks)))


def run_timings(platform, workloads, deadline):
    pairs = [[Job(where, timing, each) for where in (platform, "cpu")] for each in workloads]
    # Half the time is kept for the jobs that have compiled by then.
    halfway = (time.monotonic() + deadline) / 2
    compiling = [[job.answer(halfway) for job in pair][0] for pair in pairs]
    for workload, pair, first in zip(workloads, pairs, compiling, strict=True):
        ends = lambda: min(deadline, time.monotonic() + MOST_TIMING_SECONDS)  # noqa: E731
        yield *workload, first, *(job.go_on().last_answer(ends()) for job in pair)


def cells(name, size, bits, compiling, own, cpu):
    def cell(found):
        return found if isinstance(found, str) else f"{found[0]:.3g} ({found[1]:.1%})"

    gain = "" if isinstance(own, str) or isinstance(cpu, str) else f"{cpu[0] / own[0]:.3g}"
    compiling = compiling if isinstance(compiling, str) else f"{compiling:.0f}"
    return name, f"{size:,}", f"float{bits}", compiling, cell(own), cell(cpu), gain


def summary(record):
    own, cpu = f"{record['device']}, s (solved)", f"{record['cores']} cores, s (solved)"
    header = "work", "size", "precision", "compiling, s", own, cpu, "gain"
    return results.table(header, [cells(*row) for row in record["timings"]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a regular expression for names")
    parser.add_argument("--cpu", action="store_true")
    parser.add_argument("--seconds", type=float, default=570, help="for the whole run")
    options = parser.parse_args()
    platform, deadline = "cpu" if options.cpu else "cuda", time.monotonic() + options.seconds
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The processes share the card.
    probe = Job(platform, device_kind)
    record = {"device": probe.last_answer(deadline), "cores": CORES, "timings": []}
    if probe.failure:
        sys.exit("JAX finds no GPU here, so nothing was run. Add --cpu to try this on the CPU.")

    checks = [(name, bits) for bits in (32, 64) for name in CHECKS]
    checks = [job for job in checks if re.search(options.filter, f"{job[0]} float{job[1]}")]
    all_right = run_checks(platform, checks, deadline)

    chosen = [each for each in WORKLOADS if re.search(options.filter, str(each))]
    if options.cpu:
        chosen = [each._replace(size=STAND_IN_SIZE) for each in chosen]
    print(summary(record), flush=True)
    for row in run_timings(platform, chosen, deadline):
        print("|", " | ".join(cells(*row)), "|", flush=True)
        record["timings"].append(row)
    if not options.cpu and not options.filter:
        results.save("gpu", record)
    sys.exit(not all_right or any(isinstance(row[4], str) for row in record["timings"]))


if __name__ == "__main__":
    main()
