"""A network solved by modified nodal analysis, in which an impedance may be zero."""

import numpy as np

from streamid.arrays import Complex, Index, Mask
from streamid.estimation.refined.network import Network


class Circuit:
    """The state x holds the vertices' voltages v and then the sections' currents f, each with a slot for every phase.

        [Y_shunt  B] [v]   [i]
        [Aᵀ      −Z] [f] = [0]

    A and B are the incidence matrix with the ratios α and β. A `driven` node has its voltage as its input and its
    current as its output. Every other node has them the other way round. What no driven node reaches is dead.

    Attributes:
        hybrid: (node, node), from inputs to outputs. With one driven node it holds the bus impedance matrix, and
            with all nodes driven it is Y.
        state: (element, phase, node), from inputs to x. The elements are the vertices and then the sections.
        response: (element, phase, node), to the outputs from a current drawn at a vertex, or from a voltage dropped
            in a section. By the compensation theorem, a small shunt or impedance moves `hybrid` by response ⊗ state.
        own: (element, phase, element, phase), the same for x in place of the outputs.
    """

    def __init__(self, network: Network, driven: Mask, injections: Complex | None = None) -> None:
        """`injections` (node, node) gives those from the inputs, where they are not the same."""
        layout, islands = network.layout, network.islands()
        self.live: Mask = np.isin(islands, islands[layout.bus_of[driven]])  # of the vertices
        carrying = network.closed & self.live[network.pairs[:, 0]]
        exists = np.vstack([network.phases & self.live[:, None], network.conductors & carrying[:, None]])
        slots = np.arange(exists.size).reshape(exists.shape)
        nodes, exists = slots[: layout.buses][layout.phases], exists.ravel()
        matrix = _matrix(network, slots, exists)

        # For a driven node the unknown is its current, and its voltage moves to the right-hand side.
        sources, unknowns = matrix[:, nodes[driven]], np.append(nodes[driven], np.flatnonzero(~exists))
        matrix[:, unknowns] = 0
        matrix[unknowns, unknowns] = -1
        inverse = np.linalg.inv(matrix) * exists
        state = inverse[:, nodes]
        state[:, driven] = -(inverse @ sources)
        state = state if injections is None else state @ injections
        self.hybrid: Complex = state[nodes]
        state[nodes[driven]] = np.eye(len(nodes))[driven]
        self.state: Complex = state.reshape(*slots.shape, -1)
        inverse[:, : network.phases.size] *= -1
        self.response: Complex = inverse[nodes].T.reshape(*slots.shape, -1)
        inverse[nodes[driven]] = 0
        self.own: Complex = inverse.reshape(slots.shape + slots.shape)


def _matrix(network: Network, slots: Index, exists: Mask) -> Complex:
    layout = network.layout
    buses, sections = slots[: layout.buses], slots[network.vertices :]
    near, far = slots[network.pairs[:, 0]], slots[network.pairs[:, 1]]
    shunts = layout.matrices(network.shunt * layout.terms_of(layout.phases))
    matrix = np.zeros((slots.size,) * 2, complex)
    matrix[buses[:, :, None], buses[:, None]] = shunts
    matrix[sections[:, :, None], sections[:, None]] = -network.impedances
    matrix[sections, near], matrix[near, sections] = network.ratio.swapaxes(0, 1)
    matrix[sections, far] = matrix[far, sections] = -1
    matrix[~exists] = matrix[:, ~exists] = 0
    return matrix
