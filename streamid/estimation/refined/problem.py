"""The data of a fit, and what is assumed before seeing it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from streamid.arrays import Complex, Mask, Real
from streamid.estimation.dense import injecting_nodes
from streamid.estimation.moments import Moments
from streamid.estimation.refined.knowledge import Knowledge, Prior
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.model import Model

NOISE_FLOOR = 1e-14  # relative variance; below it, Σ_Z holds only rounding error

_RATIO = 0.1  # how far a power transformer may be off its nominal ratio

# What IEC 61869 allows for each percent of accuracy class: ratio, and phase in radians. Currents, then voltages.
_RATIO_LIMIT = 0.01
_PHASE_LIMIT = np.radians([60 / 60, 40 / 60])


@dataclass(frozen=True)
class Sensors:
    """What is known of each channel of Z = (I, V)."""

    accuracy_class: Real  # percent
    noise: Real  # the relative standard deviation of a frame's magnitude, or NaN if it is to be learned

    @property
    def error_variances(self) -> tuple[Real, Real]:
        """Of ratio and of phase, for errors spread evenly within the class."""
        size = np.maximum(self.accuracy_class, 1e-6)
        return (size * _RATIO_LIMIT) ** 2 / 3, (size * np.repeat(_PHASE_LIMIT, len(size) // 2)) ** 2 / 3


@dataclass(frozen=True)
class Problem:
    moments: Moments
    layout: Layout
    sensors: Sensors
    memory: Knowledge | None = None  # from before the last change of the grid
    memory_weight: float = 1.0  # less once it is being forgotten
    model_error: float = 0.0  # of each branch, relative, from what the model leaves out and no residual shows
    voltage_spread: float = 1.0  # how much the voltage transformers differ from each other, as a share of their class
    # Parts of the moments' tuples, in which a change that has not been noticed would show:
    newest: Complex | None = None  # (channel, tuple), each times the root of its frames
    stretches: tuple[Moments, ...] = ()

    @property
    def learns_noise(self) -> bool:
        """After a change, the noise is known far better than the first few tuples could tell."""
        return not self.memory or self.moments.count > 200

    @property
    def frames(self) -> float:
        """In a tuple that has the model's noise."""
        return self.moments.frames if self.learns_noise or not self.memory else self.memory.frames

    @cached_property
    def scale(self) -> Real:
        """Each channel's rms value, kept above zero."""
        if self.memory and not self.learns_noise:
            return self.memory.scale
        currents, voltages = np.split(self.moments.rms, 2)
        voltages = np.maximum(voltages, 1e-9 * voltages.max())
        scale = np.concatenate([np.maximum(currents, 1e-9 * (currents * voltages).max() / voltages), voltages])
        return np.where(self.layout.live_channels, scale, self.memory.scale) if self.memory else scale

    @cached_property
    def idle(self) -> Mask:
        """The current channels that carry nothing but noise, or belong to buses that are not live."""
        n = self.layout.nodes
        if self.memory and not self.learns_noise:
            idle = self.memory.idle.copy()
        else:
            idle = np.append(self.layout.metered, np.zeros(n, bool))
            idle[injecting_nodes(self.moments)] = False
        idle[:n] |= ~self.layout.live_channels[:n]
        return idle

    @cached_property
    def junctions(self) -> Mask:
        """The live buses without injection."""
        return (np.bincount(self.layout.bus_of, ~self.idle[: self.layout.nodes]) == 0) & self.layout.live

    @cached_property
    def relative_noise(self) -> float:
        """A rough variance, from the directions in which the data vary least."""
        if self.memory:
            return float(np.median((self.memory.model.noise / self.memory.scale**2)[self.layout.nodes :]))
        power, silent = self._spectrum[0], int(np.sum(self.moments.rms == 0))
        lowest = max(
            silent + int(np.sum(self.layout.metered & (self.moments.rms[: self.layout.nodes] > 0))) * 3 // 4,
            len(power) - int(self.moments.count) + 2,
        )
        return float(power[min(lowest, len(power) - 1)])

    @cached_property
    def factor(self) -> Complex:
        """F, with F Fᴴ = N Σ_Z plus the mean as a last column.

        The mean is far larger than the rest, and at first tells only of the transformers' errors. It is weighted down
        until it fixes those to 1e-4 of their class. More would only spoil the conditioning.
        """
        (power, vectors), count = self._spectrum, self.moments.count * self.moments.frames / self.frames
        weight = min(count, 1e8 * self.relative_noise / float(self.sensors.error_variances[0].min()))
        return np.column_stack(
            [self.scale[:, None] * vectors * np.sqrt(power * count), np.sqrt(weight) * self.moments.mean]
        )

    @cached_property
    def wanders(self) -> bool:
        """Whether the sensors' errors outlast a tuple, in most of the directions that hold nothing but errors."""
        moments, rows = self.moments, int(self.layout.metered.sum())
        if moments.steps is None:
            return False
        if self.memory and self.memory.wanders:  # A short record would not show it.
            return True
        if moments.count < 3 * self.layout.nodes + 20:
            return False
        heard = np.flatnonzero((moments.rms > 0) & self.layout.used_channels)
        whole, steps = (
            (each / np.outer(self.scale, self.scale))[np.ix_(heard, heard)] + NOISE_FLOOR * np.eye(len(heard))
            for each in (moments.cov, moments.steps)
        )
        quiet = np.linalg.eigh(whole + steps)[1][
            :, : max(1, 3 * (len(heard) - self.layout.live_channels.sum() // 2) // 4)
        ]
        ratios = np.divide(*(np.sum(quiet.conj() * (each @ quiet), axis=0).real for each in (whole, steps)))
        return bool(np.median(ratios) > 1.03 + 6 / np.sqrt(moments.count * max(rows, 1)))

    @cached_property
    def fitted(self) -> Moments:
        """The changes from one tuple to the next obey Y as well, and are nearly free of errors that wander."""
        steps = self.moments.steps
        return replace(self.moments, cov=steps, steps=None) if steps is not None and self.wanders else self.moments

    @cached_property
    def _spectrum(self) -> tuple[Real, Complex]:
        power, vectors = np.linalg.eigh(self.fitted.cov / np.outer(self.scale, self.scale))
        return np.maximum(power, 0) + NOISE_FLOOR, vectors

    @property
    def freedom(self) -> float:
        """Residuals for each row, less those that the fit absorbs."""
        absorbed = 0 if self.memory else 2 + self.layout.terms / self.layout.slots.shape[1]
        return max(self.moments.count - 1 - absorbed, 1)

    def priors(self, model: Model) -> list[Prior]:
        """What is remembered, and in so far as nothing is, what the accuracy classes say."""
        priors = [self.memory.prior(model, self.memory_weight)] if self.memory else []
        if weight := 1 - self.memory_weight if self.memory else 1:
            where = np.arange(model.series.size, len(model.parameters))
            precision = block_diag(self._shunt_precision(model), np.diag(1 / sum(self.sensors.error_variances)))
            if self.voltage_spread < 1:
                voltages = slice(-self.layout.nodes, None)
                own = precision[voltages, voltages].diagonal()
                precision[voltages, voltages] += (self.voltage_spread**-2 - 1) * (
                    np.diag(own) - np.outer(own, own) / own.sum()
                )
            priors.append(Prior(where, np.zeros(len(where), complex), weight * precision))
        return priors

    def _shunt_precision(self, model: Model) -> Real:
        """The currents show the sum of the shunts, but a shunt at one bus looks like errors of the voltages.

        So the sum is free, and is expected to be shared in proportion to the lines' lengths, as their charging is.
        Each bus may differ from its share by so much that the sum could as well be one capacitor bank.
        """
        layout, n = self.layout, self.layout.nodes
        length = 1 / np.maximum(model.strength, 1e-30)
        tree = layout.spanning_tree(model.pairs, length)
        share = np.bincount(model.pairs[tree].ravel(), np.repeat(length[tree], 2), layout.buses) + 1e-30
        loads = np.sum((self.scale[:n] / self.scale[n:])[layout.metered])
        crossing = layout.transformers(model.pairs)
        ends, sizes = model.pairs[crossing], _RATIO * model.strength[crossing]
        at_lines = ~np.isin(np.arange(layout.buses), ends)
        spread = np.abs(model.shunt[at_lines].sum(axis=0)).max() ** 2 / layout.buses + (1e-7 * loads) ** 2
        # A ratio τ off its nominal value is a pair of large shunts, y (τ − 1) and y (1/τ − 1), which nearly cancel.
        spreads = spread + np.bincount(ends.ravel(), np.repeat((_RATIO * sizes / 4) ** 2, 2), layout.buses)
        pairs = Layout.single_phase(layout.buses).incidence(ends) * sizes
        precision = np.zeros((layout.buses, layout.terms) * 2)
        for term, exists in enumerate(layout.active(layout.grounds).T):
            loose = np.column_stack(
                [loads * share * exists / (share @ exists or 1), pairs * (layout.basis[term].sum() == 1)]
            )
            pulled = loose / spreads[:, None]
            relief = pulled @ np.linalg.solve(np.eye(loose.shape[1]) + loose.T @ pulled, pulled.T)
            precision[:, term, :, term] = np.diag(1 / spreads) - relief
        return precision.reshape(model.shunt.size, -1)
