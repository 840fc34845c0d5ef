"""Programs kept beside JAX's persistent cache, so that a second process need not trace them.

That cache knows a program by its lowered form, which takes seconds to make. Here it is known by
what shapes it, and that must be all of it, for a stale program would give a wrong answer.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive, primitives

_PACKAGES = ("jax", "jaxlib", "numpy", "optax", "pymetis", "scipy")
_PLAIN = (type(None), bool, int, float, str, bytes, enum.Enum, np.dtype, np.generic)
_CHECK_BYTES = 64


class _UnknownError(Exception):
    """Something that shapes a program cannot be written down."""


def folder() -> Path | None:
    """None unless the user has turned on JAX's cache, with a folder of this machine."""
    values = jax.config.values
    root = values["jax_compilation_cache_dir"]
    is_on = root and values["jax_enable_compilation_cache"] and "://" not in str(root)
    return Path(root) / "objpen_jax" if is_on else None


def key_of(*things: Any) -> str | None:
    """The same in every process for equal things in equal surroundings, or else None."""
    device = jax.devices()[0]
    flags = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    words = [repr(flags), os.environ.get("XLA_FLAGS", ""), device.platform, device.device_kind]
    try:
        words += [str(jax.device_count()), _software(), *_spelled(things)]
    except _UnknownError:
        return None
    return hashlib.blake2b(repr(words).encode(), digest_size=24).hexdigest()


@functools.cache
def _software() -> str:
    digest = hashlib.blake2b(repr(list(map(metadata.version, _PACKAGES))).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _own_primitives() -> set[Primitive]:
    """Of JAX. Another library's may change its meaning and keep its name."""
    modules = primitives, jax.lax, jax.lax.linalg
    public = {
        each for module in modules for each in vars(module).values() if isinstance(each, Primitive)
    }
    return public | {each.primitive for each in jax.make_jaxpr(_unlisted)(np.ones(2)).eqns}


def _unlisted(x: Any) -> Any:
    return jax.lax.split(x, [1, 1]), jax.numpy.stack([x, x]), jax.numpy.tile(x, 2), list(x)


def _spelled(thing: Any) -> Iterator[str]:
    if isinstance(thing, tuple | list):
        yield f"{type(thing).__name__} of {len(thing)}"
        for item in thing:
            yield from _spelled(item)
    elif isinstance(thing, Primitive):
        if thing not in _own_primitives():
            raise _UnknownError
        yield thing.name
    elif isinstance(thing, _PLAIN):
        yield repr(thing)
    else:
        package = (thing if isinstance(thing, type) else type(thing)).__module__.partition(".")[0]
        if package == "objpen_jax" and dataclasses.is_dataclass(thing):
            fields = [each.name for each in dataclasses.fields(thing) if each.compare]
            yield from _spelled([type(thing).__name__, *(getattr(thing, name) for name in fields)])
        elif package in ("objpen_jax", "jax", "jaxlib", "numpy") and " at 0x" not in repr(thing):
            yield repr(thing)
        else:
            raise _UnknownError


def read(key: str | None) -> bytes | None:
    """None for a file that is missing or damaged."""
    if key is None or (root := folder()) is None:
        return None
    try:
        stored = (root / key).read_bytes()
    except OSError:
        return None
    check, contents = stored[:_CHECK_BYTES], stored[_CHECK_BYTES:]
    return contents if check == _check(key, contents) else None


def write(key: str | None, contents: bytes) -> None:
    """Whole or not at all, since other processes may be reading. The folder may be read-only."""
    if key is None or (root := folder()) is None:
        return
    with contextlib.suppress(OSError):
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=root) as own:
            (Path(own) / key).write_bytes(_check(key, contents) + contents)
            (Path(own) / key).replace(root / key)


def _check(key: str, contents: bytes) -> bytes:
    return hashlib.blake2b(key.encode() + contents, digest_size=_CHECK_BYTES).digest()


def call(about: Any, function: Callable[[Any], Any], inputs: Any) -> Any:
    """`function(inputs)`, from the program stored for what it is `about`, if one can be."""
    leaves, tree = jax.tree.flatten(inputs)
    kinds = list(map(jax.typeof, leaves))
    key = key_of(about, tree, kinds)
    if (contents := read(key)) is None and key is not None:
        flat = jax.jit(lambda *leaves: function(jax.tree.unflatten(tree, leaves)))
        types = (
            jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in kinds
        )
        # JAX refuses to export a callback, or a library's call that it cannot promise to keep.
        with contextlib.suppress(NotImplementedError, ValueError):
            contents = bytes(jax.export.export(flat)(*types).serialize())
            write(key, contents)
    if contents is None:
        return function(inputs)
    return jax.export.deserialize(bytearray(contents)).call(*leaves)
