"""Random inputs and a score."""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import scipy

from distrare.checks import between, by_name, number, whole_number
from distrare.errors import InputError
from distrare.inputs.columns import Inputs
from distrare.model.outputs import Shape
from distrare.model.protocols import Family, Move
from distrare.model.solver import Offline, Solver

_CACHE_NUMBERS = 2**16
_MOST_RETRIES = 100
_LONGEST_LIMIT = 2e6  # seconds; the longest that the system's poll can wait


class Model:
    """Random inputs and a function of them.

    Parameters
    ----------
    inputs
        A SciPy distribution (array parameters give a vector), `Empirical` data, a space such as
        `Bits`, a `RandomField`, or a constant; a list of those; or a dict of them by name. In a
        dict, a function of earlier inputs that returns a distribution is a conditional input.
    score : callable, Program or Offline
        Maps an ``(n, d)`` array to `n` numbers. With dict inputs it takes one keyword array for
        each name. For `estimate` it may return a dict of outputs, each in its own units. Such an
        output may be an array for each sample, which passes its level if any entry does.
    vectorized : bool
        If false, `score` takes one sample and returns one number. A `Program` always does.
    copula : GaussianCopula, StudentCopula or an object with ``inverse_rosenblatt``, optional
        Makes the inputs dependent.
    noisy : bool
        If true, `score` also takes the keyword ``rng``, a NumPy generator for its own draws.
    on_error : {"raise", "event", "safe"}
        What a NaN score or an exception counts as: the end of the run, a sample in the event, or
        a sample outside it.
    retries : int
        Further tries of a call that raises, overruns or gives NaN, before `on_error` applies.
    approximate : callable or Model, optional
        A cheaper model of the same outputs, for a slow score: a function that is called as `score`
        is, or a model of the same inputs. It only steers, so a wrong one biases nothing.
    gradient : callable or True, optional
        A function that is called as `score` is, or True if that returns ``(value, gradient)``. The
        gradient is in the inputs' own units and shaped as they are, and for several outputs it is
        a dict of those. It only steers.
    move : Move, optional
        A Markov move for splitting, in place of the black-box one.
    family : Family, optional
        A sampling family for the cross-entropy method.
    block_size : int, optional
        The most samples that one call of a vectorised score gets, and the number of samples or
        chains in one unit of work. Make it small for a score that is vectorised but slow.
    time_limit : float, optional
        Seconds for one evaluation, with ``vectorized=False``. The score then runs in a process of
        its own, and an evaluation that overruns or crashes counts as `on_error` says.
    tolerance : float or dict, optional
        For a solver that jitters: the difference within which two runs of one call are the same,
        in the outputs' units. A dict has one for each output.
    resources : dict, optional
        What each Ray worker reserves: ``"cpus"`` (1 by default), ``"gpus"``, ``"memory"`` in
        bytes, or any custom resource of the cluster.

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
        copula: Any = None,
        noisy: bool = False,
        on_error: Literal["raise", "event", "safe"] = "raise",
        retries: int = 0,
        approximate: "Callable[..., Any] | Model | None" = None,
        gradient: Callable[..., Any] | bool | None = None,
        move: Move | None = None,
        family: Family | None = None,
        block_size: int | None = None,
        time_limit: float | None = None,
        tolerance: float | Mapping[str, float] | None = None,
        resources: Mapping[str, float] | None = None,
    ) -> None:
        if not callable(score):
            raise InputError(f"score must be a function, not {score!r:.80}.")
        if on_error not in ("raise", "event", "safe"):
            raise InputError(f"on_error must be 'raise', 'event' or 'safe', not {on_error!r}.")
        if move is not None and not callable(move):
            raise InputError(f"move must be a function of (x, bound, rng), not {move!r:.80}.")
        if not (gradient is None or callable(gradient) or isinstance(gradient, bool)):
            raise InputError(f"gradient must be a function or True, not {gradient!r:.80}.")
        self._inputs = Inputs(inputs, copula)
        if self._inputs.fields and (move or family):
            raise InputError("A model with a RandomField takes no move or family of its own.")
        if noisy and any(argument.name == "rng" for argument in self._inputs.arguments):
            raise InputError("A noisy score takes the keyword 'rng', so no input may be named so.")
        self._given = inputs
        self._stamp: dict[str, str] = {}  # a built-in model's digest of its data
        self._reading: str | None = None  # what was read from a file, in words
        if isinstance(score, Solver):
            score._check(self._inputs, bool(noisy), gradient is True)
            self._stamp, vectorized = score._identity(), False
        if isinstance(approximate, Offline) or isinstance(gradient, Offline):
            raise InputError("Only the score can be Offline.")
        self.score = score
        self.vectorized = bool(vectorized)
        self.noisy = bool(noisy)
        self.on_error = on_error
        self.retries = whole_number("retries", retries, 0, _MOST_RETRIES)
        self._gradient = gradient or None
        self._outputs: dict[str, Shape | None] = {}  # those that a score with several has returned
        self._sized = True  # whether blocks are cut to the size of those outputs
        self._host: Callable[..., Any] | None = None  # it makes the calls of a copy elsewhere
        self.move = move
        self.family = family
        if block_size is None:
            block_size = (
                min(max(_CACHE_NUMBERS // self._inputs.width, 256), 8192) if vectorized else 1
            )
        self.block_size = whole_number("block_size", block_size)
        if time_limit is not None:
            time_limit = between("time_limit", time_limit, 0, _LONGEST_LIMIT)
            if vectorized:
                raise InputError("time_limit is for one evaluation, so it needs vectorized=False.")
        self.time_limit = time_limit
        self.tolerance = _checked_tolerance(tolerance)
        self.resources = checked_resources({} if resources is None else resources)
        self._coarse: Model | None = None
        self._coarse = None if approximate is None else self._checked_coarse(approximate)

    @property
    def inputs(self) -> Any:
        """The inputs as they were given. For others, make another model."""
        return self._given

    @property
    def copula(self) -> Any:
        """The copula as it was given."""
        return self._inputs.copula

    @property
    def dimension(self) -> int:
        """The number of scalar inputs. A field counts by its terms."""
        return self._inputs.dimension

    @property
    def _cheap(self) -> bool:
        """Whether evaluations are plentiful. A small block size says that they are not."""
        return self.vectorized and self.block_size >= 64

    @property
    def _offline(self) -> bool:
        return isinstance(self.score, Offline)

    def _slack(self, output: str | None = None) -> float:
        """The tolerance of an output; without one, the largest."""
        if not isinstance(self.tolerance, dict):
            return self.tolerance or 0.0
        return self.tolerance.get(output, 0.0) if output else max(self.tolerance.values())

    def _checked_coarse(self, approximate: object) -> "Model":
        if isinstance(approximate, Model):
            if cause := _difference(self._inputs, approximate._inputs):
                raise InputError(f"approximate must be a model of the same inputs, but {cause}.")
            return approximate
        if not callable(approximate):
            raise InputError(f"approximate must be a function or a Model, not {approximate!r:.80}.")
        coarse = copy.copy(self)
        coarse.score, coarse._gradient, coarse._outputs = approximate, None, {}
        coarse.retries, coarse.time_limit = 0, None
        if isinstance(approximate, Solver):
            approximate._check(self._inputs, self.noisy, False)
            coarse.vectorized = False
        return coarse

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.dimension} input{'s' * (self.dimension > 1)}>"


def _difference(own: Inputs, other: Inputs) -> str | None:
    if own.width != other.width:
        mesh = ". For a coarser mesh, pick its points within the function" * bool(own.fields)
        return f"it has {other.width:,} and the model has {own.width:,}{mesh}"
    if own.dimension != other.dimension:
        return "its fields have other terms"
    for ours, theirs in zip(own.value_names, other.value_names, strict=True):
        if ours != theirs:
            return f"it has {theirs} in the place of {ours}"
    z = 2 * np.random.default_rng(0).standard_normal((4, own.dimension))
    x, y = (inputs.values(inputs.from_normal(z)) for inputs in (own, other))
    differ = np.flatnonzero(~np.isclose(x, y, rtol=1e-6, atol=0).all(axis=0))
    return f"{own.value_names[differ[0]]} has another law there" if len(differ) else None


def _checked_tolerance(tolerance: Any) -> float | dict[str, float] | None:
    def checked(label: str, given: Any) -> float:
        if not 0 <= (own := number(label, given)) < math.inf:
            raise InputError(f"{label} must be finite and at least 0, not {given!r}.")
        return own

    if isinstance(tolerance, Mapping):
        given = by_name("tolerance", tolerance).items()
        return {name: checked(f"The tolerance of {name!r}", own) for name, own in given}
    return None if tolerance is None else checked("tolerance", tolerance)


def checked_resources(resources: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(resources, Mapping) or not all(isinstance(name, str) for name in resources):
        raise InputError(f"resources must be a dict such as {{'cpus': 4}}, not {resources!r:.80}.")
    checked = {}
    for name, amount in resources.items():
        usual = name.lower().removeprefix("num_").removesuffix("s") + "s"
        if usual in ("cpus", "gpus") and name != usual:
            raise InputError(f"The resource {name!r} is called {usual!r} here.")
        checked[name] = between(f"resources[{name!r}]", amount, 1e-4, math.inf)
        if name != "memory" and amount > 1 and amount % 1:
            raise InputError(f"resources[{name!r}] must be whole if above 1, not {amount!r}.")
    return checked


def normals_model(dimension: int, score: Callable[..., Any]) -> Model:
    """A cheap score of standard normals."""
    model = copy.copy(standard_normals(dimension))
    model.score = score
    return model


@functools.lru_cache(maxsize=16)
def standard_normals(
    dimension: int, vectorized: bool = True, block_size: int | None = None, noisy: bool = False
) -> Model:
    """In the place of a model's inputs, for whatever scores them itself."""
    inputs = [scipy.stats.norm()] * dimension
    return Model(inputs, dict, vectorized=vectorized, block_size=block_size, noisy=noisy)
