"""What the meters see, from regressions that need no network: the source, their order, and unmetered load."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.excitation import CANCELLED, excited
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.network import windings
from streamid.estimation.refined.ports import Ports, Unmetered, behind_meters, zone_loads

_UNACCOUNTED = 2e-3  # the share of the variance of the source's changes of current that sensors may leave unexplained
_UNEXPLAINED = 0.1  # the same for the voltage drops, where the source has no current meter
_NOISIEST = 2e-4  # of a voltage averaged over a second: what its sensor may add to those drops
_PASSIVE = 1.05  # No voltage follows another by more than this, unless an unmetered load moves both.
_ELSEWHERE = 0.3  # of a bus's mean drop for each ampere, by which that of one group of unmetered loads may differ
_ASTRAY = 0.6  # A meter is astray if less than this share of its changes shows at the source,
_EVIDENT = 6  # by so many standard deviations.
_ANSWER = 2  # times the relative change of its voltage: the most by which a load's current follows that
_WHOLE = 0.95  # Losses, and loads that move together, add to that share. Only sensors' errors take a little from it.


class Astray(NamedTuple):
    node: int
    meter: int  # the node whose current should include this one's
    share: float  # of this one's changes that show there


@dataclass(frozen=True)
class Metering:
    layout: Layout
    changes: Complex  # (channel, channel): the covariance of Z's changes
    mean: Complex
    count: float  # of the tuples
    scale: Real  # each channel's rms value
    carrying: Mask  # the nodes with a metered current that is more than noise
    window: float  # seconds

    @cached_property
    def ports(self) -> Ports:
        """Those of a fully metered feeder, unless the data show other load."""
        layout, source = self.layout, self.layout.bus_of == self._source
        if not (layout.through | layout.regulated & ~layout.metered).any() and not self._has_unmetered_load:
            return fully_metered(layout, self.scale)
        upstream = self._with_voltage_meters(self._upstream())
        zones, common = self._zone_couplings(upstream), self._common_couplings(upstream)
        left, right = (np.vstack([*each]) for each in zip(zones, *common, strict=True))
        return Ports(layout, source, Unmetered(upstream, left, right))

    def astray(self, ports: Ports) -> list[Astray]:
        """The currents that do not come from the source, or else those that their nearest meter sees too little of."""
        if not ports.unmetered:
            return []
        found, phase, upstream = list[Astray](), self.layout.phase_of, ports.unmetered.upstream
        sources, loads = np.flatnonzero(ports.driven & self.layout.metered), self._varying & ~ports.driven
        for source in sources.tolist():
            for node in np.flatnonzero(loads & (phase == phase[source])).tolist():
                slope, deviation = self._slope(source, node)
                if -slope < _ASTRAY and 1 + slope > _EVIDENT * deviation + self._by_voltage(source)[node]:
                    found.append(Astray(node, source, -slope))
        for meter in () if found else np.union1d(sources, upstream[upstream >= 0]).tolist():
            sign, zone = (-1, -1) if ports.driven[meter] else (1, meter)
            if len(nodes := np.flatnonzero(loads & (phase == phase[meter]) & (upstream == zone))):
                slopes, variances, _ = self.regression(np.array([meter]), nodes)
                shares = sign * slopes[0].real
                short = np.flatnonzero(self._is_short(meter, nodes, shares, variances[0]))
                found += [Astray(int(nodes[k]), meter, float(shares[k])) for k in short]
        return found

    def shared_paths(self, ports: Ports) -> tuple[Complex, Real]:
        """(bus, bus): the impedance of the path from the source that two buses share, and that estimate's weight."""
        assert ports.unmetered
        layout, phase, upstream = self.layout, self.layout.phase_of, ports.unmetered.upstream
        slopes, variances = self._drops(upstream)
        weights = ((phase[:, None] == phase) & ~self._in_zones(upstream)[layout.bus_of]) / (variances + 1e-100)
        member = np.eye(layout.buses)[layout.bus_of]
        summed, weight = (member.T @ each @ member for each in (slopes * weights, weights))
        return (summed + summed.T) / (weight + weight.T + 1e-100), weight + weight.T

    def excited(self, upstream: Index) -> Complex:
        """(direction, node): those of the injections J that can stand as regressors beside unmetered load.

        A capacitor's current only follows its voltage, which that load moves. And two through currents with no load
        between them differ only by their sensors' errors.
        """
        nodes, zones = self.layout.nodes, zone_loads(upstream)
        answer = _ANSWER * np.abs(zones @ self.mean[:nodes]) * np.sqrt(self._variance[nodes:]) / self.scale[nodes:]
        floor = np.hypot(answer, CANCELLED * np.abs(zones) @ np.sqrt(self._variance[:nodes]))
        return excited(zones @ self.changes[:nodes, :nodes] @ zones.T, floor, self._loads, self.layout.bus_of)

    def _on_injections(self, upstream: Index, more: Complex) -> tuple[Complex, Real, Complex]:
        """The regression of each row of `_drop_reader` on J, and then on `more` combinations of the channels."""
        nodes, directions = self.layout.nodes, self.excited(upstream)
        inputs = np.vstack([np.pad(directions @ zone_loads(upstream), ((0, 0), (0, nodes))), more])
        rows = np.vstack([self._drop_reader, inputs])
        cov = rows @ self.changes @ rows.conj().T
        slopes, variances, residual = _regression(cov, np.arange(nodes), np.arange(nodes, len(rows)), self.count)
        to_nodes = block_diag(directions, np.eye(len(more)))
        # A slope on one node's injection is unknown unless that alone is excited.
        is_known = np.linalg.norm(to_nodes, axis=0) > 0.99
        return slopes @ to_nodes, np.where(is_known, variances @ np.abs(to_nodes) ** 2, np.inf), residual

    def _drops(self, upstream: Index) -> tuple[Complex, Real]:
        """(node, node): the slope of each voltage drop on each of J while all taps stand still, and its variance."""
        nodes, phase, sums = self.layout.nodes, self.layout.phase_of, self._sums
        slopes, variances, _ = self._on_injections(upstream, self._sums_and_boosts)
        # With the source's current among the regressors, each load's slope lacks that of the current which it causes.
        caused = slopes[:, nodes : nodes + len(sums)] @ (phase[sums, None] == phase)
        return slopes[:, :nodes] - caused, variances[:, :nodes]

    def behind_regulators(self, upstream: Index) -> Mask:
        """(bus, regulator): whether its voltage follows that one's taps."""
        layout, nodes = self.layout, self.layout.nodes
        slopes = self._on_injections(upstream, self._sums_and_boosts)[0][:, nodes + len(self._sums) :]
        of_regulator = np.eye(len(layout.regulators))[np.nonzero(layout.phases[layout.regulators[:, 1]])[0]]
        shares = layout.by_phase((slopes / self._volts[:, None]).real @ of_regulator).sum(axis=1)
        behind: Mask = shares > layout.phases.sum(axis=1, keepdims=True) / 2
        behind[self._source], behind[layout.regulators.T, np.arange(len(layout.regulators))] = False, [[False], [True]]
        return behind

    @cached_property
    def _sums(self) -> Index:
        """The source's metered currents."""
        return np.flatnonzero((self.layout.bus_of == self._source) & self.layout.metered)

    @cached_property
    def _sums_and_boosts(self) -> Complex:
        """(row, channel): those currents, and then the relative change of each regulator's ratio in each phase."""
        layout, unit = self.layout, np.eye(2 * self.layout.nodes, dtype=complex)
        near, far = layout.by_phase(unit[layout.nodes :] / self._volts[:, None])[layout.regulators.T]
        return np.vstack([unit[self._sums], (far - near)[layout.phases[layout.regulators[:, 1]]]])

    @cached_property
    def _volts(self) -> Complex:
        """Each node's usual voltage, kept off zero."""
        return (self.scale * np.exp(1j * np.angle(self.mean)))[self.layout.nodes :]

    @cached_property
    def _source(self) -> int:
        """The bus with the largest current if the next largest comes from there, else the stiffest that has none."""
        layout, size = self.layout, self.scale[: self.layout.nodes]
        own = _largest(layout, np.where(layout.metered & ~layout.through, size, 0))
        in_phase = layout.phase_of == layout.phase_of[0]
        blind = np.flatnonzero(_is_complete(layout)[layout.bus_of] & ~layout.metered & in_phase)
        node = np.flatnonzero((layout.bus_of == own) & in_phase)[0]
        others = np.flatnonzero(self.carrying & in_phase & (layout.bus_of != own))
        if not len(blind):
            return own
        if self.carrying[node] and len(others) and self._slope(node, others[self._variance[others].argmax()])[0] < -0.5:
            return own
        drops = self.changes[np.ix_(layout.nodes + blind, np.flatnonzero(self.carrying & in_phase))]
        return int(layout.bus_of[blind[(drops.sum(axis=1) * (1 - 1j)).real.argmin()]])

    @cached_property
    def _loads(self) -> Mask:
        return self.carrying & (self.layout.bus_of != self._source)

    @cached_property
    def _varying(self) -> Mask:
        """The loads that change by more than their voltage accounts for."""
        return self.excited(np.full(self.layout.nodes, -1)).any(axis=0)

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
        slopes, variances, residual = _regression(plain, volts, inputs, self.count)
        follows = np.abs(slopes) - _EVIDENT * np.sqrt(variances)
        if len(np.unique(layout.bus_of[driven])) > 1 and (follows[:, inputs >= nodes] > _PASSIVE).any():
            return True
        if len(sums):
            slopes, variances, residual = _regression(plain, sums, inputs, self.count)
            # The angle of a steady source follows the unmetered current, which then looks like an absurdly large shunt.
            own = (inputs >= nodes) & ((layout.bus_of == self._source) | layout.regulated)[inputs % nodes]
            volts = self.scale[inputs[own]] * np.exp(1j * np.angle(self.mean[inputs[own]]))
            shunts = np.abs(slopes[:, own] @ volts) - _EVIDENT * np.sqrt(variances[:, own]) @ np.abs(volts)
            is_absurd = (driven == (layout.bus_of == self._source)).all() and shunts.max() > 3 * self.scale[sums].max()
            return bool(is_absurd or (residual.diagonal().real > _UNACCOUNTED * self._variance[sums]).any())
        drops = _regression(plain, volts, inputs[inputs >= nodes], self.count)[2]
        noise = _NOISIEST**2 / self.window * np.sum(self.scale[volts] ** 2)
        return bool(np.trace(residual).real > max(_UNEXPLAINED * np.trace(drops).real, noise))

    def _upstream(self) -> Index:
        """For each node, the nearest through current that includes its own, or −1.

        A through current is the sum of the nearest currents behind it, each with the slope 1, and of its zone's load.
        The meters are taken from the smallest, and a bus that is evidently placed is left out from then on.
        """
        layout, bus_of, phase = self.layout, self.layout.bus_of, self.layout.phase_of
        buses, source = np.unique(bus_of[self._varying]), layout.metered & (bus_of == self._source)
        by_size = buses[np.argsort(np.bincount(bus_of, self._variance[: layout.nodes])[buses])]
        before, best = np.full(layout.buses, -1), np.full(layout.buses, -np.inf if source.any() else 0.0)
        for k, bus in enumerate([*by_size, self._source]):
            inputs, sign = by_size[:k][best[by_size[:k]] < _EVIDENT**2], 1 if k < len(buses) else -1
            odds, is_tested = np.zeros(layout.buses), np.zeros(layout.buses, bool)  # log, of the slope 1 against 0
            meters = (bus_of == bus) & layout.through & self._varying if sign > 0 else source
            for meter in np.flatnonzero(meters).tolist():
                if len(nodes := np.flatnonzero(self._varying & np.isin(bus_of, inputs) & (phase == phase[meter]))):
                    slopes, variances, _ = self.regression(np.array([meter]), nodes)
                    shares = sign * slopes[0].real
                    own = (2 * shares - 1) / (variances[0] + 1e-12)
                    # Loads that move together give a part of that slope to a meter that the current does not pass.
                    is_short = self._is_short(meter, nodes, shares, variances[0])
                    odds[bus_of[nodes]] += np.where(is_short, np.minimum(own, 1), own)
                    is_tested[bus_of[nodes]] = True
            is_better = is_tested & (odds > best) & (layout.phases <= layout.phases[bus]).all(axis=1)
            before[is_better], best[is_better] = bus if sign > 0 else -1, odds[is_better]
        node_at = np.cumsum(layout.phases).reshape(layout.phases.shape) - 1
        return np.where(before[bus_of] >= 0, node_at[before[bus_of], phase], -1)

    def _with_voltage_meters(self, upstream: Index) -> Index:
        """A bus whose current tells nothing is behind a through meter if that zone's load lowers its voltage more."""
        layout, bus_of, upstream = self.layout, self.layout.bus_of, upstream.copy()
        slopes, variances = self._drops(upstream)
        drops = layout.by_phase((slopes.real + slopes.imag) * np.isfinite(variances))  # (bus, phase, node)
        free = (np.bincount(bus_of, self._varying | layout.regulated) == 0) & (np.arange(layout.buses) != self._source)
        depth = behind_meters(layout, upstream) @ (bus_of[:, None] == np.arange(layout.buses))
        node_at = np.cumsum(layout.phases).reshape(layout.phases.shape) - 1
        for meter in sorted(np.unique(bus_of[layout.through & self._varying]), key=depth.sum(axis=1).__getitem__):
            own, phases = np.flatnonzero(bus_of == meter), layout.phase_of[bus_of == meter]
            beyond = np.sum((drops[:, phases, own] - drops[meter, phases, own]) * layout.phases[:, phases], axis=1)
            is_behind = (free & (beyond > 0) & (layout.phases <= layout.phases[meter]).all(axis=1))[bus_of]
            upstream[is_behind] = node_at[meter, layout.phase_of[is_behind]]
        return upstream

    def _zone_couplings(self, upstream: Index) -> tuple[Complex, Complex]:
        """A zone's load is spread along its lines, so it lowers the voltages behind its meter by unknown amounts."""
        layout, unit = self.layout, np.eye(self.layout.nodes, dtype=complex)
        directions = self.excited(upstream)
        is_lowered = self._in_zones(upstream)[layout.bus_of] & ~layout.regulated[:, None]
        rows, zones = np.nonzero(is_lowered @ directions.T.astype(bool))
        included, level = (np.arange(layout.nodes)[:, None] == upstream) & self._loads, layout.base[layout.bus_of]
        across = included & (level[:, None] != level)  # Those currents have passed a transformer's windings.
        loads = unit + across @ (unit - self._referral) @ np.linalg.inv(unit - included)
        return unit[rows] * 10 * self._ohms.max(), (directions @ loads)[zones]

    def _in_zones(self, upstream: Index) -> Mask:
        """(bus, node): whether the bus lies behind that node's through current."""
        layout = self.layout
        behind = behind_meters(layout, upstream) @ (layout.bus_of[:, None] == layout.bus_of)  # in all of its phases
        return behind & layout.through & self.carrying

    def _common_couplings(self, upstream: Index) -> list[tuple[Complex, Complex]]:
        """Unmetered loads may move with metered ones, as panels under the same clouds do.

        The source's current shows that part f of them. It lowers the voltages about as the other unmetered load does.
        """
        layout, nodes, sums, zones = self.layout, self.layout.nodes, self._sums, zone_loads(upstream)
        slopes, _, residual = self._on_injections(upstream, np.zeros((0, 2 * nodes), complex))
        directions, noise = self.excited(upstream), residual[np.ix_(sums, sums)]
        near, far = layout.by_phase(self.scale[nodes:])[layout.regulators.T]
        ratios = np.divide(far, near, out=np.ones_like(far), where=far > 0).T[layout.phase_of]  # (node, regulator)
        direct = np.prod(ratios ** self.behind_regulators(upstream)[layout.bus_of], axis=1) * (upstream < 0)
        direct = direct * self._loads * (layout.phase_of == layout.phase_of[sums, None])
        common = slopes[sums] + direct @ self._referral @ np.linalg.solve(zones, directions.conj().T @ directions)
        signal = np.abs(np.sum(common @ zones @ self.changes[:nodes, :nodes] * (common @ zones).conj(), axis=1))
        by_chance = len(directions) * noise.diagonal().real / (self.count * signal + 1e-100)
        # What the sensors' errors leave of the source's current is no load, and lowers no voltage.
        usual = np.linalg.solve(noise + np.diag(_UNACCOUNTED * self._variance[sums]), residual[sums]).conj()
        usual[:, sums] = np.eye(len(sums))
        elsewhere = np.diag(_ELSEWHERE * self._ohms * ~layout.regulated)[layout.bus_of != self._source]
        return [
            (np.vstack([left, np.sqrt(max(1 - chance, 1e-6)) * elsewhere]), np.tile(f, (1 + len(elsewhere), 1)))
            for left, f, chance in zip(usual, common, by_chance, strict=True)
        ]

    @cached_property
    def _drop_reader(self) -> Real:
        """(node, channel): each voltage less the source's, and the source's current in the place of its voltage."""
        layout, nodes = self.layout, self.layout.nodes
        rows, at_source = np.eye(2 * nodes), np.flatnonzero(layout.bus_of == self._source)
        same_phase = at_source[np.searchsorted(layout.phase_of[at_source], layout.phase_of)]
        rows[nodes + np.arange(nodes), nodes + same_phase] -= 1
        rows[nodes + at_source, at_source] = 1
        return rows[nodes:]

    @cached_property
    def _ohms(self) -> Real:
        """For each node, the changes of its voltage drop over those of the largest current."""
        nodes, variance = (
            self.layout.nodes,
            np.abs(np.sum(self._drop_reader @ self.changes * self._drop_reader, axis=1)),
        )
        return np.sqrt(variance / self._variance[:nodes].max()) * (self.layout.bus_of != self._source)

    @cached_property
    def _variance(self) -> Real:
        return self.changes.diagonal().real + 1e-14 * self.scale**2

    def _is_short(self, meter: int, nodes: Index, shares: Real, variances: Real) -> Mask:
        """Whether evidently less than all of these nodes' currents shows at the meter."""
        return shares < _WHOLE - _EVIDENT * np.sqrt(variances) - self._by_voltage(meter)[nodes]

    def _by_voltage(self, meter: int) -> Real:
        """For each node, by how much loads that answer the voltage can move this meter's slope on its current."""
        (amperes, volts), (currents, voltages) = np.split(self.scale, 2), np.split(self._variance, 2)
        return amperes[meter] * amperes * voltages / volts**2 / currents

    def _slope(self, output: int, regressor: int) -> tuple[float, float]:
        """The real part of a simple regression's slope, and its standard deviation."""
        slopes, variances, _ = self.regression(np.array([output]), np.array([regressor]))
        return float(slopes[0, 0].real), float(np.sqrt(variances[0, 0]))

    def regression(self, outputs: Index, inputs: Index) -> tuple[Complex, Real, Complex]:
        return _regression(self._referred, outputs, inputs, self.count)

    @cached_property
    def _referred(self) -> Complex:
        """`changes`, with the currents as they flow at the highest voltage."""
        changes, nodes = self.changes + np.diag(1e-14 * self.scale**2), self.layout.nodes
        if self.layout.phases.shape[1] > 1:
            changes[:nodes] = self._referral @ changes[:nodes]
            changes[:, :nodes] = changes[:, :nodes] @ self._referral.T
        return changes

    @cached_property
    def _referral(self) -> Real:
        """(node, node): from the currents to those, by the angles of the voltages."""
        layout, referral = self.layout, np.eye(self.layout.nodes)
        buses, volts = np.flatnonzero(layout.phases.sum(axis=1) == 3), layout.by_phase(self.mean[layout.nodes :])
        for bus in buses[np.abs(layout.base[buses]) < np.abs(layout.base[buses]).max(initial=0)]:
            own = np.ix_(*[layout.bus_of == bus] * 2)
            referral[own] = windings(volts[buses[np.abs(layout.base[buses]).argmax()]], volts[bus]).T
        return referral


def _regression(cov: Complex, outputs: Index, inputs: Index, count: float) -> tuple[Complex, Real, Complex]:
    """Of channels on channels: the slopes (output, input), their variances, and the residual's covariance."""
    deviation = np.sqrt(np.abs(cov.diagonal()[inputs])) + 1e-50
    size = np.outer(deviation, deviation)
    inverse = np.linalg.inv(cov[np.ix_(inputs, inputs)] / size + 1e-12 * np.eye(len(inputs))) / size
    slopes, freedom = cov[np.ix_(outputs, inputs)] @ inverse, max(count - len(inputs), 1)
    residual = cov[np.ix_(outputs, outputs)] - slopes @ cov[np.ix_(inputs, outputs)]
    return slopes, np.abs(np.outer(residual.diagonal(), inverse.diagonal())) / freedom, residual * count / freedom


def fully_metered(layout: Layout, scale: Real) -> Ports:
    """The source is the bus with the largest current, unless that role falls to a bus without a meter."""
    source = _largest(layout, np.where(layout.metered, scale[: layout.nodes], np.inf))
    return Ports(layout, ~layout.metered | (layout.bus_of == source))


def _largest(layout: Layout, currents: Real) -> int:
    return int(np.where(_is_complete(layout), np.bincount(layout.bus_of, currents), -1).argmax())


def _is_complete(layout: Layout) -> Mask:
    """The buses that have every phase and are not regulated, as the source must be."""
    is_regulated = np.isin(np.arange(layout.buses), layout.regulators[:, 1])
    return layout.phases[:, layout.phases.any(axis=0)].all(axis=1) & ~is_regulated
