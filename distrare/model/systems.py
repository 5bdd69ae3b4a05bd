"""What the workers hold for a system: its measures, and the models built from them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distrare.arrays import Floats, Point
from distrare.errors import InputError
from distrare.model.calls import Labels
from distrare.model.context import Context, Witness
from distrare.model.jumps import JumpProcess
from distrare.model.measures import Measure, Probability
from distrare.model.model import Model
from distrare.model.process import Cycles, Process
from distrare.model.target import Target

_MOST_MODELS = 1024


@dataclass
class Measures:
    """Measures by name. Every system can be built at `start`; `beside` is a point close to it.

    `scales` has the units of the margins, for each measure that names several outputs.
    """

    measures: dict[str, Measure]
    start: Point
    beside: Point
    scales: dict[str, list[float]] = field(default_factory=dict)
    _built: dict[Any, Model | Process] = field(default_factory=dict, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": {}}

    def model(self, name: str, at: Point) -> Model | Process:
        """Freezing a SciPy distribution is slow, and every block asks for the same few."""
        key = (name, *at.items())
        if key in self._built:
            return self._built[key]
        model = self.measures[name]._model(at)
        if isinstance(model, Model):  # to learn the sizes would take a call at each point
            model._sized = False
            if model._inputs.fields and at != self.start:
                _check_terms(model, self.model(name, self.start))
        if len(self._built) >= _MOST_MODELS:
            self._built.clear()
        if not isinstance(model, JumpProcess):  # quick to build, and may be large
            self._built[key] = model
        return model

    @property
    def resources(self) -> dict[str, float]:
        """What a worker must reserve to run any of the systems."""
        asked = [getattr(self.model(name, self.start), "resources", {}) for name in self.measures]
        return {kind: max(each.get(kind, 0) for each in asked) for one in asked for kind in one}

    def event(self, name: str) -> Probability | None:
        measure = self.measures[name]
        return measure if isinstance(measure, Probability) else None

    def view(self, name: str, at: Point, complement: bool = False) -> Any:
        """One measure's system at one point, as the estimators see it or its event's complement."""
        model, measure = self.model(name, at), self.measures[name]
        sign = measure._sign * (-1 if complement else 1)
        if isinstance(model, Process):
            return Cycles(model, sign)
        labels: Labels = (("", name), *at.items())
        labels = () if model._cheap else labels[len(self.measures) == 1 :]
        limits = measure._limits(at)
        target = Target(
            model,
            sign > 0,
            reversed_event=complement,
            black_box=True,
            witnessed=False,
            limits=limits,
            every=len(limits) > 1 and measure._every != complement,
            labels=labels,
        )
        return target.scaled(self.scales[name]) if name in self.scales else target

    def level(self, name: str, at: Point, complement: bool = False) -> float:
        """What the view's oriented score must reach. A tie is in the event, not its complement."""
        event = self.event(name)
        level = event._level(at) if event else 0.0
        return math.nextafter(-level, math.inf) if complement else level

    def identity(self) -> dict[str, Any]:
        return {
            name: measure._identity() | self.view(name, self.start).identity()
            for name, measure in self.measures.items()
        }

    def probe(self, context: Context) -> Floats:
        """Two systems can agree at a round start and differ in how they depend on it."""
        parts: list[Any] = []
        for name in self.measures:
            at = self.beside if self.exists(name, self.beside) else self.start
            event = self.event(name)
            parts += [self.view(name, at).probe(context), [event._level(at)] if event else []]
        return np.concatenate(parts)

    def rescore(self, name: str | None, witness: Witness, context: Context) -> float:
        if name is None or witness.at is None:  # format 1 kept one that names no system
            return witness.score
        return float(self.view(name, witness.at).rescore(None, witness, context))

    def exists(self, name: str, at: Point) -> bool:
        """Whether a measure's system can be built at a point."""
        try:
            self.model(name, at)
            if event := self.event(name):
                event._level(at), event._limits(at)
        except Exception:  # the user's own; the derivatives will report it where it matters
            return False
        return True


def _check_terms(model: Model, first: Any) -> None:
    if model.dimension != first.dimension:
        raise InputError(
            "The number of a RandomField's terms changes with the parameters. Give it terms."
        )


def models_of(problem: Any) -> dict[str, Model]:
    """By measure, for a system at its start. Any other problem's model has an empty name."""
    models = {"": getattr(problem, "model", None)}
    if isinstance(problem, Measures):
        models = {name: problem.model(name, problem.start) for name in problem.measures}
    return {name: model for name, model in models.items() if isinstance(model, Model)}


def is_offline(problem: Any) -> bool:
    """Whether the user evaluates any of its scores."""
    unused = getattr(problem, "of", None) and problem.level is None
    return not unused and any(model._offline for model in models_of(problem).values())


def is_slow(problem: Any) -> bool:
    """Whether it has models, and all of them are."""
    models = models_of(problem).values()
    return bool(models) and not any(model._cheap for model in models)
