"""The suspect tuples, and how likely they are if something stepped just before them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.least_squares import Addition, Derivatives
from streamid.estimation.refined.model import Model, Sensitivity
from streamid.tracking import thresholds
from streamid.tracking.baseline import Baseline
from streamid.tracking.marginal import Marginal
from streamid.tracking.residual import Channels
from streamid.tracking.samples import Sample


@dataclass(frozen=True)
class Supposition:
    """What a hypothesis says has happened. The default is nothing."""

    model: Model | None = None  # afterwards: the baseline's, with other values, other switches or a section more
    free: Index = field(default_factory=lambda: np.zeros(0, int))  # the parameters whose step is to be fitted,
    deviation: Real = field(default_factory=lambda: np.zeros(0))  # and the prior deviation of each
    factors: Complex | None = None  # by which the suspect tuples' channels are corrected
    is_older: bool = False  # whether the step came before the last good tuple, which then needs the factors too
    ignored: Channels = frozenset()  # channels that say nothing any more
    jump_noise: Complex | float = 0  # (row, row): the covariance of what it adds to the jump, beyond the model,
    later_noise: Complex | float = 0  # and to each later change


@dataclass(frozen=True)
class Trial:
    score: float  # the negative log of the marginal likelihood
    cost: float  # the part of that which is left of the residual
    fits: bool
    step: Complex  # of the free parameters, beyond the model's values
    covariance: Complex
    solution: Marginal
    after: tuple[Sensitivity, Sensitivity]  # on the first suspect tuple, and on the changes that follow
    derivatives: tuple[Derivatives, ...]  # of the jump by a step before it and by one within it, and of those changes


@dataclass(frozen=True)
class Evidence:
    """Two blocks of residuals: the jump from the last good tuple to the first suspect one, and the changes after that.

    The parameters' errors, and what the weather does to them, are the same before and after, and are integrated out.
    """

    baseline: Baseline
    before: Sample
    suspects: Sequence[Sample]
    excluded: Channels
    corrections: Complex  # that the channels' readings have had
    banks: Real  # for each shunt parameter, the largest step that a capacitor has made it take
    window: float  # seconds

    @property
    def model(self) -> Model:
        return self.baseline.model

    @cached_property
    def z(self) -> Complex:
        """(channel, tuple), beginning with the last good one."""
        return self.baseline.read([self.before, *self.suspects], self.excluded)

    @cached_property
    def normal(self) -> Trial:
        return self.trial(Supposition())

    @cached_property
    def residual(self) -> Complex:
        """(row, tuple): the jump and the changes, whitened as changes are."""
        return self.normal.after[1].whitener @ self.model.constraint @ np.diff(self.z)

    @cached_property
    def tolerated(self) -> float:
        """The part of that residual's cost that a normal tuple is not charged, and that no hypothesis can gain."""
        return float(np.linalg.norm(self.residual) ** 2) - self.normal.cost

    @property
    def is_normal(self) -> bool:
        if self.normal.cost < thresholds.ALARM:  # No step can explain more than there is.
            return True
        if not self.normal.fits or self.model.ports.unmetered:  # One unmetered load is a step in one direction too.
            return self.normal.fits
        return bool(self.steps(slice(None), 1).statistic.max() < thresholds.ALARM)

    @cached_property
    def is_frozen(self) -> Mask:
        """For each channel, whether it has sent one magnitude throughout."""
        sizes = np.array([sample.magnitude for sample in self.suspects])
        return np.ptp(sizes, axis=0) <= 1e-12 * sizes[0]

    def steps(self, parameters: Index | slice, size: int, is_older: bool = False) -> Addition:
        """The step of each group of `size` of these parameters that would best explain the tuples, on its own."""
        older, newer, later = self.normal.derivatives
        return self.admit((older if is_older else newer)[parameters], later[parameters], size)

    def admit(self, jump: Derivatives, later: Derivatives, size: int) -> Addition:
        """Of further groups of parameters, given the derivatives of the whitened jump and of the later changes."""
        jump = Derivatives(np.pad(jump.left, ((0, 0), (0, self._shunt_sums.shape[1]))), jump.right)
        return self.normal.solution.admit([jump, later][: 1 + bool(self._follows.any())], size)

    def trial(self, supposed: Supposition) -> Trial:
        after = supposed.model or self.model
        before = _with_sections_of(self.model, after)
        z = self.z.copy()
        if supposed.factors is not None:
            z[:, int(not supposed.is_older) :] *= supposed.factors[:, None]
        z[list(supposed.ignored)] = self.baseline.mean[list(supposed.ignored), None]
        if after.dead.any():
            z[(after.dead[:, None] & self.baseline.without_voltage(z))[after.layout.bus_of_channel]] = 0
        (jump, changes), count = self._covariances(after, z), int(self._follows.sum())
        # A dead bus has no residual, so that of a bus that dies or comes back jumps by the whole of its level.
        toggled = (after.dead != self.model.dead)[after.layout.bus_of[after.ports.rows]]
        jump = jump + self.baseline.level_covariance * np.outer(toggled, toggled)
        jump, changes = jump + supposed.jump_noise, changes + supposed.later_noise
        weights = [self.baseline.whitener(cov, self.excluded | supposed.ignored) for cov in (jump, changes)]
        first, last = Sensitivity(after, weights[0], z[:, 1:2]), Sensitivity(before, weights[0], z[:, :1])
        later = Sensitivity(after, weights[1], np.diff(z[:, 1:])[:, self._follows] if count else 0 * z[:, :1])

        now, then, on = first.of_parameters(), last.of_parameters(), later.of_parameters()
        stepped = now.left * now.right
        both = stepped - then.left * then.right
        sums = np.zeros((len(both), self._shunt_sums.shape[1]))  # They stay at zero, as if that were measured too.
        sums[after.spans.shunts] = self._shunt_sums
        own, every = (
            (both if supposed.is_older else stepped)[supposed.free],
            np.append(np.arange(len(both)), supposed.free),
        )
        left = np.block([[both, sums], [own, 0 * sums[supposed.free]]])
        residual = np.pad(first.residual - last.residual, ((0, sums.shape[1]), (0, 0)))
        blocks = [(residual, Derivatives(left, np.ones((len(left), 1), complex))), (later.residual, on[every])]
        variance = np.append(self._variance(after), supposed.deviation**2)
        found = Marginal(blocks[: 1 + bool(count)], variance, after.exists[every], len(supposed.free))

        spread = np.linalg.slogdet(jump)[1] + count * np.linalg.slogdet(changes)[1]
        fits = found.cost < thresholds.HEAVY_TAILS * thresholds.chi_square_limit(len(jump) * (count + 1))
        derivatives = [Derivatives(each, np.ones((len(each), 1), complex)) for each in (both, stepped)]
        score = float(found.cost + spread + found.log_determinant)
        return Trial(score, found.cost, fits, found.step, found.covariance, found, (first, later), (*derivatives, on))

    @cached_property
    def _follows(self) -> Mask:
        """For each suspect tuple but the first, whether the one before it came just before."""
        return np.diff([sample.t for sample in self.suspects]) < 1.5 * self.window

    @cached_property
    def _load_steps(self) -> Real:
        """The squared amperes by which unmetered load may have stepped, in the jump and in each change.

        A load's step shows at the source. A faulty current elsewhere does not, and nor does load that changes its path.
        An unusually large one must show in the voltages too, or it could be a fault of the source's own current.
        """
        ports, changes, baseline = self.model.ports, np.diff(self.z), self.baseline
        usual = (thresholds.LOAD_STEP * baseline.scale[: ports.layout.nodes].max()) ** 2
        if not ports.unmetered or not (source := sorted(set(ports.rows[~ports.volts].tolist()) - self.excluded)):
            return np.full(changes.shape[1], usual * bool(ports.unmetered))
        drops = np.linalg.norm((self.model.constraint @ changes)[ports.volts], axis=0) ** 2
        most = np.maximum(usual, drops / np.trace(baseline.ampere_covariance).real)
        return np.minimum(np.abs(changes[source]).max(axis=0) ** 2, most)

    @cached_property
    def _shunt_sums(self) -> Real:
        """(shunt parameter, term), whitened. Single shunts are known poorly, but the currents have shown their sum."""
        baseline, ports, layout = self.baseline, self.model.ports, self.model.layout
        sums = ports.driven[ports.rows]
        if not layout.metered.all() or ports.unmetered:
            return np.zeros((len(self.banks), 0))
        variance = 4 * baseline.noise.levels.diagonal()[sums].real.max() / baseline.scale[layout.nodes :].max() ** 2
        return np.tile(np.eye(len(layout.basis)), (layout.buses, 1)) / np.sqrt(variance + self.banks.max() ** 2)

    def _variance(self, model: Model) -> Real:
        """Of each parameter about the baseline's value, at this moment."""
        variance = np.full(len(model.parameters), 1e-30)
        variance[model.positions_of(self.model)] += self.baseline.variance
        variance[: model.layout.nodes] += thresholds.SATURATION**2
        variance[model.spans.shunts] += self.banks**2  # Its current follows the voltage only while it is on.
        variance[model.spans.impedances] += np.abs(thresholds.SWING / 2 * model.network.z.ravel()) ** 2
        return variance

    def _covariances(self, model: Model, z: Complex) -> tuple[Complex, Complex]:
        """Of the jump and of each change: the noise, the lines' warming meanwhile, and what the fit may lack."""
        baseline, ports, network = self.baseline, model.ports, model.network
        elapsed = max(abs(self.suspects[0].t - self.before.t), self.window)
        fewest = min(sample.frames for sample in (self.before, *self.suspects))
        # That of the later changes is the same for all hypotheses, or to ignore a large load would be a gain.
        leverage = baseline.leverage(np.column_stack([z[:, 1] - z[:, 0], np.diff(self.z[:, 1:])]))
        volts = ports.volts

        flows = model.circuit.state[network.vertices :] @ z[ports.inputs, 1:]
        drops = np.einsum("ept,epn->ent", network.impedances @ flows, model.circuit.response[network.vertices :])
        drops = drops[np.arange(len(drops)), :, np.linalg.norm(drops, axis=1).argmax(axis=1)][:, ports.rows]
        usual = np.abs(self.model.circuit.state[network.vertices :] @ baseline.mean[ports.inputs]).max(axis=1)
        load = np.ones(len(drops))
        load[: len(usual)] = np.clip(np.abs(flows).max(axis=(1, 2))[: len(usual)] / (2 * usual + 1e-30), 1, 3)
        # A current's noise grows with its size.
        growth = 2 * np.clip(np.max(np.abs(z[ports.outputs]).T / baseline.scale[ports.outputs]) ** 2 - 1, 0, 10)
        most = 100 if volts.all() else 1e8  # Without the sum of the currents, only the voltages show a spike of one.
        drift = model.constraint[:, model.layout.nodes :] * baseline.scale[model.layout.nodes :]

        of_a_step = baseline.ampere_covariance + np.diag(~volts)

        def covariance(seconds: float, unseen: Real, steps: Real) -> Complex:
            cov = baseline.noise.across(seconds / self.window) * max(1, baseline.frames / fewest)
            cov += min(thresholds.UNSEEN * _mean(unseen), most) * baseline.noise.changes * np.outer(volts, volts)
            cov += _mean(steps) * of_a_step
            cov += growth * baseline.noise.changes * np.outer(~volts, ~volts)
            warming = drops.T * np.minimum(thresholds.HEATING * seconds / 60 * load**2, thresholds.SWING / 2)
            warming = np.column_stack([warming, warming.sum(axis=1) * min(seconds / 3600, 1)])
            wander = thresholds.SENSOR_DRIFT * min((seconds - self.window) / 3600, 1) * drift
            return cov + warming @ warming.conj().T + wander @ wander.conj().T

        steps = self._load_steps  # Two steps like the largest may hide each other from the source in the jump.
        return covariance(elapsed, leverage[:1], steps.max(keepdims=True)), covariance(
            self.window, leverage[1:], steps[1:]
        )


def _mean(values: Real) -> float:
    return float(values.sum()) / max(len(values), 1)


def _with_sections_of(before: Model, after: Model) -> Model:
    """With the sections that only `after` has, open, so that both have the same parameters."""
    count = len(before.network.pairs)
    if len(after.network.pairs) == count:
        return before
    network = before.network.with_sections(after.network.pairs[count:], after.network.z[count:], closed=False)
    return replace(before, network=network)


def angle_price(step: complex, variance: float, direction: complex, width: float) -> float:
    """What it costs, or gains, that a step is expected along ± `direction`, to within `width` radians."""
    squared, across = abs(step) ** 2 + variance, (step * np.conj(direction)).imag / (abs(direction) + 1e-150)
    narrow = variance + 2 * width**2 * squared
    return float(across**2 / narrow + np.log(narrow / (variance + 2 * squared)) / 2)
