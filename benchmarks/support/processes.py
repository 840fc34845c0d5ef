"""Each measurement in a process of its own, on one core, under limits on time and memory."""

import multiprocessing
import os
import queue
import resource
import sys
from concurrent.futures import ThreadPoolExecutor

MOST_SECONDS = 600
MOST_BYTES = 10e9


def _work(function, job, answers):
    resource.setrlimit(resource.RLIMIT_DATA, (int(MOST_BYTES),) * 2)
    answers.send(function(*job))


def each(function, jobs):
    """`function(*job)` for each job, or None where it failed or passed a limit."""
    cores, context = queue.Queue(), multiprocessing.get_context("spawn")
    for core in os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else [0]:
        cores.put(core)

    def run(job):
        core, (ours, theirs) = cores.get(), context.Pipe(duplex=False)
        # The process inherits this thread's core, so that no import can start threads elsewhere.
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {core})
        process = context.Process(target=_work, args=(function, job, theirs))
        process.start()
        theirs.close()
        try:
            answer = ours.recv() if ours.poll(MOST_SECONDS) else None
        except EOFError:
            answer = None
        process.kill()
        process.join()
        cores.put(core)
        label = (part for part in job if isinstance(part, str | int))
        print(*label, "failed" if answer is None else "done", file=sys.stderr, flush=True)
        return answer

    with ThreadPoolExecutor(cores.qsize()) as pool:
        return list(pool.map(run, jobs))
