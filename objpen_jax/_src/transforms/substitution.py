"""Running a function in normal form with other values at some of its equations, loops included."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from objpen_jax._src.base.jaxprs import bind_in_place, equations, interpret, rescanned
from objpen_jax._src.capture import revision
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.kinks.sites import Site
from objpen_jax._src.kinks.ties import COMPARISONS

# Given a site, its equation, the operands, its share of what is `given`, and what earlier sites in
# the same turn have found, a rule returns the output and what this site has found. After the
# operands of a `where` come those of its comparison.
Rule = Callable[[Site, Any, list[Any], Any, dict[int, Any]], tuple[Array, Any]]


def _shares(sites: Sequence[Site], vectors: Any, first: int) -> dict[int, Any]:
    """Of each vector, the entries of each site by its number, from the `first` on."""
    ends = first + np.cumsum([site.size for site in sites])
    return {
        site.number: jax.tree.map(
            lambda vector, site=site, end=end: vector[end - site.size : end].reshape(site.shape),
            vectors,
        )
        for site, end in zip(sites, ends.tolist(), strict=True)
        if site.size
    }


def _substituted(
    jaxpr: Any, inputs: Sequence[Any], sites: Sequence[Site], rule: Rule, given: dict[int, Any]
) -> tuple[list[Any], list[Any]]:
    """The outputs; and what each site with variables has found, with an axis for each loop."""
    every = list(equations(jaxpr))
    site_at = {id(every[site.number]): site for site in sites}

    def run(jaxpr: Any, inputs: Sequence[Any], given: dict[int, Any]) -> Any:
        found: dict[int, Any] = {}
        compared: dict[Any, list[Any]] = {}

        def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
            if equation.primitive.name in COMPARISONS:
                compared[equation.outvars[0]] = operands
            if site := site_at.get(id(equation)):
                operands += compared[equation.invars[0]] if site.sign == 0 else []
                own = given[site.number if site.leader is None else site.leader]
                output, found[site.number] = rule(site, equation, operands, own, found)
                return [output.astype(equation.outvars[0].aval.dtype)]
            if equation.primitive.name == "scan":
                inside = (
                    site_at.get(id(each)) for each in equations(equation.params["jaxpr"].jaxpr)
                )
                if own := {
                    site.number: given[site.number] for site in inside if site and site.size
                }:
                    outputs, stacked = rescanned(equation, operands, run, own)
                    found.update(stacked)
                    return outputs
            return bind_in_place(equation, operands)

        return interpret(jaxpr, inputs, apply), found

    outputs, found = run(jaxpr, inputs, given)
    return outputs, [found[site.number] for site in sites if site.size]


def with_sites(
    wrapped: Functions,
    sites: Mapping[int, Sequence[Site]],
    tuning: Any,
    rule: Rule,
    is_equality: bool = False,
) -> Functions:
    """With a variable for each entry of the `sites` of each part, and as rows what they find.

    A site is given its variables, and its share of the tuning's `entries`, if that has any.
    """
    count = sum(site.size for own in sites.values() for site in own)
    functions = revision.with_variables(wrapped, count, tuning)
    parts, first = list(wrapped.parts), 0
    for index, own in sites.items():
        if own:
            part, tag = wrapped.parts[index], (rule.__name__, first, *own)
            outputs, rows = (
                revision.retraced(
                    functions,
                    part,
                    (tag, at),
                    functools.partial(_run, part.jaxpr, own, rule, first, at),
                )
                for at in (0, 1)
            )
            parts[index] = outputs
            parts.append(revision.as_rows(rows, is_equality))
            first += sum(site.size for site in own)
    return replace(functions, parts=tuple(parts))


def _run(
    jaxpr: Any, sites: Sequence[Site], rule: Rule, first: int, wanted: int, *inputs: Any
) -> list[Any]:
    own, variables, tuning = inputs
    given = _shares(sites, (variables, getattr(tuning, "entries", None)), first)
    return _substituted(jaxpr, own, sites, rule, given)[wanted]
