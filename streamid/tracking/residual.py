"""The residual generator: a fitted model, and how large its residual is while nothing is wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.fit import Fit
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.noise import Noise, whitener
from streamid.estimation.refined.regulators import floating_rows
from streamid.estimation.refined.warming import DAY
from streamid.tracking import thresholds
from streamid.tracking.samples import Sample, columns

Channels = frozenset[int]


@dataclass(frozen=True)
class ResidualGenerator:
    """The residual of a tuple Z is A Z, where A is the model's `constraint`."""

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
        if self.has_dead_buses:
            dead = self.model.dead[:, None] & self.without_voltage(z)
            z[dead[self.model.layout.bus_of_channel]] = 0
        return z

    def without_voltage(self, z: Complex) -> Mask:
        """(bus, sample)."""
        layout = self.model.layout
        live = np.zeros((layout.buses, z.shape[1]), bool)
        np.logical_or.at(live, layout.bus_of, (np.abs(z) > thresholds.DEAD * self.scale[:, None])[layout.nodes :])
        return ~live

    def errors(self, z: Complex, channels: list[int], excluded: Channels, cov: Complex) -> tuple[Complex, Real]:
        """The errors (channel, column) of these channels that best explain `z`, and the cost that they explain."""
        whitening = self.whitener(cov, excluded - set(channels)) @ self.model.constraint
        errors = np.linalg.lstsq(whitening[:, channels], whitening @ z, rcond=1e-12)[0]
        return errors, np.linalg.norm(whitening[:, channels] @ errors, axis=0) ** 2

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
    def ampere_covariance(self) -> Complex:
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

    def device(self, channel: int) -> Index:
        """The measured channels at this one's bus."""
        layout = self.model.layout
        measured = np.append(layout.metered, np.ones(layout.nodes, bool))
        return np.flatnonzero((layout.bus_of_channel == layout.bus_of_channel[channel]) & measured)

    def leverage(self, changes: Complex) -> Real:
        """Of each column's changes of load: how large they are beside all those that the model was learned from."""
        return np.linalg.norm(self._inverse_excitation @ changes[self._loads], axis=0) ** 2

    @cached_property
    def _inverse_excitation(self) -> Complex:
        scatter = self.excitation[np.ix_(self._loads, self._loads)]
        floor = 1e-9 * scatter.diagonal().real + (1e-6 * self.scale[: len(self.excitation)].max()) ** 2
        return whitener(scatter + np.diag(floor))

    @cached_property
    def _loads(self) -> Index:
        return np.flatnonzero(~self.model.ports.driven)

    @cached_property
    def has_dead_buses(self) -> bool:
        return bool(self.model.dead.any())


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
