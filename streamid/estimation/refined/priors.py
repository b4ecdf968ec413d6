"""What is assumed of the parameters before the data are seen."""

import numpy as np
from scipy.linalg import block_diag

from streamid.arrays import Complex, Mask, Real
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.regulators import NO_CURRENT, floating_windings
from streamid.estimation.refined.warming import warming_since

_OFF_NOMINAL = 0.1  # how far a power transformer's ratio may be from its nominal one
_BETWEEN_TAPS = 0.015  # by which a regulator's ratio in the busy hours may differ from that of its mean voltages
_MUTUAL, _UNUSUAL = 0.35, 0.3  # of the self impedances: the usual mutual one, and how far any entry is from the usual
_BALANCE = 1e-4  # of the currents of a load between phases, to which their gains make them sum to zero
_PINNED = 1e6  # times the precision of its prior, for what is held fixed


def prior(problem: Problem, model: Model) -> tuple[Complex | Real, Complex]:
    """The precision matrix of the parameters, and the step from the model to their mean."""
    network, spans, floating = model.network, model.spans, floating_windings(problem, model)
    ratios = [_ratio(problem, model, k, floating[k]) for k in np.flatnonzero(network.transformers).tolist()]
    tied = (np.eye(2) + _PINNED * np.array([[1, -1], [-1, 1]])) / 2  # α and β are one ratio, of V and of I.
    gains: Complex | Real = _gains(problem)
    mean = np.zeros(len(model.parameters), complex)
    if len(delta := _between_phases(problem)):
        currents, rows = slice(model.layout.nodes), delta / _BALANCE
        gains = gains + 0j
        gains[currents, currents] += rows.conj().T @ rows
        mean[currents] = np.linalg.solve(gains[currents, currents], rows.conj().T @ rows.sum(axis=1))
    precision = block_diag(
        gains,
        np.eye(len(model.coupling)),
        shunt_precision(problem, model),
        *_shapes(network, floating) + np.eye(network.z.shape[1]) / largest_impedance(problem) ** 2,
        *(np.kron(tied, each) for each, _ in ratios),
    )
    mean[spans.ratios] = np.ravel([(each, each) for _, each in ratios])
    if memory := problem.memory:
        mean, precision = memory.model.parameters, precision + problem.memory_weight * (memory.precision - precision)
        causes = warming_since(problem, model)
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


def usual_shape(layout: Layout, phases: Mask) -> Real:
    """(section, term): those of an impedance matrix with ones on its diagonal, and the usual mutual impedances."""
    unit, exists = np.eye(phases.shape[1]), phases[:, None] & phases[:, :, None]
    return layout.terms((unit + _MUTUAL * (1 - unit)) * exists + 0j).real


def _shapes(network: Network, floating: Mask) -> Real:
    """(section, term, term): an impedance matrix is any multiple of the usual shape, give or take a share of its size.

    That keeps the entries plausible that no current shows, such as a three-wire line's zero sequence. The shape of
    a transformer with a `floating` winding is held, or it would chase the voltage to earth.
    """
    layout, (p, q) = network.layout, np.triu_indices(network.phases.shape[1])
    entries = layout.matrices(np.eye(len(p)) + 0j).real[:, p, q].T * layout.terms_of(network.conductors)[:, None]
    usual = entries @ usual_shape(layout, network.conductors)[..., None]
    departures = entries - usual @ (usual.mT @ entries) / (usual.mT @ usual + 1e-100)
    deviation = _UNUSUAL * np.hypot(network.sizes, np.median(network.sizes)) + 1e-30
    precision = departures.mT @ departures
    precision[floating] = entries[floating][:, p != q].mT @ entries[floating][:, p != q] * 1e4
    return precision / deviation[:, None, None] ** 2


def _ratio(problem: Problem, model: Model, section: int, is_floating: bool = False) -> tuple[Real, Complex]:
    """The precision and the mean of its entries.

    A regulator's is near the ratio of its mean voltages. A transformer's windings may turn or block each sequence.
    A floating winding is held at blocking the zero sequence, since no data would keep that part from running off.
    """
    network, layout = model.network, model.layout
    unit = np.eye(layout.phases.shape[1])
    if network.regulators[section]:
        near, far = layout.by_phase(problem.moments.mean[layout.nodes :])[network.pairs[section]]
        ratio = np.divide(np.abs(far), np.abs(near), out=np.ones(len(unit)), where=near * far != 0)
        return np.eye(unit.size) / _BETWEEN_TAPS**2, np.diag(ratio) + 0j
    windings = np.array([np.roll(unit, k, axis=1).ravel() for k in range(len(unit))]) * (len(unit) > 1)
    precision = np.linalg.inv(np.diag(np.where(unit, _OFF_NOMINAL, 1e-3).ravel() ** 2) + windings.T @ windings)
    return precision + is_floating * _PINNED, unit - is_floating / len(unit) + 0j


def _between_phases(problem: Problem) -> Complex:
    """(direction, node): the currents u of the loads between phases. They sum to zero, so Σ u (1 − gain) = 0."""
    bus_of, currents = problem.layout.bus_of, problem.current_directions.conj()
    currents = currents[~currents[:, problem.layout.through].any(axis=1)]
    counts = np.bincount(bus := bus_of[np.abs(currents).argmax(axis=1)], minlength=problem.layout.buses)
    is_short = counts < np.bincount(bus_of, ~problem.idle)
    sums = np.bincount(bus, np.abs(currents.sum(axis=1)), problem.layout.buses)
    return currents[(is_short & (sums < NO_CURRENT))[bus]]


def _gains(problem: Problem) -> Real:
    """Each is spread over its accuracy class.

    No data show the mean gain of the currents, or of the voltages, since the impedances scale to make up for it. Both
    are pinned at zero here, and uncertainty.py adds what they can do.
    """
    variance, weights = np.add(*problem.layout.error_variances), mean_gain_weights(problem)
    variance[problem.layout.nodes :] *= problem.voltage_spread**2
    return np.diag(1 / variance) + _PINNED * weights.T / (weights**2 @ variance) @ weights


def shunt_precision(problem: Problem, model: Model) -> Real:
    """The currents show the sum of the shunts, but a shunt at one bus looks like errors of the voltages.

    So the sum is free, and is expected to be shared in proportion to the lines' impedances, as their charging is. Each
    bus may differ from its share by so much that the sum could as well be one capacitor bank. An unloaded end has
    none, since its drop would look just like its voltage's error.

    A step of a regulator's ratio draws Δα f more at its input. That is (f / V) (ΔV_b − α ΔV_a), which a shunt at its
    output and an opposite one at its input stand for. So that pair is free.

    Beside unmetered load no shunt can be told. They are pinned at zero, and their current counts as such load.
    """
    network, layout, loads = model.network, model.layout, 1 / largest_impedance(problem)
    if model.ports.unmetered:
        return np.eye(network.shunt.size) * (_PINNED / loads) ** 2
    at_regulators = np.isin(np.arange(layout.buses), layout.regulators)
    spread = np.abs(network.shunt[~at_regulators].sum(axis=0)).max() ** 2 / layout.buses
    own = 1 / (spread + (np.where(at_regulators, _BETWEEN_TAPS, 1e-4) * loads) ** 2)
    own[_dead_ends(problem, model)[: layout.buses]] = (_PINNED / loads) ** 2
    precision = np.zeros(network.shunt.shape * 2)
    for term, free in enumerate(shunt_shapes(problem, model)):
        pull = own[:, None] * free  # The Woodbury identity adds their covariance.
        precision[:, term, :, term] = np.diag(own) - pull @ np.linalg.solve(np.eye(len(free.T)) + free.T @ pull, pull.T)
    return precision.reshape(network.shunt.size, -1)


def shunt_shapes(problem: Problem, model: Model) -> Real:
    """(term, bus, shape), in siemens of a generous size: the lines' charging, and then each regulator's pair."""
    network, layout = model.network, model.layout
    sizes = network.sizes * network.closed * ~_dead_ends(problem, model)[network.pairs].any(axis=1)
    lengths = np.bincount(network.pairs.ravel(), np.repeat(sizes, 2), network.vertices)
    shares = (lengths[: layout.buses, None] + 1e-30) * layout.terms_of(layout.phases)
    shapes = np.zeros((*shares.T.shape, 1 + len(layout.regulators)))
    shapes[..., 0] = (shares / np.maximum(shares.sum(axis=0), 1e-100)).T
    for k, (near, far) in enumerate(layout.regulators):
        ratio = _ratio(problem, model, k)[1].diagonal().real[network.conductors[k]].mean()
        shapes[:, [near, far], 1 + k] = np.outer(layout.terms_of(network.conductors[k]), [-(ratio**2), 1])
    return shapes / largest_impedance(problem)


def _dead_ends(problem: Problem, model: Model) -> Mask:
    return model.network.dead_ends(problem.junctions & (np.bincount(model.layout.bus_of, model.ports.driven) == 0))
