"""`make gpu` must not rot where there is no GPU."""

import subprocess
import sys
from pathlib import Path

import jax
import pytest
from support import run_python

from benchmarks.devices import gpu, workloads

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_it_checks_and_times_on_the_cpu():
    output = run_python(
        "-m", "benchmarks.devices.gpu", "--cpu", "kinked float32|HS71 10000 ", cwd=ROOT
    )
    assert "right kinked float32" in output and "| HS71 | 4 | float32 |" in output


def test_a_timeout_is_no_wrong_answer(capsys):
    assert not gpu.run_checks("cpu", [("kinked", 32)], deadline=0)
    assert capsys.readouterr().out == "timed out kinked float32\n"


@pytest.mark.parametrize("name", workloads.MAKERS)
@pytest.mark.slow
def test_each_timing_can_be_built(name):
    assert jax.eval_shape(*workloads.MAKERS[name](4)).dtype == bool


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="This machine has one.")
def test_it_says_when_there_is_no_gpu():
    command = [sys.executable, "-m", "benchmarks.devices.gpu"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=100)
    assert done.returncode and "finds no GPU" in done.stderr
