"""The stored form of checkpoints and other model values: a version byte, then zstd of MessagePack.

Stored data must open in every later release, so a new field needs a default and an old one
keeps its name and meaning. A type whose shape has changed has a static method `upgrade`, which
takes the plain form and the version that wrote it, and returns today's plain form.
"""

from typing import Any, TypeVar

import msgspec
import numpy as np
import zstandard

VERSION = 4
T = TypeVar("T")


def encode(value: object) -> bytes:
    packed = msgspec.msgpack.encode(value, enc_hook=_pack)
    return bytes([VERSION]) + zstandard.compress(packed, 1)


def decode(data: bytes, kind: type[T]) -> T:
    if data[0] > VERSION:
        raise ValueError(f"stored format {data[0]} is from a newer release of Driftcharge")
    packed = zstandard.decompress(data[1:])
    if data[0] < VERSION and (upgrade := getattr(kind, "upgrade", None)):
        packed = msgspec.msgpack.encode(upgrade(msgspec.msgpack.decode(packed), data[0]))
    return msgspec.msgpack.decode(packed, type=kind, dec_hook=_unpack)


def plain(value: object) -> Any:
    """Return the value as plain dicts and lists, the form that `upgrade` works on."""
    return msgspec.msgpack.decode(msgspec.msgpack.encode(value, enc_hook=_pack))


def _pack(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(type(value))


def _unpack(_kind: type, value: Any) -> Any:
    dtype, shape, data = value
    return np.frombuffer(data, dtype).reshape(shape)
