"""Whether a fit's residual looks like noise. Its size says little, since Ω was learned from it."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Index, Real
from streamid.estimation.refined.noise import whitener
from streamid.estimation.refined.regression import Regression
from streamid.estimation.refined.warming import warming_covariance

_PREDICTABLE = 0.2  # the share of the residual's variance in one direction that the currents may explain
_SWINGS = 4  # of the resistances, by which they may differ between one load's hours and another's
_UNMETERED = 2e-3  # the share of the variance of the source's changes of current that may be unaccounted for
_NOISIEST = 30  # times the median deviation of the voltages,
_QUIET = 1e-3  # unless it is still below this in a tuple
_OUT_OF_CLASS = 5  # standard deviations, which is three times the class's limit


@dataclass(frozen=True)
class Misfit:
    inflation: float  # how much more the residual follows the currents than noise would; at least 1
    unmetered: Index  # the buses near which current is unaccounted for, the likeliest first
    unexplained: Index  # the buses near which the voltages follow the currents in a way that the network does not
    noisy: Index  # channels
    out_of_class: Index  # channels, the worst first
    noise: Real  # each channel's own, as a relative standard deviation in a tuple

    def __bool__(self) -> bool:
        return any(map(len, (self.unmetered, self.unexplained, self.noisy, self.out_of_class)))


def misfit(point: Regression) -> Misfit:
    problem, model, layout, none = point.problem, point.model, point.model.layout, np.zeros(0, int)
    # Under the model, this is a matrix of independent errors with unit variance.
    residual = model.constraint @ problem.currents_factor * np.sqrt(point.count)
    whitened = point.whitener @ residual
    rows, columns = whitened.shape[0], min(whitened.shape[1], problem.moments.count)
    # Loads that change at different hours see a line at different temperatures, which is no misfit.
    warming = point.whitener @ warming_covariance(problem, model, _SWINGS * point.swing) @ point.whitener.conj().T
    _, strength, right = np.linalg.svd(whitener(np.eye(rows) + warming) @ whitened, full_matrices=False)
    by_chance = 2 * (np.sqrt(rows) + np.sqrt(columns) + 2) ** 2
    is_predictable = strength[0] ** 2 > max(_PREDICTABLE * point.count, by_chance)
    freedom = max(rows * columns - (0 if problem.memory else model.network.z.size + 2 * layout.nodes), rows)

    amperes = np.flatnonzero(model.ports.driven[model.ports.rows])
    steps = problem.moments.cov if problem.moments.steps is None else problem.moments.steps
    unaccounted = point.noise.changes.diagonal().real[amperes] / (
        steps.diagonal().real[model.ports.outputs[amperes]] + 1e-100
    )
    is_unmetered = not problem.memory and unaccounted.max(initial=0) > _UNMETERED

    noise = np.sqrt(point.noise.of_channels(model, problem.scale))
    voltages = layout.nodes + np.flatnonzero(~model.dead[layout.bus_of])
    off = np.abs(model.gain) / np.sqrt(
        np.add(*layout.error_variances) + point.solution.covariance.diagonal()[model.spans.gains].real
    )
    return Misfit(
        inflation=max(1.0, float(np.linalg.norm(whitened) ** 2 - 2 * np.sqrt(freedom)) / freedom),
        unmetered=_near(point, point.noise.changes[:, amperes[unaccounted.argmax()]]) if is_unmetered else none,
        unexplained=_near(point, residual @ right[0].conj()) if is_predictable else none,
        noisy=voltages[noise[voltages] > max(_NOISIEST * np.median(noise[voltages]), _QUIET)],
        out_of_class=np.argsort(-off)[: np.sum(off > _OUT_OF_CLASS)],
        noise=noise,
    )


def _near(point: Regression, direction: Complex) -> Index:
    """The buses at which a current would move the residual most nearly in this direction."""
    layout, reader = point.model.layout, whitener(point.problem.noise_prior.changes)
    columns = reader @ point.model.constraint[:, : layout.nodes]
    explained = np.abs(columns.conj().T @ reader @ direction) / (np.linalg.norm(columns, axis=0) + 1e-100)
    return np.array(list(dict.fromkeys(layout.bus_of[np.argsort(-explained)].tolist()))[:2])
