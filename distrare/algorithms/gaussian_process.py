"""Gaussian process regression with a Matern 5/2 kernel, a length for each input, and a trend.

The trend is linear in the standard normals, in their squares and in the inputs themselves, since
most margins are nearly linear in one of those. Its coefficients are part of the prior, so it needs
no more points than inputs. The noise grows with a value's size, since only its sign matters.
"""

import functools
import math
from dataclasses import dataclass, fields

import numpy as np
from scipy import linalg, optimize, special
from scipy.linalg import lapack

from distrare.algorithms.matern import matern, with_slope
from distrare.arrays import Floats
from distrare.compiled import kernel

Seen = tuple[Floats, Floats]  # rows as the kernel sees them, and as the trend does

_CHUNK = 256  # rows of a prediction, so that its matrices stay in the cache
_JITTER = 1e-11  # of the prior variance
_ROUGH = 1e-8  # of the values' squares
_LENGTHS = (0.25, 500.0)
# The variances of the three trends and the noise, over the kernel's. Then the kernel's own, and
# that of the noise that grows, over the values' squares.
_FIRST = [1.0, 1.0, 0.1, 1e-4, 1.0, 1e-4]
_LINEAR = [100.0, 3.0, 0.1, 1e-6, 0.3, 1e-6]
_FAINT = 1e-9  # the precision of a site that says nothing
_SWEEPS, _DAMPING = 25, 0.5  # all sites move at once, which overshoots where many agree
_BOUNDS = [(1e-4, 1e6)] * 3 + [(1e-9, 10.0), (1e-12, 1e5), (1e-10, 0.02)]


@dataclass(frozen=True)
class GaussianProcess:
    """Through the `values` at the `rows`, whose first columns the kernel sees.

    `logs` has the logarithms of those columns' lengths, and of the six variances. `slack` has more
    noise for each value, as a share of the kernel's variance.
    """

    rows: Floats
    values: Floats
    logs: Floats
    slack: Floats | float = 0.0

    @classmethod
    def first(
        cls, rows: Floats, values: Floats, width: int, length: float = 3.0
    ) -> "GaussianProcess":
        return cls(rows, values, np.log([length * math.sqrt(width)] * width + _FIRST))

    @classmethod
    def nearly_linear(cls, rows: Floats, values: Floats, width: int) -> "GaussianProcess":
        """For too few values to fit. It may change by about their size over one deviation."""
        return cls(rows, values, np.log([3 * math.sqrt(width)] * width + _LINEAR))

    @property
    def width(self) -> int:
        return len(self.logs) - len(_FIRST)

    @property
    def is_rough(self) -> bool:
        """Whether it takes a noticeable part of the values for noise."""
        return bool(self.logs[-3] + self.logs[-2] > math.log(_ROUGH))

    @property
    def noise(self) -> float:
        """The standard deviation that no further call would lower."""
        return math.sqrt(self._size * math.exp(self.logs[-2] + self.logs[-3]))

    def sharpened(self) -> "GaussianProcess":
        """With little noise, and a short length in the input that has the shortest."""
        logs = self.logs.copy()
        logs[logs[: self.width].argmin()], logs[-3] = 1.0, math.log(_ROUGH)
        return GaussianProcess(self.rows, self.values, logs)

    def fitted(self, steps: int) -> tuple["GaussianProcess", float]:
        """With the likeliest `logs` that so many steps find, and their log-likelihood."""
        bounds = np.log([_LENGTHS] * self.width + _BOUNDS)
        start, (_, weights, _) = self.logs.copy(), self._solved
        start[-2] = math.log(max(float(self.values @ weights) / len(weights) / self._size, 1e-12))
        found = optimize.minimize(
            self._loss, start, (), "L-BFGS-B", True, bounds=bounds,
            options={"maxfun": steps, "maxiter": steps, "ftol": 1e-4},
        )  # fmt: skip
        return GaussianProcess(self.rows, self.values, found.x), -float(found.fun)

    def censored(self, rows: Floats, values: Floats, sides: Floats) -> "GaussianProcess":
        """With this prior: below a value whose side is 1, above it for -1, and through it for 0.

        By expectation propagation (Minka 2001): each bound becomes a noisy value, its site, that
        gives the posterior there the mean and variance that the bound would.
        """
        scale, exact = self._size * math.exp(self.logs[-2]), sides == 0
        pulls, precisions = np.zeros(len(rows)), np.full(len(rows), _FAINT)
        for sweep in range(_SWEEPS + 1):
            sites = np.where(exact, values, pulls / precisions * math.sqrt(scale))
            logs = self.logs.copy()
            logs[-2] = math.log(scale / (np.mean(sites**2) + 1e-300))
            process = GaussianProcess(rows, sites, logs, ~exact / precisions)
            if sweep < _SWEEPS:
                apart = 1 / (process._solved[0] ** 2).sum(axis=0) - process.slack
                middle, spread = process.left_out() / math.sqrt(scale), np.maximum(apart, 1e-9)
                room = np.clip(
                    sides * (values / math.sqrt(scale) - middle) / np.sqrt(spread), -30, 30
                )
                hazard = np.exp(-(room**2) / 2 - special.log_ndtr(room)) / math.sqrt(2 * math.pi)
                lost = np.clip(hazard * (room + hazard), 1e-30, 1 - 1e-6)
                precision = lost / (1 - lost) / spread
                pull = precision * (middle - sides * np.sqrt(spread) * hazard / lost)
                pulls += _DAMPING * (np.where(exact, 0, pull) - pulls)
                precisions += _DAMPING * (precision + _FAINT - precisions)
        return process

    def mean(self, rows: Floats) -> Floats:
        (_, weights, _), (own, features) = self._solved, self._own
        slopes = features.T @ weights
        seen = map(self._seen, _chunks(rows))
        return np.concatenate([matern(a, own) @ weights + b @ slopes for a, b in seen])

    def predict(self, rows: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation."""
        (root, weights, scale), means, variances = self._solved, [], []
        for part in _chunks(rows):
            seen = self._seen(part)
            cross, prior = _cross(seen, self._own), 1 + (seen[1] ** 2).sum(axis=1)
            means.append(cross @ weights)
            explained = linalg.blas.dtrmm(1.0, root, cross.T, lower=True, overwrite_b=True)
            variances.append(np.maximum(prior - np.einsum("ij,ij->j", explained, explained), 1e-12))
        noise = math.exp(self.logs[-3])
        return np.concatenate(means), np.sqrt(scale * (np.concatenate(variances) + noise))

    def covariance(self, rows: Floats) -> Floats:
        (root, _, scale), seen = self._solved, self._seen(rows)
        explained = root @ _cross(self._own, seen)
        noise = math.exp(self.logs[-3]) * np.eye(len(rows))
        return np.asarray(scale * (_cross(seen, seen) - explained.T @ explained + noise))

    def left_out(self) -> Floats:
        """The mean at each of its rows, had that row been left out (Dubrule 1983)."""
        root, weights, _ = self._solved
        return np.asarray(self.values - weights / (root**2).sum(axis=0))

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @functools.cached_property
    def _solved(self) -> tuple[Floats, Floats, float]:
        """The inverse of the kernel's Cholesky factor, the values' weights, and the variance."""
        noise = self._noise(self.logs).sum(axis=0) + self.slack
        factor = _factored(_cross(self._own, self._own), noise)
        weights = linalg.cho_solve((factor, True), self.values)
        root = lapack.dtrtri(factor, lower=True)[0]
        return root, weights, self._size * math.exp(self.logs[-2])

    @functools.cached_property
    def _size(self) -> float:
        return float((self.values**2).mean()) + 1e-300

    @functools.cached_property
    def _placing(self) -> tuple[Floats, Floats, Floats, Floats]:
        width, logs = self.width, self.logs
        inputs, sizes = self.rows[:, width:], np.exp(logs[width:-3] / 2) / math.sqrt(width)
        sizes[2] /= (self.rows[:, :width] ** 2).std() or 1.0
        spreads = inputs.std(axis=0)
        return np.exp(-logs[:width]), inputs.mean(axis=0), np.where(spreads, spreads, 1.0), sizes

    def _seen(self, rows: Floats) -> Seen:
        return _placed(np.ascontiguousarray(rows), *self._placing)

    @functools.cached_property
    def _grams(self) -> Floats:
        """Each trend's covariance among the rows, for a variance of 1."""
        trends = np.split(self._own[1], [self.width + 1, -self.width], axis=1)
        variances = np.exp(self.logs[self.width : -3])
        return np.array([a @ a.T / b for a, b in zip(trends, variances, strict=True)])

    @functools.cached_property
    def _own(self) -> Seen:
        return self._seen(self.rows)

    def _noise(self, logs: Floats) -> Floats:
        growing = math.exp(logs[-1] - logs[-2]) * self.values**2 / self._size
        return np.array([np.full(len(growing), math.exp(logs[-3])), growing])

    def _loss(self, logs: Floats) -> tuple[float, Floats]:
        """Minus the log-likelihood, and its gradient.

        A prior draws the lengths toward each other, since a few calls cannot place many.
        """
        width, values, count = self.width, self.values, len(self.values)
        scaled, shares = self.rows[:, :width] * np.exp(-logs[:width]), np.exp(logs[width:-3])
        (matrix, slope), noise = with_slope(scaled), self._noise(logs)
        grams = self._grams.reshape(3, -1)
        matrix += (shares @ grams).reshape(count, count)
        factor = _factored(matrix, noise.sum(axis=0))
        weights = linalg.cho_solve((factor, True), values, check_finite=False)
        scale = self._size * math.exp(logs[-2])
        inverse = lapack.dpotri(factor, lower=True)[0]
        excess = _excess(weights / math.sqrt(scale), inverse.T)
        slope *= excess
        lengths = slope.sum(axis=1) @ scaled**2 - (scaled * (slope @ scaled)).sum(axis=0)
        trends = shares * (grams @ excess.ravel())
        misfit, (even, growing) = float(values @ weights) / scale, noise @ excess.diagonal()
        gradient = -np.array([*2 * lengths, *trends, even, misfit - count - growing, growing]) / 2
        apart = logs[:width] - logs[:width].mean()
        gradient[:width] += apart
        log_root = np.log(factor.diagonal()).sum()  # of the determinant
        loss = (misfit + count * math.log(scale) + apart @ apart) / 2 + log_root
        return float(loss), gradient


def _cross(a: Seen, b: Seen) -> Floats:
    matrix = matern(a[0], b[0])
    if matrix.size:
        linalg.blas.dgemm(1.0, b[1].T, a[1].T, 1.0, matrix.T, trans_a=True, overwrite_c=True)
    return matrix


def _chunks(rows: Floats) -> list[Floats]:
    return [rows[start : start + _CHUNK] for start in range(0, max(len(rows), 1), _CHUNK)]


def _factored(matrix: Floats, noise: Floats) -> Floats:
    """The lower Cholesky factor, with as little jitter as rounding allows."""
    jitter = _JITTER * matrix.diagonal()
    for _ in range(12):
        noisy = matrix.copy()
        noisy.flat[:: len(noisy) + 1] += noise + jitter
        factor, singular = lapack.dpotrf(noisy.T, lower=True, overwrite_a=True)
        if not singular:
            break
        jitter = 10 * jitter
    return np.asarray(factor)


@kernel
def _excess(weights: Floats, inverse: Floats) -> Floats:
    """The weights' products less the inverse, of which the upper triangle is given."""
    excess = np.empty(inverse.shape)
    for i in range(len(weights)):
        for j in range(i, len(weights)):
            excess[i, j] = excess[j, i] = weights[i] * weights[j] - inverse[i, j]
    return excess


@kernel
def _placed(
    rows: Floats, shrinks: Floats, middle: Floats, spread: Floats, sizes: Floats
) -> tuple[Floats, Floats]:
    """The kernel's columns, shrunk; and the three trends' columns, each trend of its own size."""
    width, inputs = len(shrinks), len(middle)
    scaled, features = np.empty((len(rows), width)), np.empty((len(rows), 2 * width + inputs + 1))
    for i in range(len(rows)):
        features[i, width] = 3 * sizes[0]
        for j in range(width):
            scaled[i, j], features[i, j] = rows[i, j] * shrinks[j], rows[i, j] * (sizes[0] / 3)
            features[i, width + inputs + 1 + j] = rows[i, j] ** 2 * sizes[2]
        for j in range(inputs):
            standard = (rows[i, width + j] - middle[j]) / spread[j]
            features[i, width + 1 + j] = min(max(standard, -1e6), 1e6) * sizes[1]
    return scaled, features
