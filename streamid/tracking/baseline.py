"""The model that new tuples are held against, and the quick tests that every tuple gets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.fit import Fit
from streamid.estimation.refined.misfit import misfit
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.noise import Noise, whitener
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.regression import descend
from streamid.estimation.refined.regulators import floating_rows
from streamid.estimation.refined.warming import DAY
from streamid.tracking import thresholds
from streamid.tracking.samples import Sample, columns

Channels = frozenset[int]

_ROUGH, _ROUGH_STEPS = 3, 4  # the tolerance and the most steps of a fit that only has to show a large change
_MOST_CACHED = 16  # sets of matrices, which differ by the channels that are excluded


@dataclass(frozen=True)
class Baseline:
    """The tests take the residual's change, W A (Z_after − Z_before), since its level moves with the weather."""

    model: Model
    variance: Real  # of each of its parameters
    doubtful: Mask  # of its sections
    noise: Noise
    mean: Complex  # each channel's, which stands in for it while it is excluded
    scale: Real  # each channel's rms value
    excitation: Complex  # (node, node): the scatter of the changes of current that the model was learned from
    frames: float  # in the tuples that it was learned from

    @classmethod
    def of(cls, fit: Fit) -> Self:
        problem, variance = fit.point.problem, fit.uncertainty.covariance.diagonal().real.copy()
        noise = fit.point.noise
        if fit.model.ports.unmetered:  # Less than a day of tuples may have missed the busy hours.
            busy = thresholds.BUSY * max(1, DAY / problem.window / problem.count) ** 2
            noise = Noise(busy * noise.levels, busy * noise.changes, noise.count)
        noise = _with_tap_moves(noise, fit)
        known = fit.point.model, variance, fit.uncertainty.doubtful, noise
        return cls(*known, problem.moments.mean, problem.scale, problem.excitation, problem.moments.frames)

    def read(self, samples: Sequence[Sample], excluded: Channels) -> Complex:
        """(channel, sample). An excluded channel reads its mean, and a bus without voltage reads zero."""
        z = columns(samples)
        if excluded:
            z[list(excluded)] = self.mean[list(excluded), None]
        if self._has_dead_buses:
            dead = self.model.dead[:, None] & self.without_voltage(z)
            z[dead[self.model.layout.bus_of_channel]] = 0
        return z

    def without_voltage(self, z: Complex) -> Mask:
        """(bus, sample)."""
        layout = self.model.layout
        live = np.zeros((layout.buses, z.shape[1]), bool)
        np.logical_or.at(live, layout.bus_of, (np.abs(z) > thresholds.DEAD * self.scale[:, None])[layout.nodes :])
        return ~live

    def is_outlier(self, before: Sample, after: Sample, excluded: Channels) -> bool:
        """The χ² test of the change as a whole, and along each channel and each section. It allows for no gap."""
        old, new = self.read((before, after), excluded).T if excluded or self._has_dead_buses else (before.z, after.z)
        change = _changes(old, new)
        readers, directions = self._detector(excluded)
        cost, allowed = np.abs((readers @ change).astype(directions.dtype) @ directions.T).astype(float) ** 2
        cost /= allowed + max(1, self.frames / min(before.frames, after.frames))
        return bool(cost.max() > thresholds.ALARM or cost[: self._rows].sum() > self._limit)

    def distance(self, before: Sample, after: Sample, excluded: Channels) -> float:
        """The cost of the change from one to the other, as if they were neighbours."""
        change = np.diff(self.read((before, after), excluded))[:, 0]
        return float(np.linalg.norm(self._detector(excluded)[0][0] @ change) ** 2)

    def drift(self, before: Sample, after: Sample, excluded: Channels) -> float:
        """How far one voltage has turned away from the others over about `LAG` tuples. Above 1 is too far."""
        z, (reader, limit) = self.read((before, after), excluded), self._voltage_errors(excluded)
        voltages = z[len(reader) :, 1]
        turn = np.abs((reader @ (z[:, 1] - z[:, 0]) * voltages.conj()).imag) / self.scale[len(reader) :] ** 2
        return float(np.max(turn / limit))

    def ratio_onset(self, samples: Sequence[Sample], excluded: Channels) -> int | None:
        """The last good one of these tuples, if since then the residual's changes have followed one current's.

        This is the generalised likelihood ratio test for a step of each current's gain at each time. It finds an error
        that is too small for any one tuple to show. The step must beat any spike from the last good tuple on.
        """
        z, nodes = self.read(samples, excluded)[:, ::-1], self.model.layout.nodes  # newest first
        (readers, directions), changes = self._detector(excluded), _changes(z[:, 1:], z[:, :-1])
        sizes = np.linalg.norm(readers[0, :, :nodes], axis=0)[:, None]
        along, allowed = directions[self._rows : self._rows + nodes] @ (readers @ changes).astype(directions.dtype)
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

    def errors(self, z: Complex, channels: list[int], excluded: Channels, cov: Complex) -> tuple[Complex, Real]:
        """The errors (channel, column) of these channels that best explain `z`, and the cost that they explain."""
        reader = self.whitener(cov, excluded - set(channels)) @ self.model.constraint
        errors = np.linalg.lstsq(reader[:, channels], reader @ z, rcond=1e-12)[0]
        return errors, np.linalg.norm(reader[:, channels] @ errors, axis=0) ** 2

    def whitener(self, cov: Complex, excluded: Channels) -> Complex:
        return whitener(cov, self.model.constraint[:, sorted(excluded)])

    @cached_property
    def level_covariance(self) -> Complex:
        """Of the residual itself. Days of data are few samples of the sensors' slow errors, so those are added."""
        slow = self.scale * np.repeat([thresholds.SATURATION, thresholds.SENSOR_DRIFT], self.model.layout.nodes)
        return (
            self.noise.levels + self.noise.changes + (self.model.constraint * slow**2) @ self.model.constraint.conj().T
        )

    @cached_property
    def stray_covariance(self) -> Complex:
        """(row, row): of the voltages' residual if one ampere is drawn at any one vertex.

        Behind a through meter, the model has drawn it at that meter already.
        """
        model, ports, count = self.model, self.model.ports, self.model.network.vertices
        responses = model.circuit.response[:count]
        if len(meters := np.unique(model.layout.bus_of[model.layout.through])):
            paths = np.abs(model.circuit.own[count:, :, :count]).max(axis=(1, 3)).T > 0.5  # (vertex, section)
            is_behind = (~paths @ paths[meters].T == 0) & (np.arange(count)[:, None] != meters)
            nearest = meters[np.argmax(is_behind * paths[meters].sum(axis=1), axis=1)]
            responses = responses - responses[nearest] * is_behind.any(axis=1)[:, None, None]
        responses = responses.reshape(-1, model.layout.nodes)[:, ports.rows] * ports.volts
        return responses.T @ responses.conj() / count

    def rerouted(self, recent: Problem) -> int | None:
        """If the recent tuples alone contradict the model, the bus whose path from the source has changed most.

        They may give a section another impedance, fit this tree badly, or show a current to pass other meters.
        """
        model, span = self.model, self.model.spans.impedances
        point = descend(replace(recent, given_ports=model.ports), model, tolerance=_ROUGH, most=_ROUGH_STEPS)
        z, now, shape = model.parameters[span], point.stepped(), misfit(point)
        for each in shape.astray:
            bus, meter = model.layout.bus_of[[each.node, each.meter]].tolist()
            has_left = each.share < thresholds.PASSES_METER and model.network.behind(meter, model.ports.source)[bus]
            if has_left and model.layout.through[each.node]:  # One load's changes in a few hours are too few to go by.
                return bus
        variance = point.solution.covariance.diagonal()[span].real + self.variance[span]
        cost = np.abs(now.parameters[span] - z) ** 2 / (variance + np.abs(thresholds.SWING / 2 * z) ** 2)
        paths = np.abs(now.circuit.hybrid - model.circuit.hybrid).max(axis=1) * ~model.ports.driven
        has_changed = cost.max() > thresholds.FAINT_ALARM or shape.inflation > thresholds.RECENT_MISFIT
        return int(model.layout.bus_of[paths.argmax()]) if has_changed else None

    def device(self, channel: int) -> Index:
        """The measured channels at this one's bus."""
        layout = self.model.layout
        measured = np.append(layout.metered, np.ones(layout.nodes, bool))
        return np.flatnonzero((layout.bus_of_channel == layout.bus_of_channel[channel]) & measured)

    def leverage(self, changes: Complex) -> Real:
        """Of each column's changes of load: how large they are beside all those that the model was learned from."""
        return np.linalg.norm(self._inverse_excitation @ changes[self._loads], axis=0) ** 2

    def _detector(self, excluded: Channels) -> tuple[Complex, ...]:
        """From a change of Z to the whitened residual, and on to itself and its part along each channel and section.

        Beside the residual it gives what is allowed of it: a share of the drops for the lines' temperature, and of the
        shunts' currents for a capacitor.
        """
        if ("detector", excluded) not in self._cache:
            model, weights = self.model, self.whitener(self.noise.across(1), excluded)
            sections = model.circuit.response[model.network.vertices :].reshape(-1, model.layout.nodes)
            reader: Complex = weights @ model.constraint
            directions = _unit(np.hstack([reader, weights @ sections[:, model.ports.rows].T]))
            directions[:, list(excluded)] = 0
            is_voltage, is_current = (
                model.ports.volts,
                np.arange(len(self.mean)) < model.layout.nodes,
            )
            shares = thresholds.DROP_SHARE * np.outer(is_voltage, is_current)
            shares += thresholds.SHUNT_SHARE * np.outer(~is_voltage, ~is_current)
            both = reader, weights @ (model.constraint * shares)
            rows = np.vstack([np.eye(len(reader)), directions.conj().T]).astype(np.complex64)  # which halves the time
            self._remember("detector", excluded, (np.array(both), rows))
        return self._cache["detector", excluded]

    def _voltage_errors(self, excluded: Channels) -> tuple[Complex, Complex]:
        """From a change of Z to the error of each voltage that would explain it, and the turn that is too much."""
        if ("voltages", excluded) not in self._cache:
            nodes, currents = self.model.layout.nodes, set(np.flatnonzero(self.model.ports.driven).tolist())
            reader = self.whitener(self.noise.across(thresholds.LAG), excluded | currents) @ self.model.constraint
            size = np.linalg.norm(reader[:, nodes:], axis=0) + 1e-100
            limit = np.maximum(np.sqrt(thresholds.ALARM / 2) / size / self.scale[nodes:], thresholds.SLOWEST_DRIFT)
            self._remember("voltages", excluded, (_unit(reader[:, nodes:]).conj().T @ reader / size[:, None], limit))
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
    def _inverse_excitation(self) -> Complex:
        scatter = self.excitation[np.ix_(self._loads, self._loads)]
        floor = 1e-9 * scatter.diagonal().real + (1e-6 * self.scale[: len(self.excitation)].max()) ** 2
        return whitener(scatter + np.diag(floor))

    @cached_property
    def _loads(self) -> Index:
        return np.flatnonzero(~self.model.ports.driven)

    @cached_property
    def _has_dead_buses(self) -> bool:
        return bool(self.model.dead.any())

    @cached_property
    def _rows(self) -> int:
        return len(self.model.ports.rows)

    @cached_property
    def _limit(self) -> float:
        return thresholds.HEAVY_TAILS * thresholds.chi_square_limit(self._rows)


def _with_tap_moves(noise: Noise, fit: Fit) -> Noise:
    """A tap move changes the current that a regulator draws by a share of the whole, which no linear model follows.

    In open delta it also shifts a floating voltage to earth.
    """
    model, problem = fit.point.model, fit.point.problem
    added = np.zeros_like(noise.changes)
    for section, near in enumerate(model.layout.regulators[:, 0]):
        flows = (model.circuit.state[model.network.vertices + section] * model.ports.currents)[:, : model.layout.nodes]
        amperes = np.abs(flows) @ problem.scale[: model.layout.nodes]
        drawn = model.circuit.response[near][:, model.ports.rows].T * thresholds.TAP_MOVE * amperes
        added += drawn @ drawn.conj().T
    for rows in floating_rows(problem, model) if len(model.layout.regulators) else ():
        added += (np.outer(rows, rows) + 1e-4 * np.diag(rows)) * (
            thresholds.TAP_MOVE * problem.scale[model.layout.nodes :].max()
        ) ** 2
    return Noise(noise.levels + added, noise.changes + added, noise.count)


def _changes(before: Complex, after: Complex) -> Complex:
    """Z_after − (V_after / V_before) Z_before for each column, with one least-squares ratio for all the voltages.

    A capacitor that the model lacks leaves a residual in proportion to the voltage, which a tap step would move.
    """
    old, new = before[len(before) // 2 :], after[len(before) // 2 :]
    return after - before * (np.vecdot(old.T, new.T) / np.vecdot(old.T, old.T))


def _unit(directions: Complex) -> Complex:
    return directions / (np.linalg.norm(directions, axis=0) + 1e-150)
