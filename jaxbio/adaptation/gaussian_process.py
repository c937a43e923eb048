"""A Gaussian process of zero mean on what a model misses: kernel a^2 (1 + Matern-5/2), one length for each decision.

After del Rio Chanona et al. (2021). The values are scaled to a size of 1. The hyperparameters are the posterior mode
on a grid, under log-normal priors.
"""

import numpy as np

_LENGTH, _LENGTH_SD, _LENGTH_STEPS = 0.4, 0.7, np.arange(-2, 3)
_AMPLITUDE, _AMPLITUDE_SD, _AMPLITUDE_STEPS = 0.1, 1.0, np.arange(-6, 4)
_NOISE, _NOISE_SD, _NOISE_STEPS = 0.03, 1.5, np.arange(-8, 3.5, 0.5)
_LEAST_NOISE = 1e-4


def _correlation(a: np.ndarray, b: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    distance = np.sqrt(5 * np.sum(((a[:, None] - b[None, :]) / lengths) ** 2, axis=-1))
    return 1 + (1 + distance + distance**2 / 3) * np.exp(-distance)


def _prior(steps: np.ndarray, sd: float) -> np.ndarray:
    return (steps * np.log(2) / sd) ** 2


class GaussianProcess:
    """Fitted to `values` at `points`. Where their `noise` is NaN it is learnt, as one fraction of the `sizes`."""

    def __init__(self, points: np.ndarray, values: np.ndarray, noise: np.ndarray, sizes: np.ndarray) -> None:
        self.points, unknown = points, np.isnan(noise)
        amplitudes = _AMPLITUDE * 2.0**_AMPLITUDE_STEPS
        noise_steps = _NOISE_STEPS if unknown.any() else np.zeros(1)
        noises = np.where(unknown, _NOISE * 2.0 ** noise_steps[:, None] * sizes, noise) + _LEAST_NOISE
        # With all levels in proportion, one eigendecomposition serves every amplitude and level.
        levels, shapes = (noises[:, :1], [noises[-1] / noises[-1, 0]]) if unknown.all() else (np.ones((1, 1)), noises)
        prior = _prior(_AMPLITUDE_STEPS, _AMPLITUDE_SD)[None, :] + _prior(noise_steps, _NOISE_SD)[:, None]
        tried: dict[tuple[int, ...], tuple[float, int, int]] = {}

        def misfit(steps: tuple[int, ...]) -> float:
            if steps not in tried:
                correlation, table = _correlation(points, points, _LENGTH * 2.0 ** np.array(steps)), []
                for shape in shapes:
                    spectrum, vectors = np.linalg.eigh(correlation / np.outer(shape, shape))
                    variances = amplitudes[None, :, None] ** 2 * np.maximum(spectrum, 0) + levels[:, :, None] ** 2
                    terms = (vectors.T @ (values / shape)) ** 2 / variances + np.log(variances)
                    table.append(terms.sum(axis=-1) + 2 * np.log(shape).sum())
                total = np.vstack(table) + prior + _prior(np.array(steps), _LENGTH_SD).sum()
                tried[steps] = (total.min(), *divmod(int(total.argmin()), len(amplitudes)))
            return tried[steps][0]

        steps = min(((int(step),) * points.shape[1] for step in _LENGTH_STEPS), key=misfit)
        for axis in 2 * list(range(points.shape[1])):
            steps = min(((*steps[:axis], int(step), *steps[axis + 1 :]) for step in _LENGTH_STEPS), key=misfit)
        _, level, amplitude = tried[steps]
        self.lengths, self.amplitude, self.noise = (
            _LENGTH * 2.0 ** np.array(steps),
            amplitudes[amplitude],
            noises[level],
        )
        covariance = self.amplitude**2 * _correlation(points, points, self.lengths) + np.diag(self.noise**2)
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        self._white_values = self._whiten @ values

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and standard deviation, without the noise."""
        cross = self.amplitude**2 * _correlation(points, self.points, self.lengths) @ self._whiten.T
        variance = 2 * self.amplitude**2 - np.sum(cross**2, axis=1)
        return cross @ self._white_values, np.sqrt(np.maximum(variance, 1e-18))
