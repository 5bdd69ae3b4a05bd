"""How the inputs of one system differ between two values of its parameters."""

import functools
import math

import numpy as np

from distrare.arrays import Array, Floats
from distrare.errors import InputError
from distrare.inputs.columns import Inputs
from distrare.inputs.laws import Law, Marginal

_END_ATOMS = 4


def compare(base: Inputs, other: Inputs) -> tuple[Array, Array]:
    """Masks of the columns that differ, and of those that a likelihood ratio cannot follow.

    It cannot follow a support that moves (Spall 2003, example 15.2), or a constant. Dependent
    inputs are left to the estimators that move samples, too.
    """
    if base.names != other.names:
        raise InputError(
            f"The system's inputs change with its parameters, from {base.dimension} to "
            f"{other.dimension} columns. They must keep their number and their names."
        )
    pairs = list(zip(base.marginals, other.marginals, strict=True))
    changed = np.array([a != b for a, b in pairs])
    irregular = np.array([a != b and _outgrows(a, b) for a, b in pairs])
    dependent = np.array([a is None for a, _ in pairs]) | (coupled := base.coupled or other.coupled)
    if dependent.any():
        z = np.sin(np.arange(1.0, 1 + 8 * base.dimension)).reshape(8, -1)
        changed |= dependent & (base.from_normal(z) != other.from_normal(z)).any(axis=0)
        irregular |= dependent & changed.any() if coupled else dependent & changed
    return changed, irregular


class Ratios:
    """Likelihood ratios of fixed rows of inputs. A law that comes up again is not redone."""

    def __init__(self, base: Inputs, x: Array) -> None:
        self.base, self.x = base, x
        self.known: dict[tuple[int, Marginal | None], Floats] = {}

    def log(self, other: Inputs, held: Array | None = None) -> Floats:
        """The logarithm of the other density over the base one, on the `held` columns or all."""
        changed, irregular = compare(self.base, other)
        if held is not None:
            changed, irregular = changed & held, irregular & held
        if irregular.any():
            raise InputError(
                f"The parameters move the support of input {other.names[irregular.argmax()]}, so "
                "the sample cannot be reweighted there. Use method='differences'."
            )
        total = np.zeros(len(self.x))
        for j in np.flatnonzero(changed).tolist():
            with np.errstate(invalid="ignore"):
                total += self._density(j, other) - self._density(j, self.base)
        return np.where(np.isnan(total), 0.0, total)  # a sample rounded onto a pole of both

    def _density(self, j: int, inputs: Inputs) -> Floats:
        marginal = inputs.marginals[j]
        if (j, marginal) not in self.known:
            assert marginal is not None
            assert marginal.law is not None
            standard = (self.x[:, j] - marginal.loc) / marginal.scale
            if marginal.law.discrete and not hasattr(marginal.law.source, "xk"):
                standard = np.rint(standard)
            self.known[j, marginal] = marginal.law.log_density(standard) - math.log(marginal.scale)
        return self.known[j, marginal]


def atoms(law: Law) -> Floats:
    """A discrete law's listed values, or else those at the finite ends of its support."""
    if hasattr(law.source, "xk"):
        return np.asarray(law.source.xk, float)
    (low, high), steps = law.support, np.arange(_END_ATOMS)
    values = np.unique([low + steps, high - steps])
    return np.asarray(values[np.isfinite(values) & (low <= values) & (values <= high)])


def _outgrows(base: Marginal | None, other: Marginal | None) -> bool:
    """SciPy's support may hold values that cannot occur, such as 1 for ``bernoulli(0)``."""
    if _support(base) != _support(other):
        return True
    if not (base and base.law and base.law.discrete and other and other.law):
        return False
    return bool(_impossible(base.law) - _impossible(other.law))


@functools.lru_cache(maxsize=4096)
def _impossible(law: Law) -> frozenset[float]:
    values = atoms(law)
    logs = law.log_density(values)
    if not (hasattr(law.source, "xk") or (logs > -1e-12).any()):
        return frozenset()  # an end of a wide support may only have underflowed
    return frozenset(values[logs == -np.inf].tolist())


def _support(marginal: Marginal | None) -> tuple[object, ...]:
    if marginal is None or marginal.law is None:
        return (marginal,)
    ends = [marginal.loc + marginal.scale * end for end in marginal.law.support]
    atoms = [marginal.loc, *getattr(marginal.law.source, "xk", [])] if marginal.law.discrete else []
    return (*ends, *atoms)
