"""What FORM reports, read off samples from the event in standard normal space.

For a linear margin with the direction cosines a, the samples' mean is a multiple of a. So their
parts give the design point, and the squares of the parts' means give each input's importance.
Every input adds noise to a mean, so in many inputs the noise is measured and taken off, and what
the samples do not pin down is None.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats

_MOST_PARTS = 40
_LEFT_OVER = 0.02  # of the samples
_SHIFTS = 6  # steps of an iteration; separate parts settle in fewer
_SPLITS = 3  # rounds of cutting parts, and of handing rows between them
_MISSES = 2  # starts that lead to no part, before the rest is taken as a whole
_WIDE = 2  # times the variance that a convex part's samples can have in any direction
_TWO_HUMPS = 1.8  # kurtosis less squared skewness: 1 for two points, and this for a uniform law
_BLURRED = 1.5  # times a plane's variance of depths, which 100 samples measure to about 25%
_FEWEST = 10  # samples; the nearest of fewer is often well inside the event
_CLEAR = 3  # standard errors
_PART_NOISE = 0.2  # of a mean's square; with more, mean shift finds parts in the noise itself
_POINT_NOISE = 0.06  # of a mean's square; a point along it then falls 3% short of the edge
DOUBT = 0.05  # of a point's distance, or of one deviation if that is more


@dataclass(frozen=True)
class _Part:
    """Distinct samples, with weights that add up to 1."""

    z: Floats
    weights: Floats
    share: float  # of the event
    index: float  # the distance of a half-space that is as likely
    sharpest: float  # that half-space's variance along its axis
    mean: Floats
    variance: Floats
    noise: Floats  # what chance adds to the square of each input's mean
    is_mixed: bool = False  # of several parts that the samples do not tell apart

    @classmethod
    def of(cls, z: Floats, shares: Floats, log_probability: float) -> "_Part":
        share = float(shares.sum())
        weights, log_own = shares / share, min(log_probability + math.log(share), -1e-9)
        mean, chance = weights @ z, float(weights @ weights)
        variance = np.maximum(weights @ z**2 - mean**2, 1e-12) / max(1 - chance, 1e-12)
        variance = variance if len(z) > 2 else np.ones(len(mean))
        index = -float(special.ndtri_exp(log_own))
        # A chain's samples are related, so their mean is noisier than their number says. No set has
        # a mean further out than a half-space that is as likely, so any excess is noise. But the
        # probability has an error too, and noise must also show as a blur along the mean.
        furthest = math.exp(-(index**2) / 2 - log_own) / math.sqrt(2 * math.pi)
        square, sharpest = float(mean @ mean), 1 - furthest * (furthest - index)
        blur = float(weights @ (z @ mean - square) ** 2) - sharpest * square
        excess = min(square - furthest**2, blur)
        noise = variance * max(chance, excess / variance.sum())
        return cls(z, weights, share, index, sharpest, mean, variance, noise)

    @property
    def noisiness(self) -> float:
        """The squared sine of the angle by which the mean is off."""
        return float(self.noise.sum() / max(self.mean @ self.mean, 1e-300))

    def squares(self, steps: Array | bool) -> Floats:
        """The square of each input's mean, without bias.

        Parts cancel in a mean that mixes them. They still show in the mean square, which is
        noisier, and for each half-space exceeds 1 in proportion to the squared cosines.
        """
        plain = self.mean**2 - self.noise
        if not self.is_mixed:
            return plain
        mixed = self.weights @ self.z**2 - 1
        return np.where(steps, np.maximum(mixed, plain), mixed)


def design_point_and_importance(
    z: Floats, log_probability: float, steps: Array | bool = False
) -> tuple[Floats | None, Floats | None]:
    """The likeliest point of the main part, and shares that add up to 1. Rows may repeat.

    `steps` marks the discrete and constant inputs, whose usual mean square is less than 1.
    """
    keys = z @ np.sqrt(np.arange(2, z.shape[1] + 2))
    _, first, counts = np.unique(keys.round(9), return_index=True, return_counts=True)
    z, shares = z[first], counts / len(z)
    parts, left = _parts(z, shares, log_probability)
    squares = sum((part.share * part.squares(steps) for part in parts), np.zeros(z.shape[1]))
    if len(left):
        rest = _Part.of(z[left], shares[left], log_probability)
        cancels = rest.squares(steps).sum() < max(rest.index, 0) ** 2 / 2
        squares += rest.share * replace(rest, is_mixed=cancels).squares(steps)
    main = max(parts, key=lambda part: part.share, default=None)
    # An event that holds the usual inputs has its likeliest point inside, and not at its edge.
    has_point = log_probability < math.log(0.5) and counts.sum() >= _FEWEST
    return _likeliest(z, main) if has_point else None, _shares(squares)


def _shares(squares: Floats) -> Floats | None:
    """The nearest shares with none below 0. Clipping would add noise to the total instead."""
    if (total := squares.sum()) <= 0:
        return None
    cuts = (np.cumsum(np.sort(squares)[::-1]) - total) / np.arange(1, len(squares) + 1)
    return np.asarray(np.maximum(squares - cuts.max(), 0) / total)


def _parts(z: Floats, shares: Floats, log_probability: float) -> tuple[list[_Part], Array]:
    """The parts whose means stand out from their noise, and the rows that are in none."""
    lengths = np.einsum("ij,ij->i", z, z)
    left, found, misses = np.argsort(lengths), list[Array](), 0
    while len(left) > _LEFT_OVER * len(z) and len(found) < _MOST_PARTS and misses < _MISSES:
        rows = left[inside := _first_part(z[left], lengths[left])]
        if _Part.of(z[rows], shares[rows], log_probability).noisiness <= _PART_NOISE:
            found, left = [*found, rows], left[~inside]
        else:
            left, misses = np.roll(left, len(left) // 4), misses + 1
    # The first parts took the outskirts of the later ones, so each row goes to its nearest mean.
    for _ in range(_SPLITS * (len(found) > 1)):
        means, rows = np.array([z[own].mean(axis=0) for own in found]), np.concatenate(found)
        nearest = (z @ means.T - (means**2).sum(axis=1) / 2)[rows].argmax(axis=1)
        found = [rows[nearest == k] for k in np.unique(nearest)]
    parts = (_Part.of(z[rows], shares[rows], log_probability) for rows in found)
    return [replace(part, is_mixed=_widest(part.z) is not None) for part in parts], left


def _first_part(z: Floats, lengths: Floats) -> Array:
    """Which rows are in a part near the first row."""
    along = z @ z[0]
    inside = _shifted(z, lengths, along >= min(np.quantile(along, 0.9), along[0] / 2))
    for _ in range(_SPLITS):
        if (places := _widest(z[inside])) is None:
            break
        # Two humps are cut apart for good. Mean shift puts a single hump back together.
        skew, kurtosis = np.mean(places**3), np.mean(places**4)
        inside[inside] = (places - skew / 2) * np.median(places - skew / 2) >= 0
        if kurtosis - skew**2 > _TWO_HUMPS:
            inside = _shifted(z, lengths, inside)
    return inside


def _shifted(z: Floats, lengths: Floats, inside: Array) -> Array:
    """By mean shift: a part is what lies beyond a plane about half way to its own edge."""
    for _ in range(_SHIFTS):
        if (count := inside.sum()) < 2:
            break
        # In many inputs a sample is far more like itself than like its part, so it has no vote.
        along = (z @ (inside @ z) - inside * lengths) / (count - inside)
        before, inside = inside, along >= (along[inside].mean() - 1) / 2
        if (before == inside).all():
            break
    return inside if inside.any() else np.arange(len(z)) == 0


def _widest(z: Floats) -> Floats | None:
    """Standard scores in the widest direction, by power iteration, if it is too wide for a part."""
    z = z - z.mean(axis=0)
    along = z @ z[np.einsum("ij,ij->i", z, z).argmax()]
    for _ in range(_SHIFTS):
        along = z @ ((axis := along @ z) / max(float(np.linalg.norm(axis)), 1e-300))
    if along.var() <= _WIDE * (1 + math.sqrt(z.shape[1] / len(z))) ** 2:  # Marchenko and Pastur
        return None
    return np.asarray(along / along.std())


def _likeliest(z: Floats, main: _Part | None) -> Floats | None:
    """The corner of a cut set; or else the event's edge along the mean; or a nearer sample."""
    best = None
    if main and main.noisiness <= _POINT_NOISE:
        z, best = main.z, _corner(main)
        best = _edge(main) if best is None and z.shape[1] > 1 else best
    radii = np.sqrt(np.einsum("ij,ij->i", z, z))
    nearest, (least, low, middle) = z[radii.argmin()], np.quantile(radii, [0, 0.1, 0.5])
    if main and best is not None:
        ratio = np.linalg.norm(best) / max(least, 1e-300)
        # The mean of mixed parts may point between them, so there a sample must bear it out.
        if main.is_mixed * (1 - DOUBT) <= ratio <= 1 + DOUBT:
            return best if ratio <= 1 else np.asarray(nearest)
    # The nearest sample is at the edge only if the others pile up behind it. A bell's first tenth
    # is about as wide as the next four, and it takes some tens of samples to see the difference.
    piled = len(z) >= 1 / _LEFT_OVER and low - least <= (middle - low) / 2
    return np.asarray(nearest) if piled or z.shape[1] == 1 else None


def _corner(part: _Part) -> Floats | None:
    """Where several inputs each pass a limit of their own, and no other input matters."""
    mean, axis = part.mean, part.mean / np.linalg.norm(part.mean)
    thin = (np.abs(mean) > 1.5) & (part.variance < 0.35)
    if thin.sum() < 2 or (mean**2 - part.noise)[~thin].sum() > 0.25:
        return None
    corner = np.where(thin, np.sign(mean) * np.abs(part.z).min(axis=0), 0.0)
    return corner if corner @ axis > (part.z @ axis).min() - 0.5 else None


def _edge(part: _Part) -> Floats | None:
    """Where the event starts along the part's mean, unless that is in doubt."""
    z, axis = part.z, part.mean / np.linalg.norm(part.mean)
    along = z @ axis
    across = np.einsum("ij,ij->i", z, z) - along**2
    close = across <= np.quantile(across, 0.3)
    # Few samples are near the axis, so an edge that bends is followed back to it, both as a
    # parabola and as an ellipse. Nothing says which it is, so their difference is a doubt.
    weights = part.weights * (across <= np.median(across))  # other parts' strays are further off
    slope, error = _slope(across, along, weights := weights / weights.sum())
    is_bent = abs(slope) > _CLEAR * error
    depths = [along]
    if is_bent:
        # At -1 the edge is a sphere, and beyond that its nearest point is off the axis.
        squared = max(_slope(across, along**2, weights)[0], -1.0)
        depths = [along - slope * across, np.sqrt(np.maximum(along**2 - squared * across, 0))]
    starts = [_start(depth, close, part.noisiness) for depth in depths]
    distance = float(np.mean(starts))
    allowed = DOUBT * max(distance, 1)
    # A bend too slight to see adds up over many inputs, but then the probability is not a plane's,
    # or the depths spread more than behind a plane.
    is_sharp = along.var() <= _BLURRED * (part.sharpest + part.noisiness)
    is_flat = is_sharp and not is_bent and abs(distance - part.index) <= allowed
    doubt = math.hypot(np.ptp(starts), 2 * error * across[close].mean())
    return np.asarray(distance * axis) if is_flat or doubt <= allowed else None


def _start(depths: Floats, close: Array, noisiness: float) -> float:
    """The edge from depths beyond it, along an axis whose noise blurs them and lengthens them."""
    low = np.quantile(depths[close], 0.02)
    # Blur hardly moves the place where a normal tail with these two moments would start.
    sharp = depths.mean() - (1 - depths.var() + noisiness) / max(depths.mean(), 1e-9)
    return float(np.clip(sharp, low, low + 2 * math.sqrt(noisiness)) * math.sqrt(1 - noisiness))


def _slope(x: Floats, y: Floats, weights: Floats) -> tuple[float, float]:
    """The least-squares slope and its standard error."""
    x, y = x - weights @ x, y - weights @ y
    spread = max(float(weights @ x**2), 1e-300)
    slope = float(weights @ (x * y)) / spread
    return slope, float(np.linalg.norm(weights * x * (y - slope * x))) / spread
