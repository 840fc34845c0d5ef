"""New `Functions` from old, by tracing their parts again with other rules and further inputs."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import jax

from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.base.rewriting import without_dead_code
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.capture.tracing import Traced


def with_variables(functions: Functions, count: int, tuning: Any) -> Functions:
    """With a further leaf of x, and an entry of such types in `Parameters.tuning`."""
    old, leaf = functions.layout, jax.ShapeDtypeStruct((count,), functions.layout.dtype)
    layout = Layout.of([*old.types, leaf])
    return replace(functions, layout=layout, added=(*functions.added, (leaf, tuning)))


def retraced(
    functions: Functions, part: Traced, tag: Hashable, function: Callable[..., list[Any]]
) -> Traced:
    """A part that computes `function(inputs, variables, tuning)`.

    The `inputs` are those of the old part. The others are the last that were added to `functions`,
    if any were. The `tag` stands for what `function` does.
    """
    own = len(part.constants)
    types = part.input_types[own : own + len(part.moving)]

    def flat(given: list[Any], added: Any) -> list[Any]:
        inputs = [*part.constants, *given, *jax.tree.leaves(added)]
        return function(inputs[: len(part.inputs)], *(added[-1] if added else ()))

    with solver_arithmetic():
        closed = jax.make_jaxpr(flat)(types, functions.added)
    kinds = closed.out_avals
    return replace(
        part,
        fingerprint=(tag, part.fingerprint),
        output_shapes=tuple(kind.shape for kind in kinds),
        output_dtypes=tuple(kind.dtype for kind in kinds),
        jaxpr=without_dead_code(closed.jaxpr),
        constants=tuple(closed.consts),
    )


def as_rows(part: Traced, is_equality: bool = False) -> Traced:
    """For a part that a transform adds."""
    tree = jax.tree.structure([0] * len(part.output_shapes))
    return replace(part, output_tree=tree, is_equality=is_equality)
