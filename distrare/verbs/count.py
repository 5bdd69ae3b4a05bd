"""Counting."""

from typing import Unpack, cast

from distrare.errors import InputError
from distrare.inputs.finite import log_size
from distrare.methods.estimation.questions import HowMany
from distrare.model.model import Model
from distrare.model.target import Target
from distrare.results.count import CountResult
from distrare.verbs.events import Choice, tail_method
from distrare.verbs.options import Keywords, checked, side, with_keywords
from distrare.verbs.solve import solve


@with_keywords
def count(
    model: Model,
    *,
    above: float | None = None,
    below: float | None = None,
    method: Choice = "auto",
    **keywords: Unpack[Keywords],
) -> CountResult:
    """The number of points of a finite space whose score reaches a level.

    The estimate is the probability of the event times the size of the space (Botev and Kroese
    2008, section 2.2).

    Parameters
    ----------
    model : Model
        Its inputs must be finite spaces, such as `Bits` or `Permutations`.
    above, below : float
        The event is ``score >= above`` or ``score <= below``. Give one of them, unless the model
        knows its event, as a CNF formula does.
    method, **keywords
        As for `estimate`.

    Returns
    -------
    CountResult

    References
    ----------
    Botev and Kroese (2008), An efficient algorithm for rare-event probability estimation,
    combinatorial optimization, and counting.

    Examples
    --------
    >>> from distrare import Bits
    >>> round(count(Model(Bits(30), lambda x: x.sum(axis=1)), above=29, rng=1).count, -1)
    30.0
    """
    event = getattr(model, "event", None)
    if event and above is None and below is None:
        upper, level = event.above, event.level
    else:
        upper, level = side(above, below)
    target = Target(model, upper)
    size = log_size(target.inputs)
    if size is None:
        raise InputError(
            "count needs inputs that are finite spaces: Bits, Choices, Subsets, Partitions or "
            "Permutations. For distributions or a Box, use estimate."
        )
    if model.noisy:
        raise InputError("A noisy score defines no set of points to count. Use estimate.")
    options = checked("count", keywords)
    chosen = tail_method(target, HowMany(target.sign * level, size), method, options.goal)
    return cast(CountResult, solve(target, chosen, options))
