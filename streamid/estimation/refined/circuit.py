"""A network solved by modified nodal analysis, in which an impedance may be zero."""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from streamid.arrays import Complex, Index, Mask
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.ports import Ports


class Circuit:
    """The state x holds the vertices' voltages v and then the sections' currents f, each with a slot for every phase.

        [Y_shunt  B] [v]   [i]
        [Aᵀ      −Z] [f] = [0]

    A and B are the incidence matrix with the ratios α and β. A driven node has its voltage as its input and its
    current as its output. Every other node has them the other way round. What no driven node reaches is dead.

    The voltage at a regulator's output is a further input, which takes the place of that section's α V_a − z f. So the
    circuit holds at any position of the taps.

    Attributes:
        hybrid: (node, input), from inputs to outputs. With one driven node it holds the bus impedance matrix, and
            with all nodes driven it is Y.
        state: (element, phase, input), from inputs to x. The elements are the vertices and then the sections.
        response: (element, phase, node), to the outputs from a current drawn at a vertex, or from a voltage dropped
            in a section. By the compensation theorem, a small shunt or impedance moves `hybrid` by response ⊗ state.
        own: (element, phase, element, phase), the same for x in place of the outputs.
        metered_at: for each section with a ratio behind a through meter, that meter's bus.
    """

    def __init__(self, network: Network, ports: Ports) -> None:
        layout, driven, islands = ports.layout, ports.driven, network.islands()
        self.live: Mask = np.isin(islands, islands[layout.bus_of[driven]])  # of the vertices
        carrying = network.closed & self.live[network.pairs[:, 0]]
        exists = np.vstack([network.phases & self.live[:, None], network.conductors & carrying[:, None]])
        slots = np.arange(exists.size).reshape(exists.shape)
        nodes, exists = slots[: layout.buses][layout.phases], exists.ravel()
        self.metered_at = _metered_at(network, ports)
        matrix = _matrix(network, slots, exists, self.metered_at)
        regulators = slots[network.vertices :][: len(layout.regulators)]
        taps = regulators[layout.phases[layout.regulators[:, 1]]]
        matrix[taps] = 0
        matrix[taps, nodes[layout.regulated]] = -1.0 * exists[taps]
        # For a driven node the unknown is its current, and its voltage moves to the right-hand side.
        sources, unknowns = matrix[:, nodes[driven]], nodes[driven]
        matrix[:, unknowns] = 0
        matrix[unknowns, unknowns] = -1
        inverse, used = np.zeros_like(matrix), np.ix_(exists, exists)
        inverse[used] = _inverse(matrix[used])
        state = inverse[:, nodes]
        state[:, driven] = -(inverse @ sources)
        state = np.hstack([state if ports.injections is None else state @ ports.injections, -inverse[:, taps]])
        self.hybrid: Complex = state[nodes]
        state[nodes[driven]] = np.eye(*self.hybrid.shape)[driven]
        self.state: Complex = state.reshape(*slots.shape, -1)
        inverse[:, : network.phases.size] *= -1
        inverse[:, taps] = 0
        self.response: Complex = inverse[nodes].T.reshape(*slots.shape, -1)
        inverse[nodes[driven]] = 0
        self.own: Complex = inverse.reshape(slots.shape + slots.shape)


def _inverse(matrix: Complex) -> Complex:
    """A network's matrix is sparse, which pays from about 100 rows on."""
    if len(matrix) < 100:
        return np.linalg.inv(matrix).astype(complex)
    try:
        inverse: Complex = splu(csc_array(matrix)).solve(np.eye(len(matrix), dtype=complex))
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error
    return inverse


def _metered_at(network: Network, ports: Ports) -> dict[int, int]:
    """A through meter's reading has passed the ratios behind it, so what they add to a current must not flow twice."""
    sections = np.flatnonzero(network.transformers).tolist() if ports.unmetered else []
    meters = {section: network.meter_before(network.pairs[section, 0], ports.source) for section in sections}
    return {section: meter for section, meter in meters.items() if meter is not None}


def _matrix(network: Network, slots: Index, exists: Mask, metered_at: dict[int, int]) -> Complex:
    layout = network.layout
    buses, sections = slots[: layout.buses], slots[network.vertices :]
    near, far = slots[network.pairs[:, 0]], slots[network.pairs[:, 1]]
    shunts = layout.matrices(network.shunt * layout.terms_of(layout.phases))
    matrix = np.zeros((slots.size,) * 2, complex)
    matrix[buses[:, :, None], buses[:, None]] = shunts
    matrix[sections[:, :, None], sections[:, None]] = -network.impedances
    matrix[sections[:, :, None], near[:, None]] = network.ratio[:, 0]
    matrix[near[:, None], sections[:, :, None]] = network.ratio[:, 1]
    for section, meter in metered_at.items():
        matrix[slots[meter], sections[section, :, None]] -= network.ratio[section, 1] - np.eye(slots.shape[1])
    matrix[sections, far] = matrix[far, sections] = -1
    matrix[~exists] = matrix[:, ~exists] = 0
    return matrix
