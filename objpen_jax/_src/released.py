"""The module paths that released pickles name. A path that was ever released stays here."""

import sys

from objpen_jax._src import newton, solve
from objpen_jax._src.api import minimax, multistart
from objpen_jax._src.newton import lbfgs, solvers
from objpen_jax._src.run import result
from objpen_jax._src.solve import history, status

_OLD_PATHS = {
    "history": history,
    "minimax": minimax,
    "multistart": multistart,
    "result": result,
    "api.result": result,
    "status": status,
    "outer": solve,
    "outer.history": history,
    "outer.status": status,
    "inner": newton,
    "inner.lbfgs": lbfgs,
    "inner.newton": solvers,
    "inner.newton_cg": solvers,
}


def keep_old_paths() -> None:
    """Pickle finds a class through `sys.modules`, once it has imported the package."""
    for path, module in _OLD_PATHS.items():
        sys.modules[f"objpen_jax._src.{path}"] = module
