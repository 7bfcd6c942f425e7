"""msgpack with NumPy arrays of plain numbers, for checkpoints and saved pieces of work."""

import io
from typing import Any

import msgpack
import numpy as np

_ARRAY = 1


def _pack_array(value: Any) -> Any:
    buffer = io.BytesIO()
    np.save(buffer, value, allow_pickle=False)
    return msgpack.ExtType(_ARRAY, buffer.getvalue())


def pack(value: Any) -> bytes:
    return bytes(msgpack.packb(value, default=_pack_array))


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=lambda _, body: np.load(io.BytesIO(body)))
