"""Tensors of the Open Inference Protocol, in JSON or in its binary data extension."""

import math
import struct
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from app.errors import InvalidError, quoted

Datatype = Literal[
    "BOOL", "UINT8", "UINT16", "UINT32", "UINT64", "INT8", "INT16", "INT32", "INT64",
    "FP16", "FP32", "FP64", "BYTES",
]  # fmt: skip


class InputTensor(BaseModel):
    name: str
    shape: list[Annotated[int, Field(ge=0, lt=2**31)]] = Field(max_length=8, fail_fast=True)
    datatype: Datatype
    parameters: dict[str, Any] | None = None
    data: list[Any] | None = None

    @property
    def binary_size(self) -> int | None:
        size = (self.parameters or {}).get("binary_data_size")
        if size is not None and (type(size) is not int or size < 0):
            raise self.fault("has a binary_data_size that is not a count of bytes")
        return size

    def fault(self, what: str) -> InvalidError:
        return InvalidError("invalid_tensor", f"The tensor {quoted(self.name)} {what}.")


def decode(tensors: list[InputTensor], binary: memoryview) -> list[NDArray[Any]]:
    """Each tensor's values, flat. Binary ones follow the JSON in their order, with no gaps."""
    arrays = []
    for tensor in tensors:
        if (size := tensor.binary_size) is None:
            flat = _from_json(tensor)
        elif tensor.data:
            raise tensor.fault("has both 'data' and a binary_data_size. Send one of them")
        elif size > len(binary):
            raise tensor.fault(f"needs {size} bytes, and only {len(binary)} follow the JSON")
        else:
            flat, binary = _from_bytes(tensor, binary[:size]), binary[size:]
        if len(flat) != math.prod(tensor.shape):
            raise tensor.fault(
                f"has {len(flat)} values, which do not fill the shape {tensor.shape}"
            )
        arrays.append(flat)
    if len(binary):
        raise InvalidError(
            "invalid_tensor", f"{len(binary)} bytes belong to no tensor. Check the sizes."
        )
    return arrays


def _from_json(tensor: InputTensor) -> NDArray[Any]:
    if tensor.data is None:
        raise tensor.fault("has neither 'data' nor a binary_data_size")
    values, nesting = tensor.data, [len(tensor.data)]
    while any(isinstance(value, list) for value in values):
        lengths = {len(value) if isinstance(value, list) else -1 for value in values}
        if len(lengths) > 1:
            raise tensor.fault("has rows of different lengths")
        values, nesting = [inner for value in values for inner in value], [*nesting, *lengths]
    # Flattening would hide a transposed matrix.
    if len(nesting) > 1 and [n for n in nesting if n != 1] != [n for n in tensor.shape if n != 1]:
        raise tensor.fault(f"has the shape {tensor.shape}, but its 'data' is nested as {nesting}")
    return np.fromiter(values, object, len(values))


def _from_bytes(tensor: InputTensor, data: memoryview) -> NDArray[Any]:
    if tensor.datatype == "BYTES":
        return _strings(tensor, data)
    dtype = np.dtype(tensor.datatype.lower().replace("fp", "float")).newbyteorder("<")
    if len(data) % dtype.itemsize:
        raise tensor.fault(f"has {len(data)} bytes, which is no whole number of {tensor.datatype}")
    return np.frombuffer(data, dtype)


def _strings(tensor: InputTensor, data: memoryview) -> NDArray[Any]:
    """Each is its length in four bytes, then its text."""
    strings: list[str] = []
    at = 0
    try:
        while at < len(data) and len(strings) <= math.prod(tensor.shape):
            (length,) = struct.unpack_from("<I", data, at)
            (text,) = struct.unpack_from(f"{length}s", data, at + 4)
            strings.append(text.decode())
            at += 4 + length
    except (struct.error, UnicodeDecodeError):
        raise tensor.fault("holds a string that is cut off, or is not UTF-8") from None
    return np.array(strings, dtype=object)
