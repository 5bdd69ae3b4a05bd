"""A score's slopes in many inputs, and the few directions that they share.

Small steps in all inputs at once are linear, so regression gives the slope from far fewer calls
than there are inputs, if few of those matter or earlier slopes have shown which. The directions are
the slopes' leading singular vectors: an active subspace.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from distrare import tuning
from distrare.algorithms.regression import regress
from distrare.arrays import Array, Floats, Integers

_COMPARED, _EXACT = 32, 1e-4  # inputs, and squared steps; no other calls lie so exactly apart
_CHUNK = 512  # calls


@dataclass(frozen=True)
class Slope:
    """At the call number `call`, from `count` steps around it: a unit vector for each output.

    `error` is the share of it that is wrong, and `novelty` the share that no earlier one has.
    """

    call: int
    count: int
    vectors: Floats
    error: float = 0.0
    novelty: float = 0.0

    @classmethod
    def fit(cls, call: int, steps: Floats, rises: Floats, known: Floats) -> "Slope":
        """`rises` has a column for each output, and NaN where a call failed. Others are `known`."""
        count, dimension = steps.shape
        steps, rises = steps[good := np.isfinite(rises).all(axis=1)], rises[good]
        if len(steps) < tuning.FEWEST_STEPS or not (moved := np.ptp(rises, axis=0) > 0).any():
            return cls(call, count, np.zeros((rises.shape[1], dimension)))
        sizes, axes = np.linalg.svd(known, full_matrices=False)[1:]
        kept = np.flatnonzero(sizes > 1e-6)[: 2 * tuning.MOST_DIRECTIONS]
        sizes, axes, squares = sizes[kept], axes[kept], (known**2).sum(axis=0)
        # The prior's shapes: any input, those that mattered before, and the earlier directions.
        inputs = [np.ones(dimension), *[squares, np.sqrt(squares)] * bool(len(axes))]
        along = [sizes**2, np.ones(len(axes))]
        shapes = linalg.block_diag(inputs, *[along] * bool(len(axes)), 1.0)
        columns = np.hstack([steps, steps @ axes.T, np.ones((len(steps), 1))])
        rises = (rises - np.median(rises, axis=0))[:, moved]
        found = regress(columns, shapes, rises)
        vectors = np.zeros((len(moved), dimension))
        vectors[moved] = unit(found.weights[:dimension].T + found.weights[dimension:-1].T @ axes)
        error = (found.errors.std(axis=0) / rises.std(axis=0)).max()
        return cls(call, count, vectors, min(float(error), 1.0), novelty(vectors, axes))


def whole_slope(dimension: int) -> int:
    """Steps that give any slope, with enough to spare that a little noise does no harm."""
    return dimension + dimension // 20 + 2 * tuning.FEWEST_STEPS


def novelty(vectors: Floats, axes: Floats) -> float:
    return float(np.linalg.norm(vectors - vectors @ axes.T @ axes, axis=1).max())


def unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300))


def steps_around(z: Floats, count: int, moving: Array, rng: np.random.Generator) -> Floats:
    """Steps of one size, so that each input's own curvature adds the same to them all."""
    return np.asarray(z + tuning.SLOPE_STEP * moving * rng.choice([-1.0, 1.0], (count, len(z))))


def centres(z: Floats, moving: Array) -> Integers:
    """For each call, the one that it is a step from; or else itself.

    That shows in the calls alone, so those of an earlier run give their slopes too.
    """
    z, found = z[:, np.flatnonzero(moving)[:_COMPARED]] / tuning.SLOPE_STEP, np.arange(len(z))
    squares = (z**2).sum(axis=1)
    for start in range(0, len(z) * bool(z.size), _CHUNK):
        own = slice(start, start + _CHUNK)
        stepped = np.abs(squares[own, None] + squares - 2 * z[own] @ z.T - z.shape[1]) < _EXACT
        found[own] = np.where(stepped.any(axis=1), stepped.argmax(axis=1), found[own]).clip(
            0, found[own]
        )
    return np.where(found[found] == found, found, np.arange(len(z)))


def directions(vectors: Floats) -> Floats:
    """Orthonormal rows. Each of the `vectors` counts by its length."""
    sizes, axes = np.linalg.svd(vectors, full_matrices=False)[1:]
    kept = sizes > max(tuning.FAINT_DIRECTION * sizes.max(initial=0), 1e-9)
    return np.asarray(axes[kept][: tuning.MOST_DIRECTIONS])


def agree(z: Floats, values: Floats, gradients: Floats) -> bool:
    """Whether gradients foresee the small steps from one call to the next, if there are any.

    They have a row for each call, and within it one for each column of the `values`.
    """
    steps, rises = np.diff(z, axis=0), np.diff(values, axis=0)
    sizes = np.abs(steps) / tuning.SLOPE_STEP
    near = (np.abs(sizes - sizes.round().clip(0, 2)) < _EXACT).all(axis=1) & sizes.any(axis=1)
    foreseen = np.einsum("ikj,ij->ik", gradients[:-1][near] + gradients[1:][near], steps[near]) / 2
    rises = np.where(np.isfinite(foreseen + rises[near]), rises[near], np.nan)
    misses, sizes = (np.nansum(np.abs(own), axis=0) for own in (rises - foreseen, rises))
    return bool((misses <= tuning.WRONG_GRADIENT * sizes).all())
