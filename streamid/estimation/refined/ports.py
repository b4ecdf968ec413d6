"""How the meters' channels enter the regression."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from streamid.arrays import Complex, Index, Mask
from streamid.estimation.refined.layout import Layout


@dataclass(frozen=True)
class Unmetered:
    """What is assumed of the load that no meter sees. Most of it is independent of the inputs, and lands in Ω.

    The rest moves the prediction by Σ_p c_p left_p right_pᵀ J, with the injections J. Each *coupling* c_p is a
    parameter with the prior mean 0 and variance 1.
    """

    upstream: Index  # for each node, the nearest through current that includes its own, or −1
    left: Complex  # (coupling, node): of the outputs
    right: Complex  # (coupling, node): of the inputs


@dataclass(frozen=True)
class Ports:
    """Which channels of Z = (I, V) are the regressors, and which are predicted from them.

    The source is *driven*: its voltage is an input, and its current an output, which is Kirchhoff's law. Everywhere
    else the current is the input and the voltage the output. A bus without a current meter is driven too, as long as
    all other load is metered. At a regulator's output both are inputs, since the taps set the voltage.
    """

    layout: Layout
    driven: Mask  # of the nodes
    unmetered: Unmetered | None = None

    @property
    def source(self) -> int:
        """Its bus, or the first of several that are driven."""
        return int(self.layout.bus_of[self.driven.argmax()])

    @cached_property
    def inputs(self) -> Index:
        """Their channels: one for each node, and then the regulated voltages."""
        nodes = self.layout.nodes
        return np.append(np.arange(nodes) + nodes * self.driven, nodes + np.flatnonzero(self.layout.regulated))

    @cached_property
    def currents(self) -> Mask:
        """Which of the inputs are currents."""
        return self.inputs < self.layout.nodes

    @cached_property
    def rows(self) -> Index:
        """The nodes whose output is measured."""
        return np.flatnonzero((self.layout.metered | ~self.driven) & ~self.layout.regulated)

    @cached_property
    def outputs(self) -> Index:
        """For each of those, its output's channel."""
        return self.rows + self.layout.nodes * ~self.driven[self.rows]

    @cached_property
    def volts(self) -> Mask:
        """Which of the rows are voltages."""
        return ~self.driven[self.rows]

    @cached_property
    def injections(self) -> Complex | None:
        """(node, node): from the inputs to J, in which a through current is less the currents that it includes.

        What is left of it is the load of its *zone*, which reaches to the next meters. None if J is the inputs.
        """
        if not self.unmetered or (self.unmetered.upstream < 0).all():
            return None
        return zone_loads(self.unmetered.upstream)

    @cached_property
    def couplings(self) -> tuple[Complex, Complex]:
        """Their `left`, and their `right` in terms of the inputs."""
        if not self.unmetered:
            return np.zeros((0, self.layout.nodes), complex), np.zeros((0, len(self.inputs)), complex)
        right = self.unmetered.right if self.injections is None else self.unmetered.right @ self.injections
        return self.unmetered.left, np.pad(right, ((0, 0), (0, len(self.inputs) - self.layout.nodes)))

    @classmethod
    def of_y(cls, layout: Layout, kept: Mask) -> Self:
        """With these nodes driven, and each regulator a transformer, a circuit's hybrid matrix is Y."""
        return cls(replace(layout, metered=np.ones(layout.nodes, bool), regulators=layout.regulators[:0]), kept)


def zone_loads(upstream: Index) -> Complex:
    """(node, node): from the currents to each one less those that it includes."""
    return np.eye(len(upstream), dtype=complex) - (np.arange(len(upstream))[:, None] == upstream)


def behind_meters(layout: Layout, upstream: Index) -> Mask:
    """(bus, node): whether that node's through current includes the bus's current."""
    behind = np.zeros((layout.buses, layout.nodes), bool)
    for node, zone in enumerate(upstream):
        while zone >= 0:
            behind[layout.bus_of[node], zone], zone = True, upstream[zone]
    return behind
