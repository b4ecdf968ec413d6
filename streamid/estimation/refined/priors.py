"""What is assumed of the parameters before the data are seen."""

import numpy as np
from scipy.linalg import block_diag

from streamid.arrays import Complex, Real
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.warming import time_of_day

_OFF_NOMINAL = 0.1  # how far a power transformer's ratio may be from its nominal one
_PINNED = 1e6  # times the precision of its prior, for what is held fixed


def prior(problem: Problem, model: Model) -> tuple[Complex, Complex]:
    """The precision matrix of the parameters, and the step from the model to their mean."""
    network, spans = model.network, model.spans
    # α and β are one ratio, seen by the voltage and by the current.
    ratio = np.kron(np.eye(2) + _PINNED * np.array([[1, -1], [-1, 1]]), np.eye(network.phases.shape[1]))
    precision = block_diag(
        _gains(problem),
        np.eye(len(model.coupling)),
        _shunts(problem, model),
        np.eye(network.z.size) / largest_impedance(problem) ** 2 + 0j,
        *[ratio / (2 * _OFF_NOMINAL**2)] * int(network.transformers.sum()),
    )
    mean = np.zeros(len(precision), complex)
    mean[spans.ratios] = 1
    if memory := problem.memory:
        mean, precision = memory.model.parameters, precision + problem.memory_weight * (memory.precision - precision)
        causes = time_of_day(problem, model)
        pull = precision @ causes  # The Woodbury identity adds their covariance.
        precision = precision - pull @ np.linalg.solve(np.eye(pull.shape[1]) + causes.conj().T @ pull, pull.conj().T)
    return precision, mean - model.parameters


def largest_impedance(problem: Problem) -> float:
    """In ohms: the one across which the largest current would drop the whole voltage."""
    currents, voltages = np.split(problem.scale, 2)
    return float(voltages.max() / currents.max())


def mean_gain_weights(problem: Problem) -> Real:
    """(2, channel): each channel's weight in the mean gain of the currents, and of the voltages."""
    counted = np.append(problem.layout.metered & ~problem.idle, np.ones(problem.layout.nodes))
    weights = (
        np.repeat(np.eye(2), problem.layout.nodes, axis=1)
        * counted.astype(float)
        / np.add(*problem.layout.error_variances)
    )
    return weights / weights.sum(axis=1, keepdims=True)


def _gains(problem: Problem) -> Real:
    """Each is spread over its accuracy class.

    No data show the mean gain of the currents, or of the voltages, since the impedances scale to make up for it. Both
    are pinned at zero here, and uncertainty.py adds what they can do.
    """
    variance, weights = np.add(*problem.layout.error_variances), mean_gain_weights(problem)
    variance[problem.layout.nodes :] *= problem.voltage_spread**2
    return np.diag(1 / variance) + _PINNED * weights.T / (weights**2 @ variance) @ weights


def _shunts(problem: Problem, model: Model) -> Real:
    """The currents show the sum of the shunts, but a shunt at one bus looks like errors of the voltages.

    So the sum is free, and is expected to be shared in proportion to the lines' impedances, as their charging is. Each
    bus may differ from its share by so much that the sum could as well be one capacitor bank.

    Beside unmetered load no shunt can be told. They are pinned at zero, and their current counts as such load.
    """
    network, layout, loads = model.network, model.layout, 1 / largest_impedance(problem)
    if model.ports.unmetered:
        return np.eye(network.shunt.size) * (_PINNED / loads) ** 2
    lengths = np.bincount(network.pairs.ravel(), np.repeat(network.sizes * network.closed, 2), network.vertices)
    shares = (lengths[: layout.buses, None] + 1e-30) * layout.terms_of(layout.phases)
    shares = loads * shares / np.maximum(shares.sum(axis=0), 1e-100)
    spread = np.abs(network.shunt.sum(axis=0)).max() ** 2 / layout.buses + (1e-4 * loads) ** 2
    precision = np.zeros(shares.shape * 2)
    for term, share in enumerate(shares.T):
        precision[:, term, :, term] = (np.eye(len(share)) - np.outer(share, share) / (spread + share @ share)) / spread
    return precision.reshape(shares.size, -1)
