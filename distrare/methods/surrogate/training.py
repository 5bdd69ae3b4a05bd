"""What active learning has so far, and when it ends."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from distrare import tuning
from distrare.arrays import Integers
from distrare.diagnostics.codes import diagnostic
from distrare.methods.fallback import Handed
from distrare.methods.surrogate.audits import audit_size
from distrare.methods.surrogate.data import Data
from distrare.methods.surrogate.fit import Fit


@dataclass
class Training:
    """The calls so far, and the latest fit from them. `steps` numbers the streams.

    Failed wide calls are `traced` toward the usual inputs once. They are `sporadic` if a call
    just beyond one succeeds. Of arrays, the calls have only the `entries` that could decide.
    The wide calls are `looked` at again once. Any old runs may have been `left_out`.
    """

    data: Data | None = None
    fit: Fit | None = None
    steps: int = 0
    rounds: int = 0
    traced: bool = False
    sporadic: bool = False
    entries: Integers | None = None
    looked: bool = False
    left_out: bool = False

    @property
    def count(self) -> int:
        return len(self.data or ())

    @property
    def fresh(self) -> int:
        """Without the old runs."""
        return int(self.data.fresh.sum()) if self.data else 0

    @property
    def has_event(self) -> bool:
        return bool(self.fit and self.fit.proposal)

    @property
    def handed(self) -> Handed:
        fit, old = self.fit, [diagnostic("useless-old-runs")] * self.left_out
        return Handed(fit.doubts + old, fit.log_probability) if fit else Handed(old)

    def without_old_runs(self) -> "Training":
        if not self.data or self.fresh == self.count:
            return self
        return replace(self, data=self.data[self.data.fresh], fit=None, rounds=0, left_out=True)

    def is_ready(self, tolerance: float, error: float) -> bool:
        """Whether wide calls have checked the fit, and it misclassifies no more than this share.

        One that allows for noise need only be as good as an audit to this `error` calls for.
        """
        if not (fit := self.fit) or not fit.proposal:
            return False
        if self.rounds + fit.takes_coarse < tuning.FEWEST_FITS:  # which saves a round
            return False
        fair = fit.misclassified <= tolerance or fit.saturated or self.suffices(error)
        return fair and tolerance > 0 and fit.unvisited <= tuning.UNVISITED and not fit.mispredicted

    def suffices(self, error: float) -> bool:
        """Whether an audit can be trusted, and takes fewer calls than a better fit would."""
        if not (fit := self.fit) or fit.misclassified > tuning.MOST_MISTAKEN:
            return False
        price = tuning.SLOPES_PRICE if fit.takes_coarse and not fit.slopes else audit_size(error)
        return fit.cost < max(self.count, price) * error**2


class Stop(NamedTuple):
    """Learning ends at a `tolerance` for misclassification, or once it has `ample` calls in all.

    An event that wide calls have not yet checked may take all the `spare` ones. One that has not
    been found gets so many `blind` rounds. The audit will be for this `error`.
    """

    tolerance: float
    ample: float
    spare: float
    error: float
    blind: float = tuning.BLIND_FITS
