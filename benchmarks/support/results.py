"""Where the benchmarks leave their measurements for report.py."""

import json
import os
import platform
from importlib import metadata
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "results"


def save(name, measurements):
    FOLDER.mkdir(exist_ok=True)
    record = {"machine": _machine(), "measurements": measurements}
    (FOLDER / f"{name}.json").write_text(json.dumps(record, indent=1))


def load(name):
    """The record of a benchmark, or None if it has not been run."""
    path = FOLDER / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    found = {each.name: each.version for each in metadata.distributions()}
    versions = ", ".join(
        f"{name} {found[name]}" for name in ("jax", "scipy", "casadi") if name in found
    )
    processor = names[0] if names else platform.machine()
    return f"{os.cpu_count()} cores of {processor}; Python {platform.python_version()}, {versions}"
