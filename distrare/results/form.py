"""The result of `form`."""

import math
from dataclasses import dataclass, field
from typing import Any

from scipy import special

from distrare.arrays import Floats
from distrare.results.base import Result
from distrare.results.text import from_log, some

_SHOWN = 5  # inputs


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FormResult(Result):
    """The first- and second-order approximations of a probability. They have no error bar.

    Attributes
    ----------
    reliability_index : float
        The design point's distance in standard normal space; negative if the usual inputs are in
        the event. NaN if none was found.
    second_order : float
        The probability by Breitung's formula. NaN where the curvatures would take too many
        evaluations, or the surface bends in too far.
    design_point : ndarray, shape (d,), or None
        The inputs at the nearest point of the event's edge that was found.
    alphas : ndarray, shape (d,), or None
        Its direction cosines: positive for a load, and negative for a resistance. They are of the
        independent normals, and of a field's terms.
    level : float
        That of the event.
    tail : str
        ``"upper"`` or ``"lower"``.
    """

    _kind = "form"

    reliability_index: float
    second_order: float
    design_point: Floats | None
    alphas: Floats | None
    level: float
    tail: str
    _limits: list[str] | None = None  # of named outputs, in words
    _normals: list[str] = field(default_factory=list)  # the names that go with the alphas

    @property
    def probability(self) -> float:
        """That of the half-space beyond the design point."""
        return float(special.ndtr(-self.reliability_index))

    def _ranked(self) -> list[tuple[str, float]]:
        alphas = [] if self.alphas is None else self.alphas.tolist()
        return sorted(zip(self._normals, alphas, strict=False), key=lambda pair: -abs(pair[1]))

    def _answer(self) -> list[tuple[str, str]]:
        plain = f"score {'>=' if self.tail == 'upper' else '<='} {self.level:.10g}"
        event = ("event", " or ".join(self._limits or [plain]))
        if self.design_point is None:
            return [event, ("probability", "unknown")]
        second = "unknown" if math.isnan(self.second_order) else f"{self.second_order:.4g}"
        ranked, values = self._ranked(), dict(zip(self.names, self.design_point, strict=True))
        named = [name for name, _ in ranked if name in values] or self.names
        return [
            event,
            ("reliability index", f"{self.reliability_index:.4f}"),
            ("probability", from_log(float(special.log_ndtr(-self.reliability_index)))),
            ("second order", second),
            ("error", "unknown: FORM and SORM have no error bar, and estimate has"),
            ("design point", some([f"{n}={values[n]:.4g}" for n in named[:_SHOWN]], len(values))),
            ("alphas", some([f"{name} {own:+.3f}" for name, own in ranked[:_SHOWN]], len(ranked))),
        ]

    def _json(self) -> dict[str, Any]:
        names = ("reliability_index", "probability", "second_order", "design_point", "alphas")
        return {name: getattr(self, name) for name in (*names, "level", "tail")} | super()._json()
