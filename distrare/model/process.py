"""A regenerative process: a state that random steps move, and that starts afresh now and then."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distrare.arrays import Array, Floats, Integers
from distrare.checks import whole_number
from distrare.errors import InputError, ScoreError
from distrare.inputs import bins
from distrare.inputs.columns import Inputs
from distrare.inputs.densities import Ratios, compare
from distrare.model.calling import FAILURES, pass_on_a_stop
from distrare.model.context import Context, Witness
from distrare.model.paths import MOST_STEPS, Overlong, Paths, Switch, endless, overdriven, overfull

_LONGEST_CHUNK = 256
_MOST_INPUTS = 1000


class Process:
    """A process that is driven by independent inputs, and regenerates.

    A cycle starts in `start` and ends with the first step that regenerates. The state after each
    of its steps is scored. Many cycles run side by side, so every function takes and returns
    arrays with a row for each.

    Parameters
    ----------
    inputs
        The random inputs of one step, as for `Model`.
    step : callable
        ``step(state, x)`` gives the next states from the present ones and an ``(n, d)`` array of
        inputs. With dict inputs it takes one keyword array for each name in place of `x`.
    start : float or array_like
        The state at the start of a cycle. States have the shape ``(n, *start.shape)``.
    score : callable, optional
        Maps states to `n` numbers. By default a scalar state is its own score.
    regenerates : callable, optional
        Which states end their cycle; by default those equal to `start`. The future of such a state
        must have the same law as that of `start`.
    duration : callable, optional
        The time spent in each state; by default 1. Its mean will do, except with a horizon.
    max_steps : int
        A longer cycle is taken never to end, and raises an error.

    Examples
    --------
    >>> from scipy import stats
    >>> Process(
    ...     {"service": stats.expon(scale=0.5), "gap": stats.expon()},
    ...     lambda wait, service, gap: np.maximum(wait + service - gap, 0),
    ... )
    <Process of 2 inputs a step>
    """

    _has_exponential_stays = False  # whose means are the durations
    _is_solved_at_once = False  # whether a tilt is best taken from equations
    _suits_a_tilt = False  # whether it is known that a tilt finds every way to a level

    def __init__(
        self,
        inputs: Any,
        step: Callable[..., Any],
        *,
        start: ArrayLike = 0.0,
        score: Callable[[Any], Any] | None = None,
        regenerates: Callable[[Any], Any] | None = None,
        duration: Callable[[Any], Any] | None = None,
        max_steps: int = 100_000,
    ) -> None:
        given = {"step": step, "score": score, "regenerates": regenerates, "duration": duration}
        self._functions: dict[str, Any] = {
            n: f for n, f in given.items() if f is not None or n == "step"
        }
        for name, function in self._functions.items():
            if not callable(function):
                raise InputError(f"{name} must be a function, not {function!r:.80}.")
        self._start = np.asarray(start)
        if self._start.dtype.kind not in "biuf" or np.isnan(self._start).any():
            raise InputError(f"start must be a number or an array of them, not {start!r:.80}.")
        if self._start.size != 1 and score is None:
            raise InputError(f"A state of shape {self._start.shape} needs a score function.")
        self._inputs = Inputs(inputs)
        if self._inputs.fields:
            raise InputError("A RandomField is an input of a Model, not of a process's step.")
        whole_number("The number of inputs of a step", self._inputs.dimension, 1, _MOST_INPUTS)
        self._max_steps = whole_number("max_steps", max_steps, 1, MOST_STEPS)

    def __repr__(self) -> str:
        width = self._inputs.dimension
        return f"<Process of {width} input{'s' * (width > 1)} a step>"

    def _identity(self) -> dict[str, Any]:
        return {"inputs of a step": self._inputs.dimension}

    def _witness(self, paths: Paths, sign: float) -> Witness | None:
        """The way to the highest oriented score."""
        peak = int((sign * paths.scores).argmax())
        first = paths.ends[np.searchsorted(paths.ends, peak, "right") - 1]
        return Witness(paths.draws[first : peak + 1].copy(), float(sign * paths.scores[peak]))

    def _replay(self, draws: Array) -> float:
        """The score after a cycle's first steps; infinite if it ends sooner."""
        _, scores, _, used, _ = self._advance(self._first(1), draws[None], Switch())
        return float(scores[0, -1]) if used[0] == len(draws) else np.inf

    def _simulate(self, count: int, switch: Switch, seed: int, context: Context) -> Paths:
        """Run cycles. Each has streams of its own, so one seed gives common random numbers."""
        try:
            paths = self._cycles(count, switch, seed, context)
        except Overlong:
            if switch.tilt is None:
                raise
            raise overdriven() from None
        context.usage.evaluations += count
        context.usage.steps += len(paths.scores)
        return paths

    def _plain(self, count: int, switch: Switch, seed: int, context: Context) -> Paths:
        """Cycles under the true law, with the `log_ratios` that the switch would give them."""
        paths = self._simulate(count, replace(switch, tilt=None), seed, context)
        return replace(paths, log_ratios=self._log_ratios(paths, switch))

    def _cycles(self, count: int, switch: Switch, seed: int, context: Context) -> Paths:
        streams = np.random.PCG64(seed).random_raw((2, count))
        ids, state = np.arange(count), self._first(count)
        chunks: list[tuple[Array, ...]] = []
        ids, state = self._phase(ids, state, streams[0], switch, chunks, context)
        if switch.finish:
            self._phase(ids, state, streams[1][ids], Switch(), chunks, context)
        cycles, *columns = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
        order = np.argsort(cycles, kind="stable")
        ends = np.append(0, np.cumsum(np.bincount(cycles)))
        return Paths(ends, *(np.take(column, order, axis=0) for column in columns))

    def _phase(
        self,
        ids: Integers,
        state: Array,
        streams: Array,
        switch: Switch,
        chunks: list[tuple[Array, ...]],
        context: Context,
    ) -> tuple[Integers, Array]:
        """Run cycles in growing chunks of steps. Returns those that the level stopped."""
        width, steps, taken, total = self._inputs.dimension, 1, 0, 0
        count, stopped = len(ids), [(ids[:0], state[:0])]
        while len(ids):
            context.poll()
            if taken >= self._max_steps:
                raise endless(taken)
            if total * width > 2 * MOST_STEPS:
                raise overfull(count, taken)
            z, cells = bins.draw(streams, steps, width, switch.tilt)
            x = self._inputs.from_normal(z.reshape(-1, width))
            state, scores, durations, used, ended = self._advance(state, x.reshape(z.shape), switch)
            rows = np.flatnonzero(np.arange(steps) < used[:, None])
            cells = np.take(cells.reshape(-1, width), rows, axis=0)
            ratios = self._cell_ratios(cells, switch.tilt)
            columns = (scores.ravel()[rows], ratios, np.take(x, rows, axis=0), cells)
            chunks.append((np.repeat(ids, used), *columns, durations.ravel()[rows]))
            passed = switch.sign * scores[np.arange(len(ids)), used - 1] >= switch.level
            passed &= switch.level < np.inf
            stopped.append((ids[passed & ~ended], state[passed & ~ended]))
            going = ~(passed | ended)
            ids, state, streams = ids[going], state[going], streams[going]
            taken, total = taken + steps, total + len(rows)
            steps = min(2 * steps, _LONGEST_CHUNK, max(self._max_steps - taken, 1))
        return np.concatenate([s[0] for s in stopped]), np.concatenate([s[1] for s in stopped])

    def _advance(self, state: Array, x: Array, switch: Switch) -> tuple[Array, ...]:
        """Step each cycle through its row of `x`, until it ends or passes the level.

        Returns the states, the scores, the durations, the steps used, and which cycles ended.
        """
        count, steps = x.shape[:2]
        scores, durations = np.zeros((count, steps)), np.ones((count, steps))
        used, ended = np.full(count, steps), np.zeros(count, bool)
        rows, now = np.arange(count), state
        for t in range(steps):
            now, score, over, durations[rows, t] = self._stepped(now, x[rows, t])
            scores[rows, t] = score
            done = over | (switch.sign * score >= switch.level) & (switch.level < np.inf)
            state = state.astype(np.result_type(state, now), copy=False)
            state[rows] = now
            if done.any():
                used[rows[done]], ended[rows[over]] = t + 1, True
                rows, now = rows[~done], now[~done]
                if not len(rows):
                    break
        return state, scores, durations, used, ended

    @property
    def _width(self) -> int:
        """The standard normals that a step takes."""
        return self._inputs.dimension

    @property
    def _has_uniform_input(self) -> bool:
        return any(law and law.name in ("uniform", "randint") for law in self._inputs.by_law())

    @property
    def _has_own_durations(self) -> bool:
        return "duration" in self._functions

    def _first(self, count: int) -> Array:
        return np.repeat(self._start[None], count, axis=0)

    def _first_score(self) -> float:
        """NaN where the start has no score of its own."""
        return float(self._scores_of(self._first(1))[0])

    def _first_stay(self) -> float:
        return float(self._durations_of(self._first(1))[0])

    def _step(self, state: Array, z: Floats) -> tuple[Array, ...]:
        """The next states, their scores, whether they regenerate, and their durations."""
        return self._stepped(state, self._inputs.from_normal(z))

    def _stepped(self, state: Array, x: Array) -> tuple[Array, ...]:
        named, functions, count = self._inputs.by_name(x), self._functions, (len(state),)
        state = self._call("step", state.shape, state, *([] if named else [x]), **named)
        if "regenerates" in functions:
            over = self._call("regenerates", count, state).astype(bool, copy=False)
        else:
            over = (state.reshape(len(state), -1) == self._start.ravel()).all(axis=1)
        return state, self._scores_of(state), np.ascontiguousarray(over), self._durations_of(state)

    def _scores_of(self, state: Array) -> Floats:
        own = "score" in self._functions
        return np.ascontiguousarray(
            self._call("score", (len(state),), state) if own else state, float
        ).ravel()

    def _durations_of(self, state: Array) -> Floats:
        if "duration" not in self._functions:
            return np.ones(len(state))
        durations = np.ascontiguousarray(self._call("duration", (len(state),), state), float)
        if (durations < 0).any():
            raise ScoreError(f"The process's duration gave {durations.min():g}, a negative time.")
        return durations

    def _visited(self, draws: Array) -> Array:
        """The states after a cycle's first steps."""
        states = [self._first(1)]
        for x in draws:
            states.append(self._stepped(states[-1], x[None].copy())[0])
        return np.concatenate(states[1:])

    def _call(self, name: str, shape: tuple[int, ...], state: Array, /, *x: Any, **y: Any) -> Array:
        rule = "It takes and returns arrays with a row for each cycle."
        try:
            value = np.asarray(self._functions[name](state.copy(), *x, **y))
        except FAILURES as error:
            pass_on_a_stop(error)
            raise ScoreError(f"The process's {name} raised {error!r}. {rule}") from error
        if value.shape not in (shape, (*shape, 1)) or value.dtype.kind not in "biuf":
            raise InputError(
                f"The process's {name} returned {value.dtype} of shape {value.shape}, not numbers "
                f"of shape {shape}. {rule}"
            )
        if value.dtype.kind == "f" and np.isnan(value).any():
            before = state[np.isnan(value).reshape(len(state), -1).any(axis=1).argmax()]
            raise ScoreError(f"The process's {name} gave NaN for the state {before}. Fix it there.")
        return value.reshape(shape) if value.flags.writeable else value.reshape(shape).copy()

    def _cell_ratios(self, cells: Array, tilt: Floats | None) -> Floats:
        """The log likelihood ratio of each tilted step."""
        if tilt is None:
            return np.zeros(len(cells))
        return np.asarray(-np.log(tilt).ravel()[cells] @ np.ones(cells.shape[1]))

    def _log_ratios(self, paths: Paths, switch: Switch) -> Floats:
        """The `log_ratios` that whole cycles would have, had they been run with this switch."""
        tilted = paths.earlier_peaks(switch.sign) < switch.level
        return np.where(tilted, self._cell_ratios(paths.cells, switch.tilt), 0.0)

    def _mean_length(self) -> float | None:
        """The mean duration of a cycle, where it need not be simulated."""
        return None

    def _solved_mean(self) -> float | None:
        """The steady-state mean from balance equations, if there are any, to check by."""
        return None

    def _solved_tails(self, thresholds: Floats, sign: float) -> Floats | None:
        """Steady-state tails from balance equations, if there are any, to check an estimate by."""
        return None

    def _solved_tilt(self, level: float, sign: float) -> tuple[Floats, float] | None:
        """A tilt toward a level and the logarithm of its overflow, where equations give them."""
        return None

    def _tilts_by_state(self) -> bool:
        """Whether a tilt knows nothing of states beyond the level that it was fitted to."""
        return False

    def _tilt_shape(self) -> tuple[int, ...]:
        return self._inputs.dimension, len(bins.NOMINAL)

    def _fitted(self, counts: Floats) -> Floats | None:
        """The cross-entropy tilt, from how often each cell came up on the way to a level."""
        return bins.fitted(self._inputs, counts)

    def _reweigher(self, paths: Paths) -> Callable[[Any], tuple[Floats, Floats]]:
        """Maps another process to each step's log likelihood ratio and duration under it."""
        ratios = Ratios(self._inputs, paths.draws)
        return lambda other: (ratios.log(other._inputs), paths.durations)

    def _differs_in_law_only(
        self, other: Any, switch: Switch, count: int, context: Context
    ) -> bool:
        """Whether the other process takes the same steps, with other probabilities."""
        changed, irregular = compare(self._inputs, other._inputs)
        if irregular.any() or not changed.any():
            return False
        twin = object.__new__(type(other))
        vars(twin).update(vars(other), _inputs=self._inputs)
        seed, switch = context.seed(), replace(switch, finish=True)
        own, theirs = (p._simulate(count, switch, seed, context) for p in (self, twin))
        return all(
            np.array_equal(getattr(own, name), getattr(theirs, name))
            for name in ("ends", "scores", "durations")
        )


@dataclass(frozen=True)
class Cycles:
    """A process as the methods see it: the score is negated where `sign` is -1."""

    process: Process
    sign: float = 1.0

    def identity(self) -> dict[str, object]:
        return self.process._identity() | {"tail": "upper" if self.sign > 0 else "lower"}

    def probe(self, context: Context) -> Floats:
        paths = self.process._simulate(8, Switch(), context.seed(), context)
        sums = [paths.scores, paths.durations, paths.draws.reshape(len(paths.scores), -1).sum(1)]
        return np.concatenate([np.add.reduceat(part, paths.ends[:-1]) for part in sums])

    def rescore(self, name: str | None, witness: Witness, context: Context) -> float:
        return self.sign * self.process._replay(witness.x)
