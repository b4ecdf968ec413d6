"""What is fitted, and what it is fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.layout import Layout


@dataclass(frozen=True)
class Model:
    """A grid and its sensors: D_i I = Y D_v V, up to noise, on the measured Z = (I, V).

    The parameters are the branches' terms, the shunts' terms and the logarithms of D, in that order.
    """

    layout: Layout
    pairs: Index  # (branch, 2): buses, the lower first
    series: Complex  # (branch, term)
    shunt: Complex  # (bus, term)
    correction: Complex  # the diagonal of D: a channel's true value over its reading
    noise: Real  # each channel's variance in a tuple

    @cached_property
    def y(self) -> Complex:
        return self.layout.assemble(self.elements, np.vstack([self.series, self.shunt]))

    @property
    def grounded(self) -> Complex:
        """The branches' part of Y, with just enough to ground that it has an inverse."""
        return self.layout.assemble(self.pairs, self.series) + 1e-9 * self.strength.max(initial=1e-9) * np.eye(
            self.layout.nodes
        )

    @cached_property
    def elements(self) -> Index:
        """The branches' pairs, then the shunts'."""
        return np.vstack([self.pairs, self.layout.grounds])

    @cached_property
    def constraint(self) -> Complex:
        """The rows of [1, −Y] that belong to metered nodes, for corrected data."""
        y = self.layout.assemble(self.pairs, self.series) + self.shunt_on_corrected
        return np.hstack([np.eye(len(y)), -y])[self.layout.metered]

    @cached_property
    def shunt_on_corrected(self) -> Complex:
        """The shunts act on the voltages as they are read, which makes the currents' sum linear in the parameters.

        That sum is known so closely that the product of a shunt and a correction would bend the cost sharply.
        """
        return self.layout.assemble(self.layout.grounds, self.shunt) / self.correction[self.layout.nodes :]

    @property
    def parameters(self) -> Complex:
        return np.concatenate([self.series.ravel(), self.shunt.ravel(), np.log(self.correction)])

    @property
    def shunt_span(self) -> slice:
        return slice(self.series.size, self.series.size + self.shunt.size)

    @property
    def correction_span(self) -> slice:
        return slice(self.series.size + self.shunt.size, None)

    @property
    def strength(self) -> Real:
        """The size of each branch's admittance."""
        return np.linalg.norm(self.layout.matrices(self.series), axis=(1, 2))

    @property
    def summed(self) -> Complex:
        """Each branch's admittance, summed over its phases."""
        return np.trace(self.layout.matrices(self.series), axis1=1, axis2=2)

    @property
    def reach(self) -> Real:
        """For each branch, how large it could be by its own size and its neighbours'."""
        strongest = np.zeros(self.layout.buses)
        np.maximum.at(strongest, self.pairs.ravel(), np.repeat(self.strength, 2))
        return strongest[self.pairs].min(axis=1)

    @property
    def backbone(self) -> Mask:
        """The branches of the strongest spanning tree."""
        return np.isin(np.arange(len(self.pairs)), self.layout.spanning_tree(self.pairs, -self.strength))

    @property
    def backwards(self) -> Mask:
        """The branches of the backbone whose impedance is the negative of a line's."""
        return self.backbone & (self.summed.real < np.minimum(self.summed.imag, 0))

    @property
    def line_charging(self) -> float:
        """A generous size for the shunt at one end of one line."""
        at_lines = ~np.isin(np.arange(self.layout.buses), self.pairs[self.layout.transformers(self.pairs)])
        return float(
            3 * np.abs(self.shunt[at_lines].sum(axis=0)).max() / self.layout.buses + 1e-5 * np.median(self.strength)
        )

    def mostly_wanders(self, wander: Real) -> bool:
        """Whether these lasting variances count beside the noise, in most channels."""
        return bool(np.median(wander / self.noise) > 0.03)

    def moved(self, step: Complex) -> Self:
        """The corrections move in proportion, which keeps the residual linear in them."""
        return replace(
            self,
            series=self.series + step[: self.series.size].reshape(self.series.shape),
            shunt=self.shunt + step[self.shunt_span].reshape(self.shunt.shape),
            correction=self.correction * (1 + step[self.correction_span]),
        )

    def with_branches(self, pairs: Index, series: Complex | None = None) -> Self:
        """With more branches, which start at zero unless given."""
        series = np.zeros((len(pairs), self.layout.terms), complex) if series is None else series
        return replace(self, pairs=np.vstack([self.pairs, pairs]), series=np.vstack([self.series, series]))

    def only_branches(self, keep: Mask | Index) -> Self:
        return replace(self, pairs=self.pairs[keep], series=self.series[keep])

    def adjacency(self) -> Mask:
        linked = np.zeros((self.layout.buses,) * 2, bool)
        linked[tuple(self.pairs.T)] = True
        return linked | linked.T

    def bypasses(self, junctions: Mask) -> Mask:
        """(bus, bus): the pairs that are joined by a path through junctions alone."""
        linked = self.adjacency()
        cluster = connected_components(linked & junctions & junctions[:, None], directed=False)[1]
        touches = linked[:, junctions] @ (cluster[junctions, None] == np.arange(len(cluster)))
        return touches @ touches.T
