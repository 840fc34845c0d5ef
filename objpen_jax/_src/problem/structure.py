"""The patterns of a problem's derivatives, and the sparse work that they lead to."""

import functools
import hashlib
from dataclasses import dataclass, field

import numpy as np

from objpen_jax._src.linalg.ordering import TooMuchFillError
from objpen_jax._src.linalg.sparse import Plan
from objpen_jax._src.sparsity import colouring
from objpen_jax._src.sparsity.colouring import Colouring
from objpen_jax._src.sparsity.pattern import Pattern

# What the factor and its schedule may take, for one problem.
MOST_BYTES = 2e9


@dataclass(frozen=True)
class Structure:
    """Instances with equal patterns are equal, and so share a compiled solve."""

    digest: bytes
    jacobian: Pattern = field(compare=False)
    hessian: Pattern = field(compare=False)

    @classmethod
    def of(cls, jacobian: Pattern, hessian: Pattern) -> "Structure":
        digest = hashlib.blake2b()
        for matrix, _ in (jacobian, hessian):
            digest.update(np.r_[matrix.shape, matrix.indptr, matrix.indices].tobytes())
        return cls(digest.digest(), jacobian, hessian)

    @functools.cached_property
    def colourings(self) -> tuple[Colouring, Colouring]:
        """Of the Jacobian and of the Hessian."""
        return colouring.colour(self.jacobian.matrix), colouring.colour(self.hessian.matrix)

    @functools.cached_property
    def plan(self) -> Plan | None:
        """None if the factor would need more than `MOST_BYTES`."""
        dense_rows = colouring.long_rows(self.jacobian.matrix)
        try:
            return Plan(self.hessian.matrix, self.jacobian.matrix, dense_rows, MOST_BYTES)
        except TooMuchFillError:
            return None
