"""What labs do without us, each written from its paper and sharing no code with the controller."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

#: The repeats of qiskit-experiments' FineSXAmplitude.
FINE_SX = (0, 1, 2, 3, 5, 7, 9, 11, 13, 15, 17, 21, 23, 25)
#: Feedback phases that adaptive doubling chooses among, counted from the best guess so far.
_FEEDBACK = np.exp(1j * np.pi * np.arange(64) / 64)[:, None]


def phase_limit(uses: float) -> float:
    return np.sin(np.pi / (2 * (uses + 2))) ** 2


def su2_limit(uses: float) -> float:
    return np.sin(np.pi / (uses + 3)) ** 2


def doubling(levels: int, each: int, rng: np.random.Generator) -> float:
    """The expected loss of Higgins et al. (Nature 450, 393), from the exact Fourier series.

    `each` shots are made with 2^level uses, the longest first. The series is in harmonics of the
    present level, and those that later shots cannot bring down to the first are dropped.
    """
    middle, truth = 4 * each, rng.uniform(0, 2 * np.pi)
    series = np.eye(1, 2 * middle + 1, middle, dtype=complex)[0]
    for level in reversed(range(levels)):
        for _ in range(each):
            up, down = np.r_[0, series[:-1]], np.r_[series[1:], 0]
            feedback = _FEEDBACK * np.exp(-0.5j * np.angle(series[middle + 2]))
            fringes = (up / feedback + down * feedback) / 2
            sharpness = sum(abs(series[middle + 1] + s * fringes[:, middle + 1]) for s in (1, -1))
            best = int((sharpness + 1e-14 * rng.random(len(sharpness))).argmax())
            chance = (1 + np.cos(2**level * truth - np.angle(feedback[best, 0]))) / 2
            series = series + (1 if rng.random() < chance else -1) * fringes[best]
            series /= series[middle].real
        if level:
            wider = np.zeros_like(series)
            wider[::2] = series[middle // 2 : -middle // 2]
            series = wider
    return float(1 - abs(series[middle + 1])) / 2


def robust_angle(repeats: np.ndarray, cosines: np.ndarray, sines: np.ndarray) -> float:
    """Kimmel, Low and Yoder (Phys. Rev. A 92, 062315): each level picks a fringe of the next."""
    angle = 0.0
    for k, cosine, sine in zip(repeats, cosines, sines, strict=True):
        angle += np.angle((cosine + 1j * sine) * np.exp(-1j * k * angle)) / k
    return angle


def robust_phase(levels: int, last: int, step: int, rng: np.random.Generator) -> tuple[float, int]:
    """The true loss on a phase, and the uses. Each shorter level has `step` more shots a side."""
    repeats, truth = 2 ** np.arange(levels), rng.uniform(0, 2 * np.pi)
    shots = last + step * np.arange(levels)[::-1]
    sides = [
        2 * rng.binomial(shots, (1 + side(repeats * truth)) / 2) / shots - 1
        for side in (np.cos, np.sin)
    ]
    return np.sin((robust_angle(repeats, *sides) - truth) / 2) ** 2, int(2 * shots @ repeats)


@dataclass
class VarianceRule:
    """A stand-in for optbayesexpt, from McMichael, Blakley and Dushenko (J. Res. NIST 126, 126002).

    It picks the setting at which the signal varies most among a few posterior draws, for its noise
    and price, and resamples by Liu and West's rule. `signal(settings, parameters)` broadcasts.
    """

    signal: Callable[[np.ndarray, np.ndarray], np.ndarray]
    settings: np.ndarray
    prices: np.ndarray
    particles: np.ndarray
    rng: np.random.Generator
    draws: int = 30
    shrink: float = 0.98

    def __post_init__(self) -> None:
        self.weights = np.full(self.particles.shape[1], 1 / self.particles.shape[1])

    def _drawn(self, count: int) -> np.ndarray:
        return self.particles[:, self.rng.choice(len(self.weights), count, p=self.weights)]

    def choose(self) -> int:
        signals = [self.signal(self.settings, draw) for draw in self._drawn(self.draws).T]
        return int((np.var(signals, axis=0) / self.prices).argmax())

    def update(self, index: int, likelihood: Callable[[np.ndarray], np.ndarray]) -> None:
        self.weights *= likelihood(self.signal(self.settings[:, index], self.particles))
        self.weights /= self.weights.sum()
        if self.weights @ self.weights * len(self.weights) > 2:
            spread = np.atleast_2d(np.cov(self.particles, aweights=self.weights))
            noise = self.rng.multivariate_normal(
                (1 - self.shrink) * self.estimate, (1 - self.shrink**2) * spread, len(self.weights)
            )
            self.particles = self.shrink * self._drawn(len(self.weights)) + noise.T
            self.weights[:] = 1 / len(self.weights)

    @property
    def estimate(self) -> np.ndarray:
        return self.particles @ self.weights
