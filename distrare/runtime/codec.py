"""A method's state as JSON and raw arrays, and back, without pickles.

Every container is a JSON list that starts with its kind. A mutable value that appears twice is
written once and then referred to, so that the copy shares what the original shared. A dataclass
is written as its tag and its fields, and a field that it has gained since takes its default.
"""

import dataclasses
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.runtime import format_1, format_2
from distrare.runtime.tags import class_of, tag_of

_NUMERIC = "biufc"


def encode(value: Any) -> pa.Table:
    """One column of bytes: the tree as JSON, then the contents of each array."""
    encoder = _Encoder()
    tree = json.dumps(encoder.tree(value)).encode()
    return pa.table({"data": pa.array([tree, *encoder.buffers], pa.large_binary())})


def decode(table: pa.Table) -> tuple[Any, bool]:
    """Undo `encode`, and say whether the value is whole.

    It is not where None stands for a record that this release has no class for. Raises ValueError
    for anything that no release can have written.
    """
    try:
        tree, *buffers = table["data"].to_pylist()
        decoder = _Decoder(buffers)
        return decoder.value(json.loads(tree)), decoder.whole
    except (LookupError, TypeError) as error:
        raise ValueError(repr(error)) from None


class _Encoder:
    def __init__(self) -> None:
        self.buffers: list[bytes] = []
        self.seen: dict[int, int] = {}

    def tree(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind is tuple:
            return ["tuple", *map(self.tree, value)]
        if isinstance(value, np.generic):
            return ["scalar", *self._array(np.asarray(value))]
        if id(value) in self.seen:
            return ["same", self.seen[id(value)]]
        tree = self._mutable(value)
        self.seen[id(value)] = len(self.seen)
        return tree

    def _mutable(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind is list:
            return ["list", *map(self.tree, value)]
        if kind is dict:
            return ["dict", *([self.tree(key), self.tree(item)] for key, item in value.items())]
        if kind is np.ndarray:
            return ["array", *self._array(value)]
        if tag := tag_of(kind):
            names = (f.name for f in dataclasses.fields(value) if f.metadata.get("stored", True))
            return ["object", tag, {name: self.tree(getattr(value, name)) for name in names}]
        raise TypeError(f"A state cannot hold a value of type {kind.__qualname__}.")

    def _array(self, array: np.ndarray[Any, Any]) -> list[Any]:
        if array.dtype.kind not in _NUMERIC:
            raise TypeError(f"A state cannot hold an array of {array.dtype}.")
        # Sums and products round by memory order, so it is kept.
        order: Any = "F" if np.isfortran(array) else "C"
        self.buffers.append(array.tobytes(order))
        return [len(self.buffers) - 1, array.dtype.str, array.shape, order]


class _Decoder:
    def __init__(self, buffers: list[bytes]) -> None:
        self.buffers = buffers
        self.seen: list[Any] = []
        self.whole = True

    def value(self, tree: Any) -> Any:
        value: Any
        match tree:
            case None | bool() | int() | float() | str():
                return tree
            case ["tuple", *items]:
                return tuple(map(self.value, items))
            case ["scalar", *layout]:
                return self._array(*layout)[()]
            case ["same", index]:
                return self.seen[index]
            case ["list", *items]:
                value = list(map(self.value, items))
            case ["dict", *pairs]:
                value = {self.value(key): self.value(item) for key, item in pairs}
            case ["array", *layout]:
                value = self._array(*layout)
            case ["object", str(tag), dict(fields)]:
                value = self._record(lambda values: class_of(tag)(**values), fields)
            case ["record", str(tag), dict(fields)]:
                value = self._record(partial(format_2.upgraded, tag), fields)
            case ["dataclass", str(module), str(name), dict(fields)]:
                value = self._record(partial(format_1.upgraded, module, name), fields)
            case _:
                raise ValueError(f"unknown entry {tree!r:.60}")
        self.seen.append(value)
        return value

    def _array(self, index: int, dtype: str, shape: list[int], order: Any) -> np.ndarray[Any, Any]:
        if np.dtype(dtype).kind not in _NUMERIC:
            raise ValueError(f"an array of {dtype}")
        return np.frombuffer(self.buffers[index], dtype).reshape(shape, order=order).copy(order)

    def _record(self, build: Callable[[Any], Any], trees: dict[str, Any]) -> Any:
        values = {name: self.value(tree) for name, tree in trees.items()}
        try:
            return build(values)
        except (AttributeError, LookupError, TypeError):
            self.whole = False
            return None
