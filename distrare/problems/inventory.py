"""The base-stock inventory."""

import math
from typing import Any

from distrare.checks import between
from distrare.errors import InputError
from distrare.model.lindley import Lindley, mean_of
from distrare.model.process import Process


def base_stock(
    demand: Any, capacity: Any, *, stock: float = 0.0, max_steps: int = 1_000_000
) -> Process:
    """Production that refills a stock as fast as it can (Rubinstein 1997, example 1.1).

    A step is a period. The score is the shortfall from the target, less `stock`.

    Parameters
    ----------
    demand, capacity : distribution or float
        The demand in a period, and the most that can be produced in one.
    stock : float
        The target. With it the score is positive when orders are waiting; without it the score is
        the shortfall, whose quantiles are the stocks needed.
    max_steps : int
        The most periods between two at which the stock is full.
    """
    wanted, made = mean_of("demand", demand), mean_of("capacity", capacity)
    if not wanted < made:
        raise InputError(
            f"The inventory is unstable: the mean demand, {wanted:g}, must be less than the "
            f"capacity, {made:g}."
        )
    offset = between("stock", stock, -math.inf, math.inf)
    return Lindley({"demand": demand, "capacity": capacity}, False, offset, max_steps)
