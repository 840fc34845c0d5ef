"""A result in a few lines, as text or as HTML."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from objpen_jax._src.report.findings import Findings

# So that a table fits on a screen, with its heading and its message.
_MOST_LINES, _WIDTH, _MOST_NOTE_LINES = 16, 100, 8

Cells = Sequence[str]


class Table(NamedTuple):
    heading: str
    note: str
    header: Cells
    rows: Sequence[Cells]
    footer: str = ""

    def text(self) -> str:
        lines = [self.heading, *textwrap.wrap(self.note, _WIDTH, max_lines=_MOST_NOTE_LINES)]
        if self.rows:
            rows = [self.header, *self.rows]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines.append("")
            lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, self.footer]).rstrip()

    def html(self) -> str:
        def tagged(tag: str, *texts: str) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts if text)

        rows = [tagged("th", *self.header), *(tagged("td", *row) for row in self.rows)]
        table = "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
        top = tagged("strong", self.heading) + tagged("p", self.note)
        return f"<div>{top}{table if self.rows else ''}{tagged('p', self.footer)}</div>"


def of_one(found: Findings, value: float, steps: int, note: str) -> Table:
    places = found.notable()
    rows = [
        (line.name, line.state, f"{line.value: .6g}", f"{line.multiplier: .6g}")
        for line in found.lines(places[:_MOST_LINES])
    ]
    more = places.size - _MOST_LINES
    return Table(
        f"{found.status.name} after {steps} steps, with f = {value:.8g}",
        note,
        ("constraint", "state", " value", " multiplier"),
        rows,
        f"{more:,} more are violated or active." if more > 0 else "",
    )


def of_batch(
    groups: dict[str, np.ndarray], values: np.ndarray, steps: np.ndarray, note: str
) -> Table:
    """`groups` has the members of each status."""
    rows = [
        (
            name,
            f"{members.size:,}",
            f"{np.fmin.reduce(values[members]):.6g} to {np.fmax.reduce(values[members]):.6g}",
            f"{steps[members].min()} to {steps[members].max()}",
        )
        for name, members in groups.items()
    ]
    return Table(
        f"A batch of {values.size:,} solves", note, ("status", "solves", "f", "steps"), rows
    )
