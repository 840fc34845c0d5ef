"""Constrained optimisation for JAX, by a smoothed objective penalty."""

from objpen_jax import paper, penalties, plot
from objpen_jax._src.batch import minimize_batch
from objpen_jax._src.inner.lbfgs import LBFGS
from objpen_jax._src.inner.newton import Newton
from objpen_jax._src.inner.newton_cg import NewtonCG
from objpen_jax._src.minimax import minimax
from objpen_jax._src.minimize import minimize
from objpen_jax._src.multistart import multistart
from objpen_jax._src.result import Result
from objpen_jax._src.scipy_method import scipy_method
from objpen_jax._src.smoothing import smooth_plus, smoothed_penalty
from objpen_jax._src.status import Status

__all__ = [
    "LBFGS",
    "Newton",
    "NewtonCG",
    "Result",
    "Status",
    "minimax",
    "minimize",
    "minimize_batch",
    "multistart",
    "paper",
    "penalties",
    "plot",
    "scipy_method",
    "smooth_plus",
    "smoothed_penalty",
]
