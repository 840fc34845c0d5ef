"""What the primal-dual method adds to the state of a solve."""

from dataclasses import dataclass

import jax

from objpen_jax._src.primal_dual.barrier_problem import Iterate, Parameters
from objpen_jax._src.primal_dual.step_control import StepControl
from objpen_jax._src.solve import state


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State(state.State):
    iterate: Iterate
    parameters: Parameters
    control: StepControl
