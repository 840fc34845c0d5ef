"""NIST's nonlinear regression problems (the Statistical Reference Datasets), from sif2jax."""

import jax
import numpy as np

from benchmarks.problems.cutest import import_alone
from objpen_jax._src.base.jaxprs import bind, interpret

NAMES = """
    BENNETT5 BOXBOD CHWIRUT1 CHWIRUT2 DANIWOOD ECKERLE4 ENSO GAUSS1 GAUSS2 GAUSS3 HAHN1 KIRBY2
    LANCZOS1 LANCZOS2 MGH09 MGH10 MGH17 MISRA1A MISRA1B MISRA1C MISRA1D NELSON RAT42 RAT43
    ROSZMAN1
""".split()  # noqa: SIM905


def load(name):
    """The residuals, and the one or two starts that sif2jax has."""
    file = {"KIRBY2": "kirby"}.get(name, f"{name.lower()}ls")
    kind = getattr(import_alone(f"sif2jax.cutest._unconstrained_minimisation.{file}"), f"{name}LS")
    source = kind()
    starts = [np.asarray(kind(y0_iD=each).y0, float) for each in sorted(source.provided_y0s)]
    traced = jax.make_jaxpr(lambda x: source.objective(x, source.args))(starts[0])

    def residuals(x):
        """sif2jax has only their sum of squares, so they are taken from just before that."""
        squared = []

        def apply(equation, operands):
            kind = equation.primitive.name
            if kind in ("integer_pow", "square") or (kind == "mul" and operands[0] is operands[1]):
                squared.append(operands[0])
            return bind(equation, operands)

        interpret(traced.jaxpr, [*traced.consts, x], apply)
        return squared[-1]

    if not np.isclose(np.sum(residuals(starts[0]) ** 2), source.objective(starts[0], source.args)):
        raise RuntimeError(f"The residuals of {name} were not found.")
    return residuals, starts
