"""What every result has."""

import enum
import html
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import pyarrow as pa

from distrare.results.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Status(enum.StrEnum):
    """How a run ended. Members compare equal to their text."""

    CONVERGED = "converged"
    OUT_OF_BUDGET = "out of budget"
    LEVEL_NOT_REACHED = "level not reached"
    INFEASIBLE = "infeasible"
    UNRELIABLE = "unreliable"
    WAITING = "waiting"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """The outcome of any verb.

    Attributes
    ----------
    status : Status
        How the run ended.
    method : str
        The method that gave the answer.
    evaluations, failed_evaluations : int
        Samples scored, and how many of them raised or gave NaN.
    calls : pyarrow.Table or None
        For a slow score, a row for each evaluation: its inputs and outputs, the ``error`` if it
        failed, and the ``seconds`` that it took.
    pending : pyarrow.Table or None
        While a run waits for an `Offline` score: the ``id`` and the inputs of each call to make.
    history : pyarrow.Table
        A row for each iteration.
    warnings : list of str
        What is in doubt, each with a remedy. Empty when nothing is.
    entropy : int
        Pass it as ``rng`` to repeat the run.
    details : dict
        What the method has to add, such as the ``"reason"`` that it was picked.
    settings : dict
        The question, the method's settings, the stopping rules and the versions that ran.
    names : list of str
        The name of each column of the inputs.
    """

    # The subclass's name in a stored run.
    _kind: ClassVar[str]

    status: Status
    method: str
    history: pa.Table
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    evaluations: int = 0
    failed_evaluations: int = 0
    calls: pa.Table | None = None
    pending: pa.Table | None = None
    entropy: int = 0
    _codes: list[str] = field(default_factory=list)  # of the warnings
    _provenance: dict[str, Any] | None = None  # of a stored run: its date, and its model in words

    def plot(self) -> "Figure":
        """Draw what the verb found, in a new Matplotlib figure."""
        from matplotlib import pyplot

        from distrare.results.plots import draw

        return draw(self, pyplot.figure())

    @property
    def _parameters(self) -> dict[str, float] | None:
        """Those of a system, at which the answer holds."""
        return None

    def _answer(self) -> list[tuple[str, str]]:
        """The labelled lines that come first when the result is shown."""
        return []

    def _json(self) -> dict[str, Any]:
        """The attributes that the command line prints; a subclass puts its own in front."""
        names = ("status", "method", "evaluations", "failed_evaluations", "warnings", "entropy")
        return {name: getattr(self, name) for name in (*names, "details")}

    def _lines(self) -> list[tuple[str, str]]:
        failed = f" ({self.failed_evaluations:,} failed)" if self.failed_evaluations else ""
        reason = f" ({self.details['reason']})" if "reason" in self.details else ""
        lines = [
            *([("read", self.details["read"])] if "read" in self.details else []),
            *(self._answer() if self.pending is None else []),
            ("status", str(self.status)),
            *([("pending", self.details["pending"])] if "pending" in self.details else []),
            ("method", self.method + reason),
            ("evaluations", f"{self.evaluations:,}{failed}"),
            *(("warning", warning) for warning in self.warnings),
        ]
        return [(printable(label), printable(text)) for label, text in lines]

    def __repr__(self) -> str:
        lines = self._lines()
        width = max(len(label) for label, _ in lines)
        return "\n".join(f"{label:<{width}}  {text}" for label, text in lines)

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left">{html.escape(label)}</th>'
            f'<td style="text-align:left">{html.escape(text)}</td></tr>'
            for label, text in self._lines()
        )
        return f"<table>{rows}</table>"
