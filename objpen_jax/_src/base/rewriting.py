"""Changing a traced program by moving and replacing its equations, without tracing it again."""

import functools
import graphlib
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

Rewrite = Callable[[Any], Any]

# The parameters that hold the jaxprs of a loop, a branch or a call.
_BODIES = {
    "while": ("cond_jaxpr", "body_jaxpr"),
    "scan": ("jaxpr",),
    "cond": ("branches",),
    "jit": ("jaxpr",),
    "custom_jvp_call": ("call_jaxpr",),
    "custom_vmap_call": ("call",),
}


def rewritten(jitted: Any, inputs: Any, rewrite: Rewrite) -> Any:
    """A jitted function of such `inputs`, which runs the `rewrite` of `jitted`'s jaxpr."""
    traced = jitted.trace(inputs)
    closed = _closed(traced.jaxpr, rewrite)
    if closed is traced.jaxpr:
        return jitted
    run, tree = jaxpr_as_fun(closed), traced.out_tree
    return jax.jit(lambda inputs: jax.tree.unflatten(tree, run(*jax.tree.leaves(inputs))))


def with_bodies(equation: Any, rewrite: Rewrite) -> Any:
    """An equation with `rewrite` applied to its jaxprs."""
    names = _BODIES.get(equation.primitive.name, ())
    bodies = {name: _closed(equation.params[name], rewrite) for name in names}
    if all(body is equation.params[name] for name, body in bodies.items()):
        return equation
    return equation.replace(params=equation.params | bodies)


def _closed(body: Any, rewrite: Rewrite) -> Any:
    """What has not changed stays the same object, so that JAX lowers it once for all its uses."""
    if isinstance(body, tuple):
        new = tuple(_closed(branch, rewrite) for branch in body)
        return body if all(map(operator.is_, new, body)) else new
    new = rewrite(body.jaxpr)
    return body if new is body.jaxpr else ClosedJaxpr(new, body.consts)


def with_equations(jaxpr: Any, equations: list[Any]) -> Any:
    same = list(map(id, equations)) == list(map(id, jaxpr.eqns))
    return jaxpr if same else jaxpr.replace(eqns=equations)


def as_equation(function: Callable[..., Any], inputs: list[Any], outputs: list[Any]) -> Any:
    """One equation that computes the variables `outputs` as `function` of `inputs`."""
    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in inputs)).eqns
    return call.replace(invars=inputs, outvars=outputs)


def without_dead_code(jaxpr: Any) -> Any:
    live, kept = {id(atom) for atom in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(id(atom) in live for atom in equation.outvars):
            live.update(map(id, equation.invars))
            kept.append(equation)
    return with_equations(jaxpr, kept[::-1])


def without_empty_work(jaxpr: Any) -> Any:
    """With a constant for each array that has no entries, so that what led to it is dead code."""

    def emptied(equation: Any) -> Any:
        kinds = [atom.aval for atom in equation.outvars]
        if equation.effects or len(kinds) != 1 or 0 not in getattr(kinds[0], "shape", ()):
            return equation
        empty = _empty(kinds[0], jax.sharding.get_abstract_mesh())
        # Under a mesh, its type may differ in how it is sharded.
        fits = empty.outvars[0].aval == kinds[0]
        return empty.replace(outvars=equation.outvars) if fits else equation

    return with_equations(jaxpr, list(map(emptied, jaxpr.eqns)))


@functools.lru_cache
def _empty(kind: Any, mesh: Any) -> Any:
    """An equation keeps the mesh that it was traced under, so the cache must see that."""
    return jax.make_jaxpr(lambda: jax.lax.full(kind.shape, 0, kind.dtype))().eqns[-1]


def in_groups(equations: Sequence[Any], kinds: Sequence[Hashable]) -> list[list[int]]:
    """The equations' numbers in a valid order, with independent ones of a kind in one list.

    An equation whose kind is None stays alone. Each moves only as far as a group needs it to.
    """
    needs = _dependencies(equations)
    group_of = {number: group for group in _groups(needs, kinds) for number in group}
    done: set[int] = set()
    ordered, stack = [], list(reversed(range(len(equations))))
    while stack:
        group = group_of.get(stack[-1], stack[-1:])
        missing = [each for number in group for each in needs[number] if each not in done]
        if missing:
            stack += sorted(missing, reverse=True)
        elif stack.pop() not in done:
            done.update(group)
            ordered.append(group)
    return ordered


def _dependencies(equations: Sequence[Any]) -> list[list[int]]:
    """For each equation, those that must come before it. Effects keep their order."""
    source: dict[int, int] = {}
    last_effect: list[int] = []
    needs = []
    for number, equation in enumerate(equations):
        needs.append([source[id(atom)] for atom in equation.invars if id(atom) in source])
        source.update((id(atom), number) for atom in equation.outvars)
        if equation.effects:
            needs[-1] += last_effect
            last_effect = [number]
    return needs


def _groups(needs: list[list[int]], kinds: Sequence[Hashable]) -> list[list[int]]:
    """List scheduling by the critical path (Hu 1961).

    Equations with a kind wait until nothing else can run. Then the kind runs that has the longest
    chain of further such equations hanging on it.
    """
    chain = [0] * len(needs)
    for number in reversed(range(len(needs))):
        chain[number] += kinds[number] is not None
        for earlier in needs[number]:
            chain[earlier] = max(chain[earlier], chain[number])
    order = graphlib.TopologicalSorter(dict(enumerate(needs)))
    order.prepare()
    waiting: list[int] = []
    groups = []
    while order.is_active():
        ready = order.get_ready()
        waiting += [number for number in ready if kinds[number] is not None]
        order.done(*(number for number in ready if kinds[number] is None))
        if not ready:
            kind = kinds[max(waiting, key=chain.__getitem__)]
            groups.append(sorted(number for number in waiting if kinds[number] == kind))
            waiting = [number for number in waiting if kinds[number] != kind]
            order.done(*groups[-1])
    return groups
