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
        key = int(stream)
        self.rng.bit_generator.state = {
            "bit_generator": "PCG64",
            "state": {"state": key * _SPREAD % 2**128, "inc": (key * _SPREAD << 1 | 1) % 2**128},
            "has_uint32": 0,
            "uinteger": 0,
        }

    def copy(self, state: Any) -> Any:
        if type(state) in _UNCHANGING:
            return state
        return copy.deepcopy(state, {id(each): each for each in self._shared})

    def pack(self, state: Any) -> Packed | None:
        """None for a state that is too large, or cannot be pickled."""
        places, file = {id(each): i for i, each in enumerate(self._shared)}, _Bounded()

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, value: Any) -> int | None:
                return places.get(id(value))

        with contextlib.suppress(Exception):
            Pickler(file).dump(state)
            return Packed(file.getvalue())
        return None

    def unpack(self, packed: Packed) -> Any:
        shared = self._shared

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return shared[place]

        return Unpickler(io.BytesIO(packed)).load()


class _Bounded(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > _MOST_BYTES:
            raise OverflowError
        return super().write(data)
