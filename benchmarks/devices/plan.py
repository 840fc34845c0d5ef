"""What each workload would launch on an H100, read off XLA's compiled program: `make gpu-plan`.

It needs JAX's CUDA plugin, but no card. These are counts, and not times. An *ordinary* iteration
skips every conditional, and takes one turn of each loop whose length the host must ask for.
"""

import os
import re
import sys
from typing import NamedTuple

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.devices.workloads import BATCHES, WORKLOADS, Workload
from benchmarks.support import processes, results
from objpen_jax._src.base import memory

BYTES = 84_929_347_584
H100 = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info {{ major: 9 minor: 12 }}
runtime_version {{ major: 13 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  device_memory_size: {BYTES} memory_bandwidth: 3352320000000
}}
"""
KERNEL = re.compile(r" (fusion|custom-call|copy|scatter|sort|cholesky|triangular-solve)\(")


class Counts(NamedTuple):
    kernels: int = 0
    loops: int = 0
    """Of unknown length. The host waits twice for each, before its turn and after."""
    conditionals: int = 0

    def plus(self, other, times=1):
        return Counts(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))


def computations(text):
    """The lines of each, by its name."""
    found = {}
    for line in text.splitlines():
        if head := re.match(r"(?:ENTRY )?%(\S+) \(.*\{$", line):
            lines = found[head[1]] = []
        elif found:
            lines.append(line)
    return found


def counted(bodies, name):
    counts = Counts()
    for line in bodies[name]:
        if " while(" in line:
            inside = Counts()
            for part in re.findall(r"(?:body|condition)=%([\w.\-]+)", line):
                inside = inside.plus(counted(bodies, part))
            known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            counts = counts.plus(inside, int(known[1]) if known else 1)
            counts = counts.plus(Counts(loops=not known))
        elif " call(" in line:
            counts = counts.plus(counted(bodies, re.search(r"to_apply=%([\w.\-]+)", line)[1]))
        else:
            counts = counts.plus(Counts(bool(KERNEL.search(line)), 0, " conditional(" in line))
    return counts


def iteration(text):
    """The solver's loop is the one with the most conditionals directly in its body."""
    bodies = computations(text)
    loops = re.findall(r" while\(.*body=%([\w.\-]+)", text)
    main = max(loops, key=lambda name: sum(" conditional(" in line for line in bodies[name]))
    return counted(bodies, main)


def compiled(workload):
    card = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    memory.available = lambda: 0.75 * BYTES  # What JAX takes of a card.
    function, given = workload.make()
    sharding = jax.sharding.SingleDeviceSharding(card.devices[0])
    types = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(
            np.shape(leaf), f"float{workload.bits}", sharding=sharding
        ),
        given,
    )
    return jax.jit(function).lower(types).compile()


def measure(*fields):
    workload = Workload(*fields)
    program, members = compiled(workload), workload.size if workload.name in BATCHES else 1
    return (
        *fields,
        *iteration(program.as_text()),
        program.memory_analysis().temp_size_in_bytes / members,
    )


def summary(records):
    rows = [
        (name, f"{size:,}", f"float{bits}", kernels, loops, conditionals, f"{each / 1e3:,.1f}")
        for name, size, bits, kernels, loops, conditionals, each in records
    ]
    header = "kernels", "loops that wait for the host", "conditionals", "working kB a member"
    return results.table(("work", "size", "precision", *header), rows)


if __name__ == "__main__":
    largest = {each.name: each for each in sorted(WORKLOADS, key=lambda each: each.size)}
    jobs = [each._replace(bits=bits) for each in largest.values() for bits in (32, 64)]
    chosen = [tuple(each) for each in jobs if re.search("".join(sys.argv[1:]), str(each))]
    records = processes.each(measure, chosen)
    print(summary(filter(None, records)))
    if len(chosen) == len(jobs) and all(records):
        results.save("gpu-plan", records)
    sys.exit(not all(records))
