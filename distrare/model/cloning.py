"""Copies of a simulator's state that share its generator, and finding out if they are true."""

import contextlib
import copy
import enum
import io
import pickle
from typing import Any

import cloudpickle
import numpy as np

_MOST_BYTES = 2**15  # of a state that may pass through the coordinator
_SPREAD = 0x2360ED051FC65DA44385DF649FCCF645  # odd, so that distinct streams start apart
_MASK = 2**128 - 1
_UNCHANGING = (int, float, bool, str, np.float64, np.int64)


class Cloning(enum.IntEnum):
    """How a state is had a second time. Each way gives the same bits."""

    REPLAY = 0
    COPY = 1  # within a block, after one replay
    PACK = 2  # it is also small enough to keep and to send


class Packed(bytes):
    """A state on its way to another block."""


class Cloner:
    """All the states that it copies use its one `rng`, which gets a stream for each leg."""

    def __init__(self) -> None:
        self.rng = np.random.Generator(np.random.PCG64(0))
        self._shared = [self.rng, self.rng.bit_generator]

    def seed(self, stream: float) -> None:
        start = int(stream) * _SPREAD & _MASK
        self.rng.bit_generator.state = {
            "bit_generator": "PCG64",
            "state": {"state": start, "inc": start >> 7 | 1},
            "has_uint32": 0,
            "uinteger": 0,
        }

    def copy(self, state: Any) -> Any:
        if type(state) in _UNCHANGING:
            return state
        return copy.deepcopy(state, {id(each): each for each in self._shared})

    def pack(self, state: Any) -> Packed | None:
        """None for a state that is too large, or cannot be pickled."""
        file = _Bounded()
        with contextlib.suppress(Exception):
            _Pickler(file, self._shared).dump(state)
            return Packed(file.getvalue())
        return None

    def unpack(self, packed: Packed) -> Any:
        return _Unpickler(packed, self._shared).load()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(file)
        self.places = {id(each): place for place, each in enumerate(shared)}

    def persistent_id(self, value: Any) -> int | None:
        return self.places.get(id(value))


class _Unpickler(pickle.Unpickler):
    def __init__(self, packed: Packed, shared: list[Any]) -> None:
        super().__init__(io.BytesIO(packed))
        self.shared = shared

    def persistent_load(self, place: int) -> Any:
        return self.shared[place]


class _Bounded(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > _MOST_BYTES:
            raise OverflowError
        return super().write(data)
