"""The quick tests that every tuple gets, against the last fit that held."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Complex
from streamid.tracking import thresholds
from streamid.tracking.residual import Channels, ResidualGenerator
from streamid.tracking.samples import Sample

_MOST_CACHED = 16  # sets of matrices, which differ by the channels that are excluded


@dataclass(frozen=True)
class Baseline(ResidualGenerator):
    """The tests take the residual's change, W A (Z_after − Z_before), since its level moves with the weather."""

    def is_outlier(self, before: Sample, after: Sample, excluded: Channels) -> bool:
        """The χ² test of the change as a whole, and along each channel and each section. It allows for no gap."""
        old, new = self.read((before, after), excluded).T if excluded or self.has_dead_buses else (before.z, after.z)
        change = _changes(old, new)
        filters, directions = self._detector(excluded)
        cost, allowed = np.abs((filters @ change).astype(directions.dtype) @ directions.T).astype(float) ** 2
        cost /= allowed + max(1, self.frames / min(before.frames, after.frames))
        return bool(cost.max() > thresholds.ALARM or cost[: self._rows].sum() > self._limit)

    def distance(self, before: Sample, after: Sample, excluded: Channels) -> float:
        """The cost of the change from one to the other, as if they were neighbours."""
        change = np.diff(self.read((before, after), excluded))[:, 0]
        return float(np.linalg.norm(self._detector(excluded)[0][0] @ change) ** 2)

    def drift(self, before: Sample, after: Sample, excluded: Channels) -> float:
        """How far one voltage has turned away from the others over about `LAG` tuples. Above 1 is too far."""
        z, (estimator, limit) = self.read((before, after), excluded), self._voltage_errors(excluded)
        voltages = z[len(estimator) :, 1]
        turn = np.abs((estimator @ (z[:, 1] - z[:, 0]) * voltages.conj()).imag) / self.scale[len(estimator) :] ** 2
        return float(np.max(turn / limit))

    def ratio_onset(self, samples: Sequence[Sample], excluded: Channels) -> int | None:
        """The last good one of these tuples, if since then the residual's changes have followed one current's.

        This is the generalised likelihood ratio test for a step of each current's gain at each time. It finds an error
        that is too small for any one tuple to show. The step must beat any spike from the last good tuple on.
        """
        z, nodes = self.read(samples, excluded)[:, ::-1], self.model.layout.nodes  # newest first
        (filters, directions), changes = self._detector(excluded), _changes(z[:, 1:], z[:, :-1])
        sizes = np.linalg.norm(filters[0, :, :nodes], axis=0)[:, None]
        along, allowed = directions[self._rows : self._rows + nodes] @ (filters @ changes).astype(directions.dtype)
        saturation = np.linalg.norm(thresholds.SATURATION * sizes * changes[:nodes], axis=0)
        deviation = np.sqrt(1 + np.abs(allowed) ** 2 + saturation**2 + thresholds.UNSEEN * self.leverage(changes))
        weights = [each.follows for each in samples[:0:-1]] / deviation
        # A step moves the jump by the whole current, and each later change by that of the current.
        along, jumps, slopes = along * weights, z[:nodes, :-1] * sizes * weights, changes[:nodes] * sizes * weights
        score = (jumps.conj() * along)[:, 1:] + np.cumsum(slopes.conj() * along, axis=1)[:, :-1]
        information = np.abs(jumps[:, 1:]) ** 2 + np.cumsum(np.abs(slopes) ** 2, axis=1)[:, :-1]
        # Entry k is for k + 2 suspect tuples. The oldest tuple cannot be cleared of being a spike, so it is no onset.
        step = np.max(np.abs(score) ** 2 / (information + 1e-100), axis=0)[:-1]
        # A spike is +a in one change and −a in the next, which explains |difference|² / 2.
        spike = np.maximum.accumulate(np.max(np.abs(np.diff(along)), axis=0) ** 2 / 2)[1:]
        cost = np.where(step > spike, step, 0)[thresholds.FAULT_PROOF - 2 :]
        return len(cost) - int(cost.argmax()) if cost.max(initial=0) > thresholds.FAINT_ALARM else None

    def _detector(self, excluded: Channels) -> tuple[Complex, ...]:
        """From a change of Z to the whitened residual, and on to itself and its part along each channel and section.

        Beside the residual it gives what is allowed of it: a share of the drops for the lines' temperature, and of the
        shunts' currents for a capacitor.
        """
        if ("detector", excluded) not in self._cache:
            model, weights = self.model, self.whitener(self.noise.across(1), excluded)
            sections = model.circuit.response[model.network.vertices :].reshape(-1, model.layout.nodes)
            whitening: Complex = weights @ model.constraint
            directions = _unit(np.hstack([whitening, weights @ sections[:, model.ports.rows].T]))
            directions[:, list(excluded)] = 0
            is_voltage, is_current = (
                model.ports.volts,
                np.arange(len(self.mean)) < model.layout.nodes,
            )
            shares = thresholds.DROP_SHARE * np.outer(is_voltage, is_current)
            shares += thresholds.SHUNT_SHARE * np.outer(~is_voltage, ~is_current)
            both = whitening, weights @ (model.constraint * shares)
            rows = np.vstack([np.eye(len(whitening)), directions.conj().T])
            self._remember("detector", excluded, (np.array(both), rows.astype(np.complex64)))  # which halves the time
        return self._cache["detector", excluded]

    def _voltage_errors(self, excluded: Channels) -> tuple[Complex, Complex]:
        """From a change of Z to the error of each voltage that would explain it, and the turn that is too much."""
        if ("voltages", excluded) not in self._cache:
            nodes, currents = self.model.layout.nodes, set(np.flatnonzero(self.model.ports.driven).tolist())
            whitening = self.whitener(self.noise.across(thresholds.LAG), excluded | currents) @ self.model.constraint
            size = np.linalg.norm(whitening[:, nodes:], axis=0) + 1e-100
            limit = np.maximum(np.sqrt(thresholds.ALARM / 2) / size / self.scale[nodes:], thresholds.SLOWEST_DRIFT)
            estimator = _unit(whitening[:, nodes:]).conj().T @ whitening / size[:, None]
            self._remember("voltages", excluded, (estimator, limit))
        kept = self._cache["voltages", excluded]
        return kept[0], kept[1]

    def _remember(self, name: str, excluded: Channels, value: tuple[Complex, ...]) -> None:
        if len(self._cache) > _MOST_CACHED:
            self._cache.clear()
        self._cache[name, excluded] = value

    @cached_property
    def _cache(self) -> dict[tuple[str, Channels], tuple[Complex, ...]]:
        return {}

    @cached_property
    def _rows(self) -> int:
        return len(self.model.ports.rows)

    @cached_property
    def _limit(self) -> float:
        return thresholds.HEAVY_TAILS * thresholds.chi_square_limit(self._rows)


def _changes(before: Complex, after: Complex) -> Complex:
    """Z_after − (V_after / V_before) Z_before for each column, with one least-squares ratio for all the voltages.

    A capacitor that the model lacks leaves a residual in proportion to the voltage, which a tap step would move.
    """
    old, new = before[len(before) // 2 :], after[len(before) // 2 :]
    return after - before * (np.vecdot(old.T, new.T) / np.vecdot(old.T, old.T))


def _unit(directions: Complex) -> Complex:
    return directions / (np.linalg.norm(directions, axis=0) + 1e-150)
