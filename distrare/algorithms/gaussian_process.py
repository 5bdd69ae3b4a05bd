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

from distrare.arrays import Array, Floats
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

    def sharpened(self) -> "GaussianProcess":
        """With little noise, and a short length in the input that has the shortest."""
        logs = self.logs.copy()
        logs[logs[: self.width].argmin()], logs[-3] = 1.0, math.log(_ROUGH)
        return GaussianProcess(self.rows, self.values, logs)

    def fitted(self, steps: int) -> tuple["GaussianProcess", float]:
        """With the likeliest `logs` that so many steps find, and their log-likelihood."""
        bounds = np.log([_LENGTHS] * self.width + _BOUNDS)
        grams = [block @ block.T for block in self._trends(self.rows)]
        start, (_, weights, _) = self.logs.copy(), self._solved
        start[-2] = math.log(max(float(self.values @ weights) / len(weights) / self._size, 1e-12))
        found = optimize.minimize(
            self._loss, start, (grams,), "L-BFGS-B", True, bounds=bounds,
            options={"maxfun": steps, "maxiter": steps, "ftol": 1e-4},
        )  # fmt: skip
        return GaussianProcess(self.rows, self.values, found.x), -float(found.fun)

    def censored(self, rows: Floats, values: Floats, exact: Array) -> "GaussianProcess":
        """With this prior, through the `exact` values and below the others.

        By expectation propagation (Minka 2001): each bound becomes a noisy value, its site, that
        gives the posterior there the mean and variance that the bound would.
        """
        scale = self._size * math.exp(self.logs[-2])
        pulls, precisions = np.zeros(len(rows)), np.full(len(rows), _FAINT)
        for sweep in range(_SWEEPS + 1):
            sites = np.where(exact, values, pulls / precisions * math.sqrt(scale))
            logs = self.logs.copy()
            logs[-2] = math.log(scale / (np.mean(sites**2) + 1e-300))
            process = GaussianProcess(rows, sites, logs, ~exact / precisions)
            if sweep < _SWEEPS:
                apart = 1 / (process._solved[0] ** 2).sum(axis=0) - process.slack
                middle, spread = process.left_out() / math.sqrt(scale), np.maximum(apart, 1e-9)
                room = np.clip((values / math.sqrt(scale) - middle) / np.sqrt(spread), -30, 30)
                hazard = np.exp(-(room**2) / 2 - special.log_ndtr(room)) / math.sqrt(2 * math.pi)
                lost = np.clip(hazard * (room + hazard), 1e-30, 1 - 1e-6)
                precision = lost / (1 - lost) / spread
                pull = precision * (middle - np.sqrt(spread) * hazard / lost)
                pulls += _DAMPING * (np.where(exact, 0, pull) - pulls)
                precisions += _DAMPING * (precision + _FAINT - precisions)
        return process

    def mean(self, rows: Floats) -> Floats:
        (_, weights, _), (own, features) = self._solved, self._own
        slopes = features.T @ weights
        return np.concatenate(
            [
                _matern(self._scaled(part), own) @ weights + self._features(part) @ slopes
                for part in _chunks(rows)
            ]
        )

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
    def _standards(self) -> tuple[Floats, Floats, float]:
        inputs = self.rows[:, self.width :]
        squares = (self.rows[:, : self.width] ** 2).std()
        return inputs.mean(axis=0), inputs.std(axis=0) + 1e-300, float(squares) + 1e-300

    def _trends(self, rows: Floats) -> list[Floats]:
        middle, spread, squares = self._standards
        own, inputs = (
            rows[:, : self.width],
            np.clip(rows[:, self.width :] - middle, -1e6 * spread, 1e6 * spread),
        )
        blocks = [
            np.hstack([own / 3, np.full((len(own), 1), 3.0)]),
            inputs / spread,
            own**2 / squares,
        ]
        return [block / math.sqrt(self.width) for block in blocks]

    def _features(self, rows: Floats) -> Floats:
        deviations = np.exp(self.logs[self.width : self.width + 3] / 2)
        return np.hstack([a * b for a, b in zip(deviations, self._trends(rows), strict=True)])

    def _scaled(self, rows: Floats) -> Floats:
        return np.asarray(rows[:, : self.width] * np.exp(-self.logs[: self.width]))

    def _seen(self, rows: Floats) -> Seen:
        return self._scaled(rows), self._features(rows)

    @functools.cached_property
    def _own(self) -> Seen:
        return self._seen(self.rows)

    def _noise(self, logs: Floats) -> Floats:
        growing = math.exp(logs[-1] - logs[-2]) * self.values**2 / self._size
        return np.array([np.full(len(growing), math.exp(logs[-3])), growing])

    def _loss(self, logs: Floats, grams: list[Floats]) -> tuple[float, Floats]:
        """Minus the log-likelihood, and its gradient.

        A prior draws the lengths toward each other, since a few calls cannot place many.
        """
        width, values, count = self.width, self.values, len(self.values)
        scaled, shares = self.rows[:, :width] * np.exp(-logs[:width]), np.exp(logs[width:-3])
        slope, noise = np.empty((count, count)), self._noise(logs)
        matrix = _matern(scaled, scaled, slope) + sum(map(np.multiply, shares, grams))
        factor = _factored(matrix, noise.sum(axis=0))
        weights = linalg.cho_solve((factor, True), values, check_finite=False)
        scale = self._size * math.exp(logs[-2])
        inverse = lapack.dpotri(factor, lower=True)[0]
        excess = np.outer(weights, weights / scale) - inverse - np.tril(inverse, -1).T
        slope *= excess
        lengths = slope.sum(axis=1) @ scaled**2 - (scaled * (slope @ scaled)).sum(axis=0)
        trends = shares * [np.vdot(excess, gram) for gram in grams]
        misfit, (even, growing) = float(values @ weights) / scale, noise @ excess.diagonal()
        gradient = -np.array([*2 * lengths, *trends, even, misfit - count - growing, growing]) / 2
        apart = logs[:width] - logs[:width].mean()
        gradient[:width] += apart
        loss = (misfit + count * math.log(scale) + apart @ apart) / 2 + np.log(
            factor.diagonal()
        ).sum()
        return float(loss), gradient


def _cross(a: Seen, b: Seen) -> Floats:
    matrix = _matern(a[0], b[0])
    matrix += a[1] @ b[1].T
    return matrix


def _chunks(rows: Floats) -> list[Floats]:
    return [rows[start : start + _CHUNK] for start in range(0, max(len(rows), 1), _CHUNK)]


def _factored(matrix: Floats, noise: Floats) -> Floats:
    """The lower Cholesky factor, with as little jitter as rounding allows."""
    jitter = _JITTER * matrix.diagonal()
    for _ in range(12):
        factor, singular = lapack.dpotrf(matrix + np.diag(noise + jitter), lower=True)
        if not singular:
            break
        jitter = 10 * jitter
    return np.asarray(factor)


def _matern(a: Floats, b: Floats, slope: Floats | None = None) -> Floats:
    """`slope` gets minus twice the derivative in the squared distance."""
    distances = _distances(a @ b.T, (a * a).sum(axis=1), (b * b).sum(axis=1))
    decay = np.negative(distances)
    np.exp(decay, out=decay)
    if slope is not None:
        np.multiply(1 + distances, decay * (5 / 3), out=slope)
    return _shaped(distances, decay)


@kernel
def _distances(products: Floats, left: Floats, right: Floats) -> Floats:
    for i in range(len(left)):
        for j in range(len(right)):
            products[i, j] = math.sqrt(5 * max(left[i] + right[j] - 2 * products[i, j], 0.0))
    return products


@kernel
def _shaped(distances: Floats, decay: Floats) -> Floats:
    for i in range(distances.shape[0]):
        for j in range(distances.shape[1]):
            decay[i, j] *= 1 + distances[i, j] * (1 + distances[i, j] / 3)
    return decay
