"""What no amount of data can tell, set apart from the rest so that it does not hold the rest back.

- A line shows z f only for the currents f that it carries. Without a neutral current, its zero sequence is unknown.
- A closed switch has an impedance that cannot be told from zero, and so no admittance.
- A regulator's taps hide its impedance.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complex, Index, Mask
from streamid.estimation.refined.circuit import Circuit
from streamid.estimation.refined.least_squares import diagonal_blocks
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.priors import usual_shape
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.regulators import NO_CURRENT, Regulator

_UNKNOWN = 0.7  # of a line's self impedance: the standard deviation of a part of its matrix that no current shows
_SWITCH = 0.05  # of the median impedance. A section that is surely below this is a switch,
_WELL_KNOWN = 0.02  # unless its relative standard deviation is below this.


@dataclass(frozen=True)
class Identifiable:
    model: Model  # with usual values for what is unknown, and with each regulator at its present ratio
    covariance: Complex  # (parameter, parameter), of what is known
    unknown: Complex  # (section, term, term): the covariance of the rest
    switches: Mask  # of the sections
    ideal: Mask  # the switches, and the regulators whose impedance does not show
    regulators: list[Regulator]


def identifiable(problem: Problem, model: Model, covariance: Complex) -> Identifiable:
    """`covariance` is that of the model's parameters, and is overwritten."""
    network, span, terms = model.network, model.spans.impedances, model.network.z.shape[1]
    hidden, shape = _without_current(problem, model), usual_shape(model.layout, network.conductors)[..., None]
    shown = np.eye(terms) - hidden
    scale = np.linalg.pinv(shown @ shape) @ shown  # (section, 1, term): the multiple of the usual shape that fits best
    size = np.abs(scale @ network.z[..., None]).ravel()
    deviation = np.sqrt(np.abs(scale @ diagonal_blocks(covariance[span, span], terms) @ scale.conj().mT)).ravel()
    z = ((shown + hidden @ shape @ scale) @ network.z[..., None])[..., 0]
    for section in np.flatnonzero(hidden.any(axis=(1, 2))):
        own = slice(span.start + terms * section, span.start + terms * (section + 1))
        covariance[own] = shown[section] @ covariance[own]
        covariance[:, own] = covariance[:, own] @ shown[section].conj().T
    entries = model.layout.terms(np.eye(model.layout.phases.shape[1] ** 2).reshape(-1, *network.ratio.shape[2:]) + 0j)
    any_matrix = entries.T @ entries  # the covariance of the terms, if each entry has unit variance
    unknown = hidden @ any_matrix @ hidden.conj().mT * (2 * _UNKNOWN * np.hypot(size, deviation)[:, None, None]) ** 2

    lines = network.closed & ~network.transformers
    typical = np.median(size[known]) if (known := lines & (deviation < size / 3)).any() else 0
    switches = lines & (size + 4 * deviation < _SWITCH * typical) & (deviation > _WELL_KNOWN * size)
    switches &= (network.pairs < model.layout.buses).all(axis=1)

    regulators = [Regulator(problem, model, section) for section in range(len(model.layout.regulators))]
    ratio, shunt, ideal = network.ratio.copy(), network.shunt.copy(), switches.copy()
    for k, each in enumerate(regulators):
        (near, far), square, (ohms, variance) = network.pairs[k], np.ix_(each.phases, each.phases), each.impedance
        # The two shunts that stand for the steps of its current cancel.
        moved = ratio[k, 1].T @ model.layout.matrices(shunt[far] * model.layout.terms_of(each.phases)) @ ratio[k, 1]
        shunt[near], shunt[far] = shunt[near] + model.layout.terms(moved), 0
        into, out_of = (model.spans.shunts.start + terms * bus + np.arange(terms) for bus in (near, far))
        squared = np.mean(np.abs(ratio[k, 1].diagonal()[each.phases])) ** 2 * model.layout.terms_of(each.phases)
        for side in (covariance, covariance.T):
            side[into], side[out_of] = side[into] + squared[:, None] * side[out_of], 0
        present, matrix = np.zeros((2, *ratio.shape[2:]), complex)
        present[square], matrix[square] = each.ratio(problem.present), ohms
        ratio[k] = present
        z[k], ideal[k] = model.layout.terms(matrix), not ohms.any()
        _replace_errors(covariance, model, k, any_matrix * variance * 2 * (not ideal[k]))
        unknown[k] = any_matrix * variance * 2 * ideal[k]
    network = replace(network, z=z, ratio=ratio, shunt=shunt, pairs=_off_idle_buses(problem, network, switches))
    return Identifiable(replace(model, network=network), covariance, unknown, switches, ideal, regulators)


def is_needed(problem: Problem) -> Mask:
    """The buses that current surely passes. A switch to any other could as well be a line to an unloaded end."""
    return ~problem.junctions | np.isin(np.arange(problem.layout.buses), problem.layout.regulators)


def _off_idle_buses(problem: Problem, network: Network, switches: Mask) -> Index:
    """The sections' ends, moved across a switch from a bus that could be an unloaded end, and so far away."""
    island, needed, pairs = network.islands(switches), is_needed(problem), network.pairs.copy()
    for bus in np.intersect1d(network.pairs[switches], np.flatnonzero(~needed)):
        has_phases = (problem.layout.phases >= problem.layout.phases[bus]).all(axis=1)
        if len(twins := np.flatnonzero(needed & has_phases & (island[: len(needed)] == island[bus]))):
            pairs[(pairs == bus) & ~switches[:, None]] = twins[0]
    return pairs


def _without_current(problem: Problem, model: Model) -> Complex:
    """(section, term, term): the projection z ↦ Pᵀ z P, where P projects on the directions that no current takes."""
    network, layout = model.network, model.layout
    if layout.phases.shape[1] == 1:
        return np.zeros((len(network.pairs), 1, 1), complex)
    circuit = Circuit(
        replace(network, shunt=0 * network.shunt), model.ports
    )  # A shunt's current is too faint to count.
    flows = (circuit.state[network.vertices :] * model.ports.currents)[..., : layout.nodes]
    power, directions = np.linalg.eigh(flows @ problem.excitation @ flows.conj().mT)
    unused = directions * (power < NO_CURRENT**2 * power[:, -1:])[:, None] * network.conductors[:, :, None]
    unused[np.linalg.norm(unused, axis=(1, 2)) < 1e-6] = 0
    projection = (unused @ unused.conj().mT)[:, None]
    each_term = layout.matrices(np.eye(len(layout.basis)) * layout.terms_of(network.conductors)[:, None] + 0j)
    return layout.terms(projection.mT @ each_term @ projection).mT


def _replace_errors(covariance: Complex, model: Model, section: int, of_impedance: Complex) -> None:
    """A regulator's present ratio has the errors of its two voltage transformers."""
    layout, entries = model.layout, model.network.ratio[section].size
    impedance = model.spans.impedances.start + len(of_impedance) * section + np.arange(len(of_impedance))
    covariance[impedance] = covariance[:, impedance] = 0
    covariance[np.ix_(impedance, impedance)] = of_impedance
    near, far = layout.by_phase(np.eye(layout.nodes) + 0j)[layout.regulators[section]]
    by_gains = np.eye(len(near))[:, :, None] * (near - far) * model.network.conductors[section][:, None]
    by_gains, voltages = np.tile(by_gains.reshape(-1, layout.nodes), (2, 1)), slice(layout.nodes, 2 * layout.nodes)
    ratio = slice(model.spans.ratios.start + entries * section, model.spans.ratios.start + entries * (section + 1))
    covariance[ratio] = by_gains @ covariance[voltages]
    covariance[:, ratio] = covariance[:, voltages] @ by_gains.T
