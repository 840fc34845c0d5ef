"""The module paths that released pickles name. A path that was ever released stays here."""

import sys

from objpen_jax._src.api import minimax, multistart, result
from objpen_jax._src.outer import history, status


def keep_old_paths() -> None:
    """Pickle finds a class through `sys.modules`, once it has imported the package."""
    for module in (history, minimax, multistart, result, status):
        sys.modules[f"objpen_jax._src.{module.__name__.rpartition('.')[2]}"] = module
