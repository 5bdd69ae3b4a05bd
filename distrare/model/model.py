"""Random inputs and a score."""

from collections.abc import Callable
from typing import Any, Literal

from distrare.errors import InputError, whole_number
from distrare.model.copula import GaussianCopula
from distrare.model.inputs import Inputs
from distrare.model.protocols import Family, Move

_CACHE_NUMBERS = 2**16


class Model:
    """Random inputs and a function of them.

    Parameters
    ----------
    inputs
        A SciPy distribution (array parameters give a vector), a frozen ``multivariate_normal``, a
        space such as `Bits`, or a constant; a list of those; or a dict of them by name.
    score : callable
        Maps an ``(n, d)`` array to `n` numbers. With dict inputs it takes one keyword array for
        each name.
    vectorized : bool
        If false, `score` takes one sample and returns one number.
    copula : GaussianCopula, optional
        Makes the inputs dependent.
    noisy : bool
        If true, `score` also takes the keyword ``rng``, a NumPy generator for its own draws.
    on_error : {"raise", "event", "safe"}
        What a NaN score or an exception counts as: the end of the run, a sample in the event, or
        a sample outside it.
    move : Move, optional
        A Markov move for splitting, in place of the black-box one.
    family : Family, optional
        A sampling family for the cross-entropy method.
    block_size : int, optional
        The most samples that one call of a vectorised score gets, and the number of samples or
        chains in one unit of work. Make it small for a score that is vectorised but slow.

    Examples
    --------
    >>> from scipy import stats
    >>> Model([stats.expon()] * 10, lambda x: x.sum(axis=1))
    <Model of 10 inputs>
    """

    def __init__(
        self,
        inputs: Any,
        score: Callable[..., Any],
        *,
        vectorized: bool = True,
        copula: GaussianCopula | None = None,
        noisy: bool = False,
        on_error: Literal["raise", "event", "safe"] = "raise",
        move: Move | None = None,
        family: Family | None = None,
        block_size: int | None = None,
    ) -> None:
        if not callable(score):
            raise InputError(f"score must be a function, not {score!r:.80}.")
        if on_error not in ("raise", "event", "safe"):
            raise InputError(f"on_error must be 'raise', 'event' or 'safe', not {on_error!r}.")
        if move is not None and not callable(move):
            raise InputError(f"move must be a function of (x, bound, rng), not {move!r:.80}.")
        self._inputs = Inputs(inputs, copula)
        if noisy and any(argument.name == "rng" for argument in self._inputs.arguments):
            raise InputError("A noisy score takes the keyword 'rng', so no input may be named so.")
        self.inputs = inputs
        self.score = score
        self.vectorized = bool(vectorized)
        self.copula = copula
        self.noisy = bool(noisy)
        self.on_error = on_error
        self.move = move
        self.family = family
        if block_size is None:
            block_size = min(max(_CACHE_NUMBERS // self.dimension, 256), 8192) if vectorized else 1
        self.block_size = whole_number("block_size", block_size)

    @property
    def dimension(self) -> int:
        """The number of scalar inputs."""
        return self._inputs.dimension

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.dimension} input{'s' * (self.dimension > 1)}>"
