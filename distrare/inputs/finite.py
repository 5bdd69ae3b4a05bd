"""Inputs that are uniform on a finite set: finite spaces, and constants beside them."""

from distrare.inputs.columns import Inputs
from distrare.inputs.spaces import FiniteSpace


def log_size(inputs: Inputs) -> float | None:
    """The logarithm of the number of points, or None if the inputs are of another kind."""
    spaces = [joint.source for joint in inputs.joints]
    if not spaces or not all(isinstance(space, FiniteSpace) for space in spaces):
        return None
    if any(marginal and marginal.law for marginal in inputs.marginals):
        return None
    return float(sum(space.log_size for space in spaces))
