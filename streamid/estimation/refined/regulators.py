"""What the two voltages of a step regulator say of its taps and its impedance. The fit itself needs neither."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Complex, Mask, Real
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem

_OWN_DROP = 0.005  # of the voltage: the most that a regulator's own impedance drops at its usual load
_STEP = 0.00625  # of the ratio: one tap of the usual 32
NO_CURRENT = 0.02  # of the changes of the largest current in a section. Sensors err by a good part of that.


def is_three_wire(problem: Problem, model: Model, section: int) -> bool:
    """Whether a section carries current in three phases, and none of it returns through the neutral."""
    flows = (model.circuit.state[model.network.vertices + section] * model.ports.currents)[:, : model.layout.nodes]
    flows = np.round(3 * flows.real) / 3  # free of the errors of the ratios and shunts, which a fit starts with
    scatter = flows @ problem.excitation @ flows.T
    is_whole = model.network.conductors[section].sum() == 3
    return bool(is_whole and abs(scatter.sum()) < 3 * NO_CURRENT**2 * np.trace(scatter).real)


def floating_windings(problem: Problem, model: Model) -> Mask:
    """The transformers that feed three wires and block the zero sequence. Only capacitances set its voltage there."""
    network = model.network
    floating = network.transformers & ~network.regulators & (np.abs(network.ratio[:, 0].sum(axis=(1, 2))) < 0.5)
    floating[floating] = [is_three_wire(problem, model, section) for section in np.flatnonzero(floating).tolist()]
    return floating


def floating_rows(problem: Problem, model: Model) -> list[Mask]:
    """For each such transformer, the rows of the voltages that float together."""
    shifts = model.circuit.response[model.network.vertices :][floating_windings(problem, model)].sum(axis=1)
    return [rows for rows in (np.abs(shifts[:, model.ports.rows]) > 0.5) & model.ports.volts if rows.any()]


def tap_covariance(problem: Problem, model: Model) -> Complex:
    """(row, row): of the fitted residual, if each regulator draws its current at a ratio one deviation off the mean."""
    circuit, factor = model.circuit, problem.regression.factor[model.ports.inputs]
    flows = circuit.state[model.network.vertices :][: len(model.layout.regulators)] @ factor
    sizes = np.linalg.norm(flows, axis=2, keepdims=True) * problem.metering.tap_deviations[:, :1, None]
    columns = (circuit.response[model.layout.regulators[:, 0]] * sizes).reshape(-1, model.layout.nodes)
    covariance: Complex = columns.T[model.ports.rows] @ columns[:, model.ports.rows].conj()
    return covariance


@dataclass(frozen=True)
class Regulator:
    """V_out = N V_in − z f, with a real matrix N. Voltages and currents are vectors over its own phases."""

    problem: Problem
    model: Model
    section: int

    @property
    def phases(self) -> Mask:
        phases: Mask = self.model.network.conductors[self.section]
        return phases

    @cached_property
    def is_three_wire(self) -> bool:
        return is_three_wire(self.problem, self.model, self.section)

    def ratio(self, z: Complex) -> Real:
        """N at the tuple z. With three wires, it turns the input's voltages between phases into the output's."""
        before, after, _ = self._readers @ z
        if not (before * after).all():
            return np.eye(len(before))
        if not self.is_three_wire:
            return np.diag(np.abs(after / before))
        before, after = (
            np.column_stack([(v - v.mean()).real, (v - v.mean()).imag, np.ones(3)]) for v in (before, after)
        )
        return after @ np.linalg.pinv(before)

    def ratios(self, z: Complex) -> dict[str, float]:
        """Output over input at the tuple z, by phase, or with three wires between phases. None without voltage."""
        before, after, _ = self._readers @ z
        names = ["abc"[k] for k in np.flatnonzero(self.phases)] if len(self.phases) > 1 else ["positive"]
        if self.is_three_wire:
            names, before, after = ["ab", "bc", "ca"], before - np.roll(before, -1), after - np.roll(after, -1)
        return {name: float(abs(b / a)) for name, a, b in zip(names, before, after, strict=True) if a and b}

    @cached_property
    def impedance(self) -> tuple[Complex, float]:
        """In ohms, and the variance of each entry. It is zero unless it drops more than a regulator alone does.

        The taps answer the current. By the Cauchy-Schwarz inequality, that moves the regression of the boost on the
        current by no more than the ratio of their deviations, however many tuples there are.
        """
        moments, flows = self.problem.moments, self._readers[2]
        boost, cross, flow = (a @ self._changes @ b.conj().T for a, b in self._pairs)
        # Between few meters none of its current may be metered. What is left of that is rounding error.
        flow = flow + np.eye(len(flow)) * (1e-4 * self.problem.scale[: self.problem.layout.nodes].max()) ** 2
        inverse = np.linalg.pinv(flow, NO_CURRENT**2, hermitian=True)
        z, weakest = -cross @ inverse, np.linalg.norm(inverse, 2)
        unexplained = abs(np.trace(boost + z @ cross.conj().T)) * weakest / len(z) * (1 + 10 / (moments.count + 1e-9))
        drop = np.linalg.norm(z @ flows @ moments.mean) / (np.linalg.norm(self._readers[0] @ moments.mean) + 1e-30)
        if drop > _OWN_DROP and (np.trace(z) * (1 - 1j)).real > 6 * np.sqrt(len(z) * unexplained / moments.count):
            return (z + z.T) / 2, float(unexplained)
        return 0 * z, float(unexplained + np.abs(z).max() ** 2)

    @cached_property
    def has_shown_its_sides(self) -> bool:
        """Whether its voltages have differed by more than sensors do. Until then a line could leave from either."""
        moments, boost = self.problem.moments, self._pairs[0][0]
        swing = np.sqrt(np.abs(np.diagonal(boost @ moments.cov @ boost.conj().T))).max()
        level = np.abs(self.ratio(moments.mean) - np.eye(len(boost))).max()
        return bool(level > 2 * _STEP or swing > _STEP / 10 * np.abs(self._readers[0] @ moments.mean).max())

    @cached_property
    def _readers(self) -> Complex:
        """(3, phase, channel): from a tuple to V_in, V_out and f, free of the sensors' errors."""
        model, layout, true = self.model, self.problem.layout, np.diag(np.exp(-self.model.gain))
        voltages = layout.by_phase(true[layout.nodes :])[layout.regulators[self.section]]
        flows = model.circuit.state[model.network.vertices + self.section] @ true[model.ports.inputs]
        return np.array([*voltages, flows])[:, self.phases]

    @cached_property
    def _pairs(self) -> list[tuple[Complex, Complex]]:
        before, after, flows = self._readers
        boost = after - self.ratio(self.problem.moments.mean) @ before
        boost = boost - boost.mean(axis=0) * self.is_three_wire
        return [(boost, boost), (boost, flows), (flows, flows)]

    @property
    def _changes(self) -> Complex:
        moments = self.problem.moments
        return moments.cov if moments.steps is None else moments.steps
