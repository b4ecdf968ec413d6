"""The admittance matrix of a fitted network, Kron-reduced to the buses whose lines the data can tell."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.least_squares import Derivatives
from streamid.estimation.refined.model import Model, Sensitivity
from streamid.estimation.refined.ports import Ports
from streamid.estimation.refined.uncertainty import Uncertainty


@dataclass(frozen=True)
class Reduction:
    nodes: Index  # of the layout, that are kept
    y: Complex  # (node, node) in siemens, referred to the first bus, with zeros for the nodes that are not kept
    slopes: Derivatives  # of `y`, by the model's parameters
    rel_error: float  # the expected error of Y in the Frobenius norm, over its size
    weights: Real  # for each section, by how much of that size Y moves if the section changes by its own size
    shares: Real  # about each section's part of the squared error
    direct: Mask  # the closed sections that are branches of Y as they stand
    clusters: list[tuple[Index, Mask]]  # around each group of eliminated vertices: the buses, and the sections


def reduction(model: Model, errors: Uncertainty) -> Reduction:
    """The ends of an ideal section are one bus in Y, which has the injections of both."""
    network, layout, nodes = model.network, model.layout, model.layout.nodes
    kept = ~errors.untold[layout.bus_of] & (errors.place[layout.bus_of] == layout.bus_of)
    network = replace(network, z=network.z * ~errors.ideal[:, None])
    seen = Model.of(Ports.of_y(layout, kept), network, np.zeros(2 * nodes, complex))
    network = replace(network, pairs=errors.place[network.pairs], closed=network.closed & ~errors.ideal)
    selection = np.diag(kept + 0j)
    slopes = Sensitivity(seen, selection, np.vstack([0 * selection, selection])).of_parameters()
    # Y owes nothing to the sensors or to unmetered load, and the shunts stand for the latter where there is any.
    first = seen.spans.impedances.start if model.ports.unmetered else seen.spans.shunts.start
    padding = (len(model.parameters) - len(seen.parameters) + first, 0), (0, 0)
    slopes = Derivatives(np.pad(slopes.left[first:], padding), np.pad(slopes.right[first:], padding))

    linked, clusters = network.adjacency(), []
    label = connected_components(linked & errors.untold & errors.untold[:, None], directed=False)[1]
    for each in np.unique(label[errors.place[errors.untold]]):
        sections = network.closed & (label[network.pairs] == each).any(axis=1)
        buses = np.setdiff1d(network.pairs[sections], np.flatnonzero(errors.untold))
        clusters.append((buses, sections))
    around = np.zeros(linked.shape, bool)
    for buses, _ in clusters:
        around[np.ix_(buses, buses)] = True
    between = network.closed & ~errors.untold[network.pairs].any(axis=1)
    pattern = (linked | around | np.eye(len(linked), dtype=bool))[np.ix_(layout.bus_of, layout.bus_of)]
    y = seen.circuit.hybrid * (pattern & kept & kept[:, None])

    siemens = 1 / np.abs(layout.base)[layout.bus_of]  # The error is that of Y as it is published.
    relative = Derivatives(
        slopes.left * siemens / np.linalg.norm(y * siemens * siemens[:, None]), slopes.right * siemens
    )
    direct = between & ~around[tuple(network.pairs.T)]
    return Reduction(np.flatnonzero(kept), y, slopes, *_error(model, errors, relative, between), direct, clusters)


def _error(model: Model, errors: Uncertainty, slopes: Derivatives, between: Mask) -> tuple[float, Real, Real]:
    """The root of E‖ΔY‖², with the sections' weights and shares. Those `between` join two kept buses."""
    network, span = model.network, model.spans.impedances
    rest = slice(model.spans.shunts.start, None)
    overlap = np.triu(slopes[rest].information())
    overlap += np.triu(overlap, 1).conj().T
    covariance = errors.covariance[rest, rest] + errors.systematic[:, rest].T @ errors.systematic[:, rest].conj()
    # For each section, ‖ΔY‖² of a change by its own size, and its relative variance.
    own = np.zeros(len(model.parameters))
    own[rest] = overlap.diagonal().real
    exists = network.layout.terms_of(network.conductors)
    weight = np.sum(own[span].reshape(exists.shape) * np.abs(network.z) ** 2 * exists, axis=1)
    variance = np.max(errors.covariance.diagonal()[span].real.reshape(exists.shape) * exists, axis=1)
    variance /= network.sizes**2 + 1e-60
    # The errors are Gaussian in z. A line whose impedance could be near zero has no upper limit on its admittance.
    skew = variance * (np.maximum(1 - 2 * np.sqrt(variance), 0.1) ** -2 - 1)
    more = between * (skew + 2 * errors.doubtful) + errors.off_the_line * ~errors.ideal + errors.switches
    return (
        float(np.sqrt(abs(np.vdot(overlap, covariance)) + weight @ more)),
        np.sqrt(weight),
        weight * (variance + more),
    )
