"""Constrained optimisation for JAX that compiles, batches and differentiates."""

from objpen_jax import paper, penalties, plot
from objpen_jax._src import released as _released
from objpen_jax._src.api.batch import minimize_batch
from objpen_jax._src.api.least_squares import least_squares
from objpen_jax._src.api.minimax import minimax
from objpen_jax._src.api.minimize import minimize
from objpen_jax._src.api.minimize_global import minimize_global
from objpen_jax._src.api.minimize_integer import minimize_integer
from objpen_jax._src.api.multistart import multistart
from objpen_jax._src.api.structure import structure
from objpen_jax._src.capture.between import between
from objpen_jax._src.newton.lbfgs import LBFGS
from objpen_jax._src.newton.solvers import Newton, NewtonCG, SparseNewton
from objpen_jax._src.problem.smoothing import smooth_plus, smoothed_penalty
from objpen_jax._src.run.result import Result
from objpen_jax._src.scipy_route.method import scipy_method
from objpen_jax._src.solve.status import Status
from objpen_jax._src.training.loss import constrained_loss

__all__ = [
    "LBFGS",
    "Newton",
    "NewtonCG",
    "Result",
    "SparseNewton",
    "Status",
    "between",
    "constrained_loss",
    "least_squares",
    "minimax",
    "minimize",
    "minimize_batch",
    "minimize_global",
    "minimize_integer",
    "multistart",
    "paper",
    "penalties",
    "plot",
    "scipy_method",
    "smooth_plus",
    "smoothed_penalty",
    "structure",
]

_released.keep_old_paths()
