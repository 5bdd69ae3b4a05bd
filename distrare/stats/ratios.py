"""Weighted means of several columns, with their errors by the delta method."""

from dataclasses import dataclass

import numpy as np

from distrare.arrays import Floats


@dataclass
class Ratios:
    """Of `count` draws with weights w, and values v that lie about a `centre` in some `units`.

    `weights` has the sums of w and w^2. With r = w (v - centre) / units, `sums` has those of r,
    r w, r^2, r^4 and w |v| / units. A centre near the mean keeps the variance from cancelling.
    """

    centre: Floats
    units: Floats
    count: int
    weights: Floats
    sums: Floats

    @classmethod
    def of(cls, centre: Floats, units: Floats, w: Floats, values: Floats) -> "Ratios":
        like = cls.about(centre, units)
        with np.errstate(over="ignore", invalid="ignore"):
            return like.of_terms(w, w[:, None] * (values - centre) / units, w @ np.abs(values))

    @classmethod
    def about(cls, centre: Floats, units: Floats) -> "Ratios":
        """Empty sums. A column whose values have been 0 has no unit of its own."""
        return cls(
            centre, np.where(units > 0, units, 1.0), 0, np.zeros(2), np.zeros((5, len(units)))
        )

    def of_terms(self, w: Floats, r: Floats, sizes: Floats) -> "Ratios":
        """Like these, of draws with any terms whose means are those of w and r."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = r**2
            sums = [r.sum(axis=0), w @ r, squares.sum(axis=0), (squares**2).sum(axis=0)]
            sums.append(sizes / self.units)
        return Ratios(self.centre, self.units, len(w), np.array([w.sum(), w @ w]), np.array(sums))

    def of_sums(self, rows: Floats) -> "Ratios":
        """Like these, of draws that are each a weight and then its weighted sums, if it has any."""
        w, values = rows[:, 0], np.zeros((len(rows), len(self.centre)))
        values[w > 0, : rows.shape[1] - 1] = rows[w > 0, 1:] / w[w > 0, None]
        more = Ratios.of(self.centre, self.units, w, values)
        # A sum's terms have cancelled already, so their size stays the unit that it was given.
        more.sums[4] = np.where(self.units == 1, more.sums[4], np.maximum(more.sums[4], w.sum()))
        return more

    def __add__(self, other: "Ratios") -> "Ratios":
        sums = (self.count + other.count, self.weights + other.weights, self.sums + other.sums)
        return Ratios(self.centre, self.units, *sums)

    @property
    def means(self) -> Floats:
        return np.asarray(self.centre + self.units * self.sums[0] / self.weights[0])

    @property
    def sizes(self) -> Floats:
        """The means of the absolute values."""
        return np.asarray(self.units * self.sums[4] / self.weights[0])

    @property
    def errors(self) -> Floats:
        shift = self.sums[0] / self.weights[0]
        squares = self.sums[2] - 2 * shift * self.sums[1] + shift**2 * self.weights[1]
        return np.asarray(self.units * np.sqrt(np.maximum(squares, 0)) / self.weights[0])

    @property
    def effective(self) -> float:
        """How many equal draws the weights count for."""
        return float(self.weights[0] ** 2 / self.weights[1])

    @property
    def degrees_of_freedom(self) -> Floats:
        """Fewer than the count where a few draws carry the variance (Satterthwaite's rule)."""
        with np.errstate(all="ignore"):
            freedom = np.nan_to_num(2 * self.sums[2] ** 2 / self.sums[3], nan=self.count)
        return np.asarray(np.clip(freedom, 1, self.count))
