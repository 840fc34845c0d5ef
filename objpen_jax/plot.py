"""Pictures of a solve. They need Matplotlib, which the `plot` extra installs."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from objpen_jax._src.api.structure import StructureReport
from objpen_jax._src.base.arrays import flatten, flatten_members
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout, read_bounds, read_start
from objpen_jax._src.penalty.method import PenaltyMethod
from objpen_jax._src.primal_dual.method import PrimalDual
from objpen_jax._src.run.optima import MultistartResult
from objpen_jax._src.run.result import Result, method_code
from objpen_jax._src.run.searching import GlobalResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["basins", "history", "path", "search", "structure"]

_PARAMETERS = {PrimalDual.code: "barrier μ", PenaltyMethod.code: "smoothing ε"}
_GRID = 300
_MOST_NAMED_OPTIMA = 10


def history(result: Result) -> "Figure":
    """The bracket, the violation and μ or ε by level, for a solve with `history=True`."""
    rows = _levels(result)
    figure = _pyplot().figure(figsize=(6.4, 6.4), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(2, 1, 1))
    level = np.arange(1, len(rows.M) + 1)
    for values, style, label in (
        (rows.b, "v:", "b"),
        (rows.f, "o-", "f"),
        (rows.M, "s-", "M"),
        (rows.a, "^:", "a"),
    ):
        if np.isfinite(values).any():
            shown = np.where(np.isfinite(values), values, np.nan)
            top.plot(level, shown, style, label=label, ms=4)
    # M can lie many orders of magnitude below f.
    size = max(np.nanmax(np.abs(rows.f), initial=0), np.finfo(float).tiny)
    if np.nanmax(np.abs(rows.M), initial=0) > 10 * size:
        top.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(size)))
    top.set_ylabel("objective")
    top.legend(ncols=4)
    positive = rows.violation[rows.violation > 0]
    middle.plot(level, rows.violation, "o-", ms=4, clip_on=False)
    least = 10 ** np.floor(np.log10(positive.min())) if positive.size else 1
    middle.set_yscale("symlog", linthresh=least, linscale=2)
    middle.yaxis.get_major_locator().set_params(numticks=5)
    middle.set(ylabel="violation", ylim=(0, 3 * positive.max(initial=least)))
    bottom.semilogy(level, rows.eps, "o-", ms=4)
    bottom.set(xlabel="level", ylabel=_PARAMETERS.get(int(method_code(result)), "μ or ε"))
    bottom.xaxis.get_major_locator().set_params(integer=True)
    return figure


def path(
    result: Result,
    f: Callable[..., Any],
    *,
    x0: Any = None,
    ineq: Any = None,
    eq: Any = None,
    bounds: Any = None,
    args: Any = (),
    limits: Any = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """A two-variable problem: contours of f, the feasible region, and x after each level.

    Args:
        result: A solve with `history=True`.
        f: The objective; it and `ineq`, `eq`, `bounds` and `args` are as in `op.minimize`.
        x0: The start, if the path is to begin there.
        limits: The ranges of the two axes. The default surrounds the path.
        ax: The axes to draw on. The default is a new figure.
    """
    layout = Layout.of(result.x)
    points = _plane(_levels(result).x)
    ends = [flatten(result.x, layout.dtype)]
    first = [] if x0 is None else [flatten(read_start(x0), layout.dtype)]
    points = np.vstack([*first, points, *ends])
    if limits is None:
        margin = 0.3 * (np.ptp(points, axis=0).max() or 1)
        limits = tuple(zip(points.min(axis=0) - margin, points.max(axis=0) + margin, strict=True))
    across, up = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in limits))
    grid = jnp.asarray(np.stack([across.ravel(), up.ravel()], axis=1), layout.dtype)

    functions, parameters, _ = read_functions(f, ineq, eq, layout, args)
    problem = functions.bind(parameters, jnp.asarray(read_bounds(bounds, layout)))
    inside = jax.vmap(problem.box.clip)(grid)
    outside = np.any(np.asarray(inside != grid), axis=1).reshape(across.shape)
    values = np.where(
        outside, np.nan, np.reshape(jax.vmap(problem.objective)(inside), across.shape)
    )
    rows = np.reshape(jax.vmap(problem.rows)(inside), (*across.shape, -1))
    equal = functions.equalities

    ax = ax or _pyplot().figure(layout="constrained").subplots()
    feasible = np.all(rows[..., ~equal] <= 0, axis=-1) & ~outside
    ax.contourf(across, up, feasible.astype(float), [0.5, 1.5], colors=["#d5ecd5"])
    ax.fill([], [], color="#d5ecd5", label="inequalities and bounds hold")
    levels = np.unique(np.nanquantile(values, np.linspace(0.01, 0.99, 14)))
    ax.contour(across, up, values, levels, colors="0.6", linewidths=0.6, linestyles="solid")
    for index in range(rows.shape[-1]):
        colour = "tab:purple" if equal[index] else "tab:green"
        ax.contour(
            across,
            up,
            np.where(outside, np.nan, rows[..., index]),
            [0],
            colors=colour,
            linewidths=1.2,
        )
    if equal.any():
        ax.plot([], [], color="tab:purple", label="equalities hold")
    ax.plot(*points.T, "o-", color="tab:blue", ms=4, label="x by level")
    ax.plot(
        *points[-1],
        "*",
        color="tab:red",
        ms=14,
        label="solution" if result.success else "best point",
    )
    ax.set(xlabel="$x_1$", ylabel="$x_2$", xlim=limits[0], ylim=limits[1])
    ax.legend(fontsize="small")
    return cast("Figure", ax.get_figure(root=True))


def basins(result: MultistartResult, *, ax: "Axes | None" = None) -> "Figure":
    """The starts of a two-variable `op.multistart`, coloured by the optimum that each reached."""
    if not isinstance(result, MultistartResult):
        raise TypeError(f"result must come from op.multistart, but is a {type(result).__name__}.")
    starts, labels, optima = _plane(result.starts), np.asarray(result.labels), result.optima
    ax = ax or _pyplot().figure(figsize=(7.5, 4.8), layout="constrained").subplots()
    for index, (point, value) in enumerate(zip(_plane(optima.x), optima.fun, strict=True)):
        named = index < _MOST_NAMED_OPTIMA
        colour = f"C{index}" if named else "0.8"
        label = f"f = {value:.5g} ({result.counts[index]} starts)" if named else None
        ax.scatter(
            x=starts[labels == index, 0],
            y=starts[labels == index, 1],
            s=14,
            color=colour,
            alpha=0.6,
            label=label,
        )
        ax.plot(*point, "*", color=colour, ms=16, mec="black", zorder=3)
    if np.any(labels < 0):
        ax.scatter(
            x=starts[labels < 0, 0],
            y=starts[labels < 0, 1],
            s=18,
            color="black",
            marker="x",
            label="failed",
        )
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return cast("Figure", ax.get_figure(root=True))


def search(result: GlobalResult, *, ax: "Axes | None" = None) -> "Figure":
    """The best value of an `op.minimize_global` after each level.

    If the curve still falls near its right end, more effort is likely to pay.
    """
    if not isinstance(result, GlobalResult):
        raise TypeError(
            f"result must come from op.minimize_global, but is a {type(result).__name__}."
        )
    rows = _levels(result)
    ax = ax or _pyplot().figure(layout="constrained").subplots()
    ax.plot(rows.steps, rows.f, "o-", ms=4, drawstyle="steps-post")
    ax.set(xlabel="generations", ylabel="best certified f")
    return cast("Figure", ax.get_figure(root=True))


def structure(report: StructureReport) -> "Figure":
    """The patterns that `op.structure` found, with each dense row in red."""
    if not isinstance(report, StructureReport):
        raise TypeError(f"report must come from op.structure, but is a {type(report).__name__}.")
    if report.jacobian is None or report.hessian is None:
        raise ValueError(f"report has no patterns to draw: {report.too_dense_at} makes them dense.")
    figure = _pyplot().figure(figsize=(9, 4.5), layout="constrained")
    panels = zip(
        figure.subplots(1, 2),
        ("Jacobian", "Hessian"),
        (report.jacobian.tocoo(), report.hessian.tocoo()),
        (report.jacobian_colours, report.hessian_colours),
        (report.dense_rows or {}, report.dense_hessian_rows or {}),
        strict=True,
    )
    for ax, name, entries, colours, culprits in panels:
        (height, width), dense = entries.shape, np.isin(entries.row, list(culprits))
        style = {"ms": np.clip(200 / max(height, width), 0.7, 8), "mew": 0, "rasterized": True}
        ax.plot(entries.col[~dense], entries.row[~dense], "s", color="tab:blue", **style)
        if dense.any():
            label = f"dense, from {', '.join(sorted(set(culprits.values())))}"
            ax.plot(
                entries.col[dense], entries.row[dense], "s", color="tab:red", label=label, **style
            )
            ax.legend(fontsize="small", markerscale=6 / style["ms"])
        ax.set(title=f"{name}: {entries.nnz:,} entries, {colours} colours", xlabel="variable")
        ax.set(xlim=(-1, width), ylim=(height * 1.01 + 0.5, -1))
    return figure


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("op.plot needs Matplotlib. Run: pip install matplotlib") from error
    return matplotlib.pyplot


def _levels(result: Result) -> Any:
    """The filled rows of a result's history, as NumPy arrays."""
    if result.history is None:
        raise ValueError("result has no history. Solve with history=True.")
    if np.ndim(result.levels):
        raise ValueError("result is a batch. Pick a member: jax.tree.map(lambda v: v[i], result).")
    return jax.tree.map(lambda column: np.asarray(column)[: int(result.levels)], result.history)


def _plane(batch: Any) -> np.ndarray:
    """Points with a leading axis as rows of two numbers."""
    points = np.asarray(flatten_members(batch))
    if points.shape[1] != 2:
        raise ValueError(f"This picture needs two variables, but result has {points.shape[1]}.")
    return points
