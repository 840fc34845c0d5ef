"""A progress bar on standard error."""

import sys

_WIDTH = 30


def draw(fraction: float, text: str) -> None:
    bar = f"\r[{'#' * round(_WIDTH * fraction):{_WIDTH}}] {text}"
    print(bar, end="\n" if fraction == 1 else "", file=sys.stderr, flush=True)
