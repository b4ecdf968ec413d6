"""The data of a fit, reduced to a few small matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.dense import injecting_nodes
from streamid.estimation.moments import Moments
from streamid.estimation.refined.excitation import CANCELLED, excited
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.memory import Memory
from streamid.estimation.refined.metering import Metering
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.noise import Noise, filtered
from streamid.estimation.refined.ports import Ports, zone_loads
from streamid.estimation.refined.zones import Zones

NOISE_FLOOR = 1e-14  # relative variance; below it, Σ_Z holds only rounding error
_USUAL_NOISE = 1e-9  # relative variance of a tuple's change, from sensors and clocks
_EVIDENT = 5  # times a voltage's noise
_ABSORBED = 4  # tuples' worth of each row's residual that its gain, shunt and impedance take up


@dataclass(frozen=True)
class Root:
    """The Cholesky factor of a covariance of Z with the inputs first, which is the regression without any structure."""

    factor: Complex  # (channel, input): the part of Z that the inputs explain. The voltages' columns are last.
    unexplained: Complex  # (row, row): the covariance of the rest

    def residual_covariance(self, model: Model) -> Complex:
        misfit, ports = model.constraint @ self.factor, model.ports
        if ports.unmetered:  # The source's voltage is not fitted then, so the gains must not seem to explain any of it.
            gain, last = np.exp(model.gain), slice(int(ports.currents.sum()), None)
            misfit[:, last] = (model.constraint * gain / gain[ports.outputs, None]) @ self.factor[:, last]
        return misfit @ misfit.conj().T + self.unexplained


@dataclass(frozen=True)
class Problem:
    moments: Moments
    layout: Layout
    memory: Memory | None = None  # from before the last change of the grid
    memory_weight: float = 1.0  # less once it is being forgotten
    model_error: float = 0.0  # of each section, relative, from what the model leaves out and no residual shows
    window: float = 60  # seconds
    voltage_spread: float = 1.0  # how much the voltage transformers differ from each other, as a share of their class
    added_noise: float = 0.0  # the relative variance that the search for the topology adds to each voltage
    given_ports: Ports | None = None  # in place of those that the data suggest
    latest: Complex | None = None  # the newest tuple

    @property
    def present(self) -> Complex:
        """The tuple that shows where the regulators' taps stand."""
        return self.moments.mean if self.latest is None else self.latest

    @cached_property
    def ports(self) -> Ports:
        return self.memory.model.ports if self.memory else self.given_ports or self.metering.ports

    @cached_property
    def metering(self) -> Metering:
        moments, carrying = self.moments, np.isin(np.arange(self.layout.nodes), injecting_nodes(self.moments))
        changes = moments.cov if moments.steps is None else moments.steps
        carrying &= self.layout.metered
        return Metering(
            self.layout, changes, moments.mean, moments.count, self.scale, carrying, moments.cov, self.window
        )

    @cached_property
    def zones(self) -> Zones:
        assert self.ports.unmetered
        return Zones(self.metering, self.ports.source, self.ports.unmetered.upstream)

    @cached_property
    def placed_by_voltage(self) -> dict[int, int]:
        """For each bus that lies behind a through meter and has no telling current of its own, that meter's bus.

        Its zone's coupling makes up for any other place, so the search for the topology must be held to this one.
        """
        if not self.ports.unmetered or self.memory:
            return {}
        bus_of, upstream = self.layout.bus_of, self.ports.unmetered.upstream
        nodes = (np.bincount(bus_of, self.metering.varying) == 0)[bus_of] & (upstream >= 0)
        return dict(zip(bus_of[nodes].tolist(), bus_of[upstream[nodes]].tolist(), strict=True))

    def out_of_place(self, network: Network) -> list[tuple[int, int]]:
        """Those of them that this network does not put there."""
        return [(a, b) for a, b in self.placed_by_voltage.items() if not network.behind(b, self.ports.source)[a]]

    @cached_property
    def scale(self) -> Real:
        """Each channel's rms value, kept above zero."""
        rms = np.maximum(self.moments.rms, self.memory.scale) if self.memory else self.moments.rms
        currents, voltages = np.split(rms, 2)
        voltages = np.maximum(voltages, 1e-9 * voltages.max())
        return np.append(np.maximum(currents, 1e-9 * (currents * voltages).max() / voltages), voltages)

    @cached_property
    def idle(self) -> Mask:
        """The nodes whose current is nothing, or nothing but noise. A driven one without a meter is not among them."""
        idle = ~self.metering.carrying & (self.layout.metered | ~self.ports.driven)
        return idle & self.memory.idle if self.memory else idle

    @cached_property
    def junctions(self) -> Mask:
        """The buses without a metered injection."""
        return np.bincount(self.layout.bus_of, ~self.idle) == 0

    @property
    def count(self) -> float:
        """The tuples in the memory and since."""
        return self.moments.count + (self.memory_weight * self.memory.count if self.memory else 0)

    @cached_property
    def excitation(self) -> Complex:
        """(node, node): the scatter of the currents' changes, in the memory and since."""
        moments, nodes = self.moments, self.layout.nodes
        own = 2 * moments.count * (moments.cov if moments.steps is None else moments.steps)[:nodes, :nodes]
        return own + self.memory_weight * self.memory.excitation if self.memory else own

    @cached_property
    def order(self) -> Index:
        """The inputs, as they stand in the columns of a `Root`."""
        return np.argsort(~self.ports.currents, kind="stable")

    @cached_property
    def levels(self) -> Root:
        return self._root(self.moments.cov)

    @cached_property
    def changes(self) -> Root:
        return self.levels if self.moments.steps is None else self._root(self.moments.steps)

    @cached_property
    def regression(self) -> Root:
        """Of x_t − ρ x_(t−1), which is what is fitted."""
        steps = self.moments.steps
        return (
            self._root(filtered(self.moments.cov, steps, self.rho)) if self.rho and steps is not None else self.levels
        )

    @cached_property
    def current_directions(self) -> Complex:
        """(direction, node): the combinations of the currents that are fitted."""
        if self.ports.unmetered:
            return self.zones.excited @ zone_loads(self.zones.upstream)
        factor = self.regression.factor[: self.layout.nodes]
        floor = CANCELLED * np.linalg.norm(factor, axis=1)
        return excited(factor @ factor.conj().T, floor, ~self.idle & ~self.ports.driven, self.layout.bus_of)

    @cached_property
    def currents_factor(self) -> Complex:
        """The part of the regression's factor that those span. The source's noise is in none of it."""
        factor = self.regression.factor
        if not len(self.current_directions):
            return np.zeros((len(factor), 1), complex)
        return factor @ np.linalg.qr((self.current_directions @ factor[: self.layout.nodes]).conj().T)[0]

    @cached_property
    def inputs_factor(self) -> Complex:
        """The same for all that is fitted. A stiff source, or a regulator at rest, adds directions of noise alone.

        Beside unmetered load no voltage is fitted: it follows that load, as does the source's angle in the frame.
        """
        ports, factor = self.ports, self.regression.factor[:, self.ports.currents.sum() :]
        if ports.unmetered:
            return self.currents_factor
        voltages, noise = ports.inputs[~ports.currents], self.voltage_noise if ports.volts.any() else 0
        moving = _directions(factor[voltages] / self.scale[voltages, None], _EVIDENT * np.sqrt(noise))
        return np.hstack([self.currents_factor, factor @ moving])

    @cached_property
    def rho(self) -> float:
        """From the residual of the regression without structure, so that no wrong topology can move it."""
        return self._noise_without_structure(self.noise_prior).persistence()

    @cached_property
    def noise_prior(self) -> Noise:
        if self.memory:  # Ω depends a little on the topology, so a long past must not outweigh the present for long.
            noise = self.memory.noise
            return Noise(noise.levels, noise.changes, min(noise.count, 10 * len(noise.levels) + 100))
        configured = 2 * self.layout.noise**2 / self.moments.frames + NOISE_FLOOR
        changes = self.changes.unexplained * self.moments.count / max(self._freedom, 1)
        return Noise.of_sensors(self.ports, changes, self._freedom, self.scale, configured)

    @cached_property
    def voltage_noise(self) -> float:
        """The typical relative variance of a voltage's noise, in what is fitted."""
        volts = self.ports.volts
        variance = filtered(self.noise_prior.levels, self.noise_prior.changes, self.rho).diagonal().real
        return float(np.median((variance / self.scale[self.ports.outputs] ** 2)[volts])) / 2 if volts.any() else np.inf

    @cached_property
    def busy_noise(self) -> Complex:
        """(row, row): what Ω lacks because unmetered loads change most in the very hours in which the metered ones do.

        That doubles their part of it, which is all that is far above the sensors' noise.
        """
        ports, cov = self.ports, self.regression.unexplained
        if not ports.unmetered:
            return np.zeros_like(cov)
        every, fitted = (
            self.regression.factor[ports.outputs, : ports.currents.sum()],
            self.currents_factor[ports.outputs],
        )
        cov, size = cov + every @ every.conj().T - fitted @ fitted.conj().T, self.scale[ports.outputs]
        sensors = min(np.linalg.eigvalsh(cov / np.outer(size, size))[0], _USUAL_NOISE)
        return cov @ np.linalg.solve(cov + np.diag(10 * max(sensors, NOISE_FLOOR) * size**2), cov)

    def largest_misfit(self, model: Model) -> float:
        """The relative variance of the voltages' residual that the currents explain, in its largest direction."""
        volts = self.ports.volts
        misfit = (model.constraint @ self.currents_factor)[volts] / self.scale[self.ports.outputs[volts], None]
        return float(np.linalg.eigvalsh(misfit @ misfit.conj().T).max(initial=0))

    def noise(self, model: Model) -> Noise:
        """Ω under this model. While a part of the grid is dead, it stays as it was learned."""
        count = max(self.moments.count - _ABSORBED, 0) * (not model.dead.any())
        levels, changes = (root.residual_covariance(model) for root in (self.levels, self.changes))
        unbiased = self.moments.count / max(count, 1)
        return self.noise_prior.updated(unbiased * levels, unbiased * changes, count)

    @cached_property
    def _freedom(self) -> float:
        return max(self.moments.count - 1 - np.sum(~self.idle | self.ports.driven) - self.layout.regulated.sum(), 0)

    def _noise_without_structure(self, prior: Noise) -> Noise:
        unbiased = self.moments.count / max(self._freedom, 1)
        return prior.updated(unbiased * self.levels.unexplained, unbiased * self.changes.unexplained, self._freedom)

    def _root(self, cov: Complex) -> Root:
        channels, inputs = np.append(self.ports.inputs[self.order], self.ports.outputs), len(self.order)
        floor = NOISE_FLOOR * self.scale**2 + 1e-13 * cov.diagonal().real
        root = cholesky((cov + np.diag(floor))[np.ix_(channels, channels)], lower=True)
        factor = np.zeros((len(cov), inputs), complex)
        factor[channels] = root[:, :inputs]
        return Root(factor, root[inputs:, inputs:] @ root[inputs:, inputs:].conj().T)


def _directions(rows: Complex, least: float) -> Complex:
    """An orthonormal basis (column, direction) of those in which the rows are larger than this."""
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > least].conj().T
