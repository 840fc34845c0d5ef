"""Work that is listed at trace time, and run from tables."""

from typing import NamedTuple

import numpy as np


class Tasks(NamedTuple):
    """Rows of indices, by level. The tasks of one level can be done in any order, or at once."""

    table: np.ndarray
    levels: np.ndarray

    @classmethod
    def sorted(cls, levels: np.ndarray, *indices: np.ndarray) -> "Tasks":
        order = np.argsort(levels, kind="stable")
        return cls(np.stack(indices, axis=1)[order].astype(np.int32), levels[order])

    def in_chunks(self, width: int, blank: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Chunks that mix no levels, filled up with `blank`, and where each level's begin."""
        counts = np.bincount(self.levels, minlength=depth)
        firsts = np.r_[0, np.cumsum(-(-counts // width))]
        within = np.arange(self.levels.size) - np.r_[0, np.cumsum(counts)][self.levels]
        table = np.tile(np.asarray(blank, np.int32), (firsts[-1] * width, 1))
        table[firsts[self.levels] * width + within] = self.table
        return table.reshape(-1, width, len(blank)).transpose(0, 2, 1), firsts.astype(np.int32)

    @property
    def even_width(self) -> int:
        """Half of an average level, so that about a fifth of the work is padding."""
        return max(self.levels.size // (2 * (int(self.levels.max(initial=0)) + 1)), 1)
