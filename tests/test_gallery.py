"""The models in examples/ reach the values that IPOPT does."""

import csv
import importlib
from pathlib import Path

import pytest
from support import close

import objpen_jax as op

with (Path(__file__).parents[1] / "benchmarks/problems/applications.csv").open() as file:
    BEST = {row["name"]: float(row["best_value"]) for row in csv.DictReader(file)}


@pytest.mark.parametrize("name", ["goddard:400", "hanging:800", "heat:30"])
def test_with_default_options(name):
    module, size = name.split(":")
    result = op.minimize(**importlib.import_module(f"examples.{module}").problem(int(size)))
    assert result.success and result.steps < 80
    close(result.fun, BEST[name], 1e-5)
