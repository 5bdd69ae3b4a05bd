"""The GI/G/1 queue."""

from typing import Any, Literal

from distrare.errors import InputError
from distrare.model.lindley import Lindley, mean_of
from distrare.model.process import Process


def single_queue(
    interarrival: Any,
    service: Any,
    *,
    score: Literal["wait", "sojourn"] = "wait",
    max_steps: int = 1_000_000,
) -> Process:
    """One server, first come first served (Rubinstein and Kroese, equation 7.78).

    A step is a customer, and a cycle is a busy period.

    Parameters
    ----------
    interarrival, service : distribution or float
        The time between two arrivals, and the time of one service.
    score : {"wait", "sojourn"}
        A customer's time before service, or in the system.
    max_steps : int
        The most customers in a busy period.
    """
    if score not in ("wait", "sojourn"):
        raise InputError(f"score must be 'wait' or 'sojourn', not {score!r}.")
    gap, work = mean_of("interarrival", interarrival), mean_of("service", service)
    if not work < gap:
        raise InputError(
            f"The queue is unstable: the mean service time, {work:g}, must be less than the mean "
            f"time between arrivals, {gap:g}."
        )
    inputs = {"service": service, "interarrival": interarrival}
    return Lindley(inputs, score == "sojourn", 0.0, max_steps)
