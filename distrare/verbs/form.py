"""The first- and second-order reliability methods."""

from typing import Unpack, cast

from distrare.errors import InputError
from distrare.methods.form import Form
from distrare.model.model import Model
from distrare.model.target import Target
from distrare.results.form import FormResult
from distrare.verbs.events import Event, Levels
from distrare.verbs.options import Keywords, checked, with_keywords
from distrare.verbs.solve import solve


@with_keywords
def form(
    model: Model,
    *,
    above: Levels | None = None,
    below: Levels | None = None,
    **keywords: Unpack[Keywords],
) -> FormResult:
    """The design point of an event, and its probability by FORM and SORM.

    These are approximations with no error bar, to compare with `estimate` or with other tools.

    Parameters
    ----------
    model : Model
        Its inputs must be continuous, and its score smooth. Any `gradient` of its own is used.
    above, below : float or dict
        As for `estimate`. Of several outputs, the one with the nearest design point counts.
    **keywords
        As for `estimate`, without `rel_error`. `rng` places the further starts.

    Returns
    -------
    FormResult

    References
    ----------
    The method is that of Hasofer and Lind, and the second order is Breitung's formula.

    Examples
    --------
    >>> from scipy import stats
    >>> model = Model({"r": stats.norm(10, 0.6), "s": stats.norm(5, 0.8)}, lambda r, s: r - s)
    >>> result = form(model, below=0, rng=1)
    >>> print(f"{result.reliability_index:.3f}", result.alphas.round(3))
    5.000 [-0.6  0.8]
    """
    event, options = Event.of(above, below), checked("form", keywords, rel_error=None)
    target = Target(model, event.upper, limits=event.limits)
    inputs = target.inputs
    if options.goal.rel_error:
        raise InputError("FORM has no error bar, so it takes no rel_error. For that, use estimate.")
    if inputs.discrete.any():
        name = inputs.names[inputs.discrete.argmax()]
        raise InputError(f"FORM needs continuous inputs, but {name} is discrete. Use estimate.")
    if model.noisy or not inputs.continuous.any():
        cause = "the score is noisy" if model.noisy else "no input is random"
        raise InputError(f"FORM has no surface to search, since {cause}. Use estimate.")
    return cast(FormResult, solve(target, Form(target, event.level), options))
