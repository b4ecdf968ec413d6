"""What the meters see, from regressions that need no network: the source, their order, and unmetered load."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.changes import UNACCOUNTED, Changes, regress
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.ports import Ports, behind_meters
from streamid.estimation.refined.zones import Zones

_UNEXPLAINED = 0.1  # the same for the voltage drops, where the source has no current meter
_NOISIEST = 2e-4  # of a voltage averaged over a second: what its sensor may add to those drops
_PASSIVE = 1.05  # No voltage follows another by more than this, unless an unmetered load moves both.
_REACHES_SOURCE = 0.6  # A current bypasses the source if less than this share of its changes shows at the source,
_EVIDENT = 6  # by so many standard deviations.
_WHOLE = 0.95  # Losses, and loads that move together, add to that share. Only sensors' errors take a little from it.


class Bypass(NamedTuple):
    node: int
    meter: int  # the node whose current should include this one's
    share: float  # of this one's changes that show there


@dataclass(frozen=True)
class Metering(Changes):
    levels: Complex  # (channel, channel): the covariance of Z itself
    window: float  # seconds

    @cached_property
    def ports(self) -> Ports:
        """Those of a fully metered feeder, unless the data show other load."""
        layout, source = self.layout, self.layout.bus_of == self._source
        if not (layout.through | layout.regulated & ~layout.metered).any() and not self._has_unmetered_load:
            return fully_metered(layout, self.scale)
        return Ports(layout, source, Zones(self, self._source, self._with_voltage_meters(self._upstream())).unmetered)

    def bypasses(self, ports: Ports) -> list[Bypass]:
        """The currents that do not come from the source, or else those that their nearest meter sees too little of."""
        if not ports.unmetered:
            return []
        found, phase, upstream = list[Bypass](), self.layout.phase_of, ports.unmetered.upstream
        sources, loads = np.flatnonzero(ports.driven & self.layout.metered), self.varying & ~ports.driven
        for source in sources.tolist():
            for node in np.flatnonzero(loads & (phase == phase[source])).tolist():
                slope, deviation = self.slope(source, node)
                if -slope < _REACHES_SOURCE and 1 + slope > _EVIDENT * deviation + self._by_voltage(source)[node]:
                    found.append(Bypass(node, source, -slope))
        for meter in () if found else np.union1d(sources, upstream[upstream >= 0]).tolist():
            sign, zone = (-1, -1) if ports.driven[meter] else (1, meter)
            if len(nodes := np.flatnonzero(loads & (phase == phase[meter]) & (upstream == zone))):
                slopes, variances, _ = self.regression(np.array([meter]), nodes)
                shares = sign * slopes[0].real
                short = np.flatnonzero(self._is_short(meter, nodes, shares, variances[0]))
                found += [Bypass(int(nodes[k]), meter, float(shares[k])) for k in short]
        return found

    @cached_property
    def _source(self) -> int:
        """The bus with the most power if the next largest current comes from there, else the stiffest without one."""
        layout = self.layout
        own = _largest(layout, np.where(layout.metered & ~layout.through, apparent_power(self.scale), 0))
        in_phase = layout.phase_of == layout.phase_of[0]
        blind = np.flatnonzero(_is_complete(layout)[layout.bus_of] & ~layout.metered & in_phase)
        node = np.flatnonzero((layout.bus_of == own) & in_phase)[0]
        others = np.flatnonzero(self.carrying & in_phase & (layout.bus_of != own))
        if not len(blind):
            return own
        if self.carrying[node] and len(others) and self.slope(node, others[self.variance[others].argmax()])[0] < -0.5:
            return own
        drops = self.changes[np.ix_(layout.nodes + blind, np.flatnonzero(self.carrying & in_phase))]
        return int(layout.bus_of[blind[(drops.sum(axis=1) * (1 - 1j)).real.argmin()]])

    @cached_property
    def _loads(self) -> Mask:
        return self.carrying & (self.layout.bus_of != self._source)

    @cached_property
    def varying(self) -> Mask:
        """The loads that change by more than their voltage accounts for."""
        return np.abs(Zones(self, self._source, np.full(self.layout.nodes, -1)).excited).sum(axis=0) > 0

    @cached_property
    def _has_unmetered_load(self) -> bool:
        """Whether the metered currents, and the voltages where none is metered, leave the rest unexplained."""
        layout, nodes = self.layout, self.layout.nodes
        driven = ~layout.metered | (layout.bus_of == self._source)
        inputs = np.append(np.flatnonzero(self._loads), nodes + np.flatnonzero(driven | layout.regulated))
        if self.count < len(inputs) + 8 or not self._loads.any():
            return False
        plain = self.changes + np.diag(1e-14 * self.scale**2)
        sums, volts = np.flatnonzero(driven & layout.metered), nodes + np.flatnonzero(~driven & ~layout.regulated)
        slopes, variances, residual = regress(plain, volts, inputs, self.count)
        follows = np.abs(slopes) - _EVIDENT * np.sqrt(variances)
        if len(np.unique(layout.bus_of[driven])) > 1 and (follows[:, inputs >= nodes] > _PASSIVE).any():
            return True
        if len(sums):
            slopes, variances, residual = regress(plain, sums, inputs, self.count)
            # The angle of a steady source follows the unmetered current, which then looks like an absurdly large shunt.
            own = (inputs >= nodes) & ((layout.bus_of == self._source) | layout.regulated)[inputs % nodes]
            volts = self.scale[inputs[own]] * np.exp(1j * np.angle(self.mean[inputs[own]]))
            shunts = np.abs(slopes[:, own] @ volts) - _EVIDENT * np.sqrt(variances[:, own]) @ np.abs(volts)
            is_absurd = (driven == (layout.bus_of == self._source)).all() and shunts.max() > 3 * self.scale[sums].max()
            allowed = UNACCOUNTED * self.variance[sums] + self._from_taps(sums)
            return bool(is_absurd or (residual.diagonal().real > allowed).any())
        drops = regress(plain, volts, inputs[inputs >= nodes], self.count)[2]
        noise = _NOISIEST**2 / self.window * np.sum(self.scale[volts] ** 2)
        return bool(np.trace(residual).real > max(_UNEXPLAINED * np.trace(drops).real, noise))

    @cached_property
    def tap_deviations(self) -> Real:
        """(regulator, 2): the standard deviations of its ratio and of that one's change, relative to the mean ratio."""
        layout, deviations = self.layout, np.zeros((len(self.layout.regulators), 2))
        for own, (near, far) in zip(deviations, layout.regulators, strict=True):
            sides = layout.nodes + layout.node_at[[near, far]][:, layout.phases[far]]
            before, after = np.eye(len(self.mean))[sides] / (self.mean[sides, None] + 1e-30)
            ratio = after - before
            own[:] = [np.abs(ratio @ each @ ratio.conj().T).max() ** 0.5 for each in (self.levels, self.changes)]
        return deviations

    def _from_taps(self, currents: Index) -> Real:
        """The variance of these currents' changes that no linear regression explains, since the taps move.

        A regulator draws α f, whose change holds (α − ᾱ) Δf + (f − f̄) Δα. A current may pass every regulator, and
        the taps are furthest from their mean in the hours of the largest changes, which doubles the variance.
        """
        return (
            2 * self.tap_deviations.sum(axis=0) ** 2 @ [self.variance[currents], self.levels.diagonal()[currents].real]
        )

    def _upstream(self) -> Index:
        """For each node, the nearest through current that includes its own, or −1.

        A through current is the sum of the nearest currents behind it, each with the slope 1, and of its zone's load.
        The meters are taken from the smallest, and a bus that is evidently placed is left out from then on.
        """
        layout, bus_of, phase = self.layout, self.layout.bus_of, self.layout.phase_of
        buses, source = np.unique(bus_of[self.varying]), layout.metered & (bus_of == self._source)
        by_size = buses[np.argsort(np.bincount(bus_of, self.variance[: layout.nodes])[buses])]
        before, best = np.full(layout.buses, -1), np.full(layout.buses, -np.inf if source.any() else 0.0)
        for k, bus in enumerate([*by_size, self._source]):
            inputs, sign = by_size[:k][best[by_size[:k]] < _EVIDENT**2], 1 if k < len(buses) else -1
            odds, is_tested = np.zeros(layout.buses), np.zeros(layout.buses, bool)  # log, of the slope 1 against 0
            meters = (bus_of == bus) & layout.through & self.varying if sign > 0 else source
            for meter in np.flatnonzero(meters).tolist():
                if len(nodes := np.flatnonzero(self.varying & np.isin(bus_of, inputs) & (phase == phase[meter]))):
                    slopes, variances, _ = self.regression(np.array([meter]), nodes)
                    shares = sign * slopes[0].real
                    own = (2 * shares - 1) / (variances[0] + 1e-12)
                    # Loads that move together give a part of that slope to a meter that the current does not pass.
                    is_short = self._is_short(meter, nodes, shares, variances[0])
                    odds[bus_of[nodes]] += np.where(is_short, np.minimum(own, 1), own)
                    is_tested[bus_of[nodes]] = True
            is_better = is_tested & (odds > best) & (layout.phases <= layout.phases[bus]).all(axis=1)
            before[is_better], best[is_better] = bus if sign > 0 else -1, odds[is_better]
        return np.where(before[bus_of] >= 0, layout.node_at[before[bus_of], phase], -1)

    def _with_voltage_meters(self, upstream: Index) -> Index:
        """A bus whose current tells nothing is behind a through meter if that zone's load lowers its voltage more.

        Loads that move together can do that too, but then some load elsewhere sets the two voltages further apart.
        """
        layout, bus_of, upstream = self.layout, self.layout.bus_of, upstream.copy()
        slopes, variances = Zones(self, self._source, upstream).drops
        drops = layout.by_phase(slopes * (1 - 1j) * np.isfinite(variances)).real  # (bus, phase, node)
        deviations = np.sqrt(variances)[layout.node_at]
        free = (np.bincount(bus_of, self.varying | layout.regulated) == 0) & (np.arange(layout.buses) != self._source)
        depth = behind_meters(layout, upstream) @ (bus_of[:, None] == np.arange(layout.buses))
        for meter in sorted(np.unique(bus_of[layout.through & self.varying]), key=depth.sum(axis=1).__getitem__):
            own, phases = np.flatnonzero(bus_of == meter), layout.phase_of[bus_of == meter]
            beyond = np.sum((drops[:, phases, own] - drops[meter, phases, own]) * layout.phases[:, phases], axis=1)
            apart = np.abs(drops - drops[meter]) - 3 * deviations
            others = ~depth[bus_of, meter] & (bus_of != meter) & (layout.phase_of == np.arange(drops.shape[1])[:, None])
            elsewhere = np.max(apart, axis=(1, 2), initial=0, where=others & layout.phases[..., None])
            is_behind = (free & (beyond > elsewhere) & (layout.phases <= layout.phases[meter]).all(axis=1))[bus_of]
            upstream[is_behind] = layout.node_at[meter, layout.phase_of[is_behind]]
        return upstream

    def _is_short(self, meter: int, nodes: Index, shares: Real, variances: Real) -> Mask:
        """Whether evidently less than all of these nodes' currents shows at the meter."""
        return shares < _WHOLE - _EVIDENT * np.sqrt(variances) - self._by_voltage(meter)[nodes]

    def _by_voltage(self, meter: int) -> Real:
        """For each node, by how much loads that answer the voltage can move this meter's slope on its current."""
        (amperes, volts), (currents, voltages) = np.split(self.scale, 2), np.split(self.variance, 2)
        return amperes[meter] * amperes * voltages / volts**2 / currents


def fully_metered(layout: Layout, scale: Real) -> Ports:
    """The source is the bus with the most power, unless that role falls to a bus without a meter."""
    source = _largest(layout, np.where(layout.metered, apparent_power(scale), np.inf))
    return Ports(layout, ~layout.metered | (layout.bus_of == source))


def apparent_power(scale: Real) -> Real:
    """Of each node. A feeder's only load has the source's current, but at a lower voltage."""
    return np.prod(np.split(scale, 2), axis=0)


def _largest(layout: Layout, powers: Real) -> int:
    return int(np.where(_is_complete(layout), np.bincount(layout.bus_of, powers), -1).argmax())


def _is_complete(layout: Layout) -> Mask:
    """The buses that have every phase and are not regulated, as the source must be."""
    is_regulated = np.isin(np.arange(layout.buses), layout.regulators[:, 1])
    return layout.phases[:, layout.phases.any(axis=0)].all(axis=1) & ~is_regulated
