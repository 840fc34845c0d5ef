"""Text that a message needs. A result holds only arrays, so it has a code for the text."""

import json
import zlib
from collections.abc import Mapping
from typing import NamedTuple

from objpen_jax._src.solve.status import CULPRITS

# The code shares a number with the bits that say what was not finite.
_CODE_BITS = 2**31 - 2 ** len(CULPRITS)
_texts: dict[int, str] = {}


class Notes(NamedTuple):
    roughness: str = ""
    """Where the functions have kinks that were not lifted, or jumps."""
    renamed: Mapping[str, str] = {}
    """`names.of_functions`."""
    origin: str = ""
    """Where a NaN or an infinity first came from."""

    def code(self) -> int:
        renamed = json.dumps(self.renamed) if self.renamed else ""
        return register("\n".join([self.roughness, renamed, self.origin]).rstrip("\n"))

    @classmethod
    def of(cls, culprits: int) -> "Notes":
        roughness, renamed, origin, *_ = (text_of(culprits) + "\n\n").split("\n")
        return cls(roughness, json.loads(renamed or "{}"), origin)

    def put_in(self, culprits: int) -> int:
        """In place of the notes that are there."""
        return int(culprits) & ~_CODE_BITS | self.code()


def register(text: str) -> int:
    """Pickles store texts and their codes, so the checksum cannot change."""
    code = zlib.crc32(text.encode()) & _CODE_BITS
    _texts[code] = text
    return code


def text_of(culprits: int) -> str:
    return _texts.get(int(culprits) & _CODE_BITS, "")
