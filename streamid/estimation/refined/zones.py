"""What the voltages show between few meters, once it is known which through current includes which."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.changes import UNACCOUNTED, Changes, regress
from streamid.estimation.refined.excitation import CANCELLED, excited
from streamid.estimation.refined.ports import Unmetered, behind_meters, zone_loads

_ELSEWHERE = 0.3  # of a bus's mean drop for each ampere, by which that of one group of unmetered loads may differ
_ANSWER = 2  # times the relative change of its voltage: the most by which a load's current follows that


@dataclass(frozen=True)
class Zones:
    """The injections J are the metered ones and, for each through current, the load of its zone."""

    data: Changes
    source: int
    upstream: Index  # for each node, the nearest through current that includes its own, or −1

    @cached_property
    def excited(self) -> Complex:
        """(direction, node): those of J that can stand as regressors beside unmetered load.

        A capacitor's current only follows its voltage, which that load moves. And two through currents with no load
        between them differ only by their sensors' errors.
        """
        data, nodes, zones = self.data, self.data.layout.nodes, zone_loads(self.upstream)
        amperes, volts = np.split(np.sqrt(data.variance), 2)
        answer = _ANSWER * np.abs(zones @ data.mean[:nodes]) * volts / data.scale[nodes:]
        floor = np.hypot(answer, CANCELLED * np.abs(zones) @ amperes)
        return excited(zones @ data.changes[:nodes, :nodes] @ zones.T, floor, self._loads, data.layout.bus_of)

    @cached_property
    def drops(self) -> tuple[Complex, Real]:
        """(node, node): the slope of each voltage drop on each of J while all taps stand still, and its variance."""
        nodes, (slopes, variances, _) = self.data.layout.nodes, self._with_taps
        return slopes[:, :nodes], variances[:, :nodes]

    @cached_property
    def shared_paths(self) -> tuple[Complex, Real]:
        """(bus, bus): the impedance of the path from the source that two buses share, and that estimate's weight."""
        layout, phase, (slopes, variances) = self.data.layout, self.data.layout.phase_of, self.drops
        weights = ((phase[:, None] == phase) & ~self._in_zones) / (variances + 1e-100)
        member = np.eye(layout.buses)[layout.bus_of]
        summed, weight = (member.T @ each @ member for each in (slopes * weights, weights))
        return (summed + summed.T) / (weight + weight.T + 1e-100), weight + weight.T

    @cached_property
    def behind_regulators(self) -> Mask:
        """(bus, regulator): whether its voltage follows that one's taps."""
        layout = self.data.layout
        slopes = self._with_taps[0][:, layout.nodes : layout.nodes + layout.regulated.sum()]
        of_regulator = np.eye(len(layout.regulators))[np.nonzero(layout.phases[layout.regulators[:, 1]])[0]]
        shares = layout.by_phase(slopes / self._volts[:, None] @ of_regulator).real.sum(axis=1)
        behind: Mask = shares > layout.phases.sum(axis=1, keepdims=True) / 2
        behind[self.source], behind[layout.regulators.T, np.arange(len(layout.regulators))] = False, [[False], [True]]
        return behind

    @property
    def unmetered(self) -> Unmetered:
        couplings = zip(self._zone_couplings(), *self._common_couplings(), strict=True)
        return Unmetered(self.upstream, *(np.vstack([*each]) for each in couplings))

    def _zone_couplings(self) -> tuple[Complex, Complex]:
        """A zone's load is spread along its lines, so it lowers the voltages behind its meter by unknown amounts."""
        layout, unit = self.data.layout, np.eye(self.data.layout.nodes, dtype=complex)
        rows, zones = np.nonzero((self._in_zones & ~layout.regulated[:, None]) @ self.excited.T.astype(bool))
        included, level = (np.arange(layout.nodes)[:, None] == self.upstream) & self._loads, layout.base[layout.bus_of]
        across = included & (level[:, None] != level)  # Those currents have passed a transformer's windings.
        loads = unit + across @ (unit - self.data.referral) @ np.linalg.inv(unit - included)
        return unit[rows] * 10 * self._ohms.max(), (self.excited @ loads)[zones]

    def _common_couplings(self) -> list[tuple[Complex, Complex]]:
        """Unmetered loads may move with metered ones, as panels under the same clouds do.

        The source's current shows that part f of them. It lowers the voltages about as the other unmetered load does.
        """
        data, layout, nodes, sums = self.data, self.data.layout, self.data.layout.nodes, self._sums
        slopes, _, residual = self._regression(np.zeros((0, 2 * nodes), complex))
        zones, noise = zone_loads(self.upstream), residual[np.ix_(sums, sums)]
        common = slopes[sums] + self._direct @ np.linalg.solve(zones, self.excited.conj().T @ self.excited)
        signal = np.abs(np.sum(common @ zones @ data.changes[:nodes, :nodes] * (common @ zones).conj(), axis=1))
        by_chance = len(self.excited) * noise.diagonal().real / (data.count * signal + 1e-100)
        # What the sensors' errors leave of the source's current is no load, and lowers no voltage.
        usual = np.linalg.solve(noise + np.diag(UNACCOUNTED * data.variance[sums]), residual[sums]).conj()
        usual[:, sums] = np.eye(len(sums))
        elsewhere = np.diag(_ELSEWHERE * self._ohms * ~layout.regulated)[layout.bus_of != self.source]
        return [
            (np.vstack([left, np.sqrt(max(1 - chance, 1e-6)) * elsewhere]), np.tile(f, (1 + len(elsewhere), 1)))
            for left, f, chance in zip(usual, common, by_chance, strict=True)
        ]

    @property
    def _direct(self) -> Real:
        """(phase of the source, node): what the source supplies for each ampere that no through meter sees before."""
        layout = self.data.layout
        near, far = np.abs(layout.by_phase(self._volts))[layout.regulators.T]
        ratios = np.divide(far, near, out=np.ones_like(far), where=far > 0).T[layout.phase_of]  # (node, regulator)
        amperes = np.prod(ratios ** self.behind_regulators[layout.bus_of], axis=1) * (self._loads & (self.upstream < 0))
        return amperes * (layout.phase_of == layout.phase_of[self._sums, None]) @ self.data.referral

    def _regression(self, more: Complex) -> tuple[Complex, Real, Complex]:
        """Of each row of `_drop_reader` on J, and then on `more` combinations of the channels."""
        nodes = self.data.layout.nodes
        inputs = np.vstack([np.pad(self.excited @ zone_loads(self.upstream), ((0, 0), (0, nodes))), more])
        rows = np.vstack([self._drop_reader, inputs])
        cov = rows @ self.data.changes @ rows.conj().T
        slopes, variances, residual = regress(cov, np.arange(nodes), np.arange(nodes, len(rows)), self.data.count)
        to_nodes = block_diag(self.excited, np.eye(len(more)))
        # A slope on one node's injection is unknown unless that alone is excited.
        is_known = np.linalg.norm(to_nodes, axis=0) > 0.99
        return slopes @ to_nodes, np.where(is_known, variances @ np.abs(to_nodes) ** 2, np.inf), residual

    @cached_property
    def _with_taps(self) -> tuple[Complex, Real, Complex]:
        """That regression with the relative change of each regulator's ratio, and with the source's own zone."""
        data, layout, unit = self.data, self.data.layout, np.eye(2 * self.data.layout.nodes, dtype=complex)
        first = (layout.phase_of[self._sums, None] == layout.phase_of) & self._loads & (self.upstream < 0)
        zone = unit[self._sums] + first @ data.referral @ unit[: layout.nodes]
        zone = zone[np.abs(np.sum(zone @ data.changes * zone, axis=1)) > UNACCOUNTED * data.variance[self._sums]]
        near, far = layout.by_phase(unit[layout.nodes :] / self._volts[:, None])[layout.regulators.T]
        return self._regression(np.vstack([(far - near)[layout.phases[layout.regulators[:, 1]]], zone]))

    @cached_property
    def _drop_reader(self) -> Real:
        """(node, channel): each voltage less the source's, and the source's current in the place of its voltage."""
        layout, nodes = self.data.layout, self.data.layout.nodes
        rows, at_source = np.eye(2 * nodes)[nodes:], np.flatnonzero(layout.bus_of == self.source)
        rows[np.arange(nodes), nodes + at_source[np.searchsorted(layout.phase_of[at_source], layout.phase_of)]] -= 1
        rows[at_source, at_source] = 1
        return rows

    @cached_property
    def _ohms(self) -> Real:
        """For each node, the changes of its voltage drop over those of the largest current."""
        data, drops = self.data, np.abs(np.sum(self._drop_reader @ self.data.changes * self._drop_reader, axis=1))
        return np.sqrt(drops / data.variance[: data.layout.nodes].max()) * (data.layout.bus_of != self.source)

    @cached_property
    def _in_zones(self) -> Mask:
        """(node, node): whether the first one's bus lies behind the second one's through current, in any phase."""
        layout = self.data.layout
        behind = behind_meters(layout, self.upstream) @ (layout.bus_of[:, None] == layout.bus_of)
        return behind[layout.bus_of] & layout.through & self.data.carrying

    @cached_property
    def _loads(self) -> Mask:
        return self.data.carrying & (self.data.layout.bus_of != self.source)

    @cached_property
    def _sums(self) -> Index:
        """The source's metered currents."""
        return np.flatnonzero((self.data.layout.bus_of == self.source) & self.data.layout.metered)

    @cached_property
    def _volts(self) -> Complex:
        """Each node's usual voltage, kept off zero."""
        return (self.data.scale * np.exp(1j * np.angle(self.data.mean)))[self.data.layout.nodes :]
