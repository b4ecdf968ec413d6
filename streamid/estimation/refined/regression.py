"""The best parameters for a given topology, by iteratively reweighted Gauss-Newton steps."""

from functools import cached_property

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.least_squares import Addition, LeastSquares, diagonal_blocks
from streamid.estimation.refined.model import Model, Sensitivity
from streamid.estimation.refined.noise import Noise, filtered, whitener
from streamid.estimation.refined.priors import largest_impedance, prior
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.regulators import floating_rows
from streamid.estimation.refined.warming import own_errors, swing, warming_since

TOLERANCE = 0.3  # of the cost, to which a parameter that is one standard deviation off adds 1
CLOSE = 10  # times the tolerance, within which a fit has converged
_MEAN_LOAD = 10  # times its standard deviation, as a generous size for the mean of an unmetered load


class Regression:
    """The cost N log det Ω + mᴴ Ω_levels⁻¹ m + prior at one model, with its linearisation.

    Ω is the covariance of the filtered residual A (Z_t − ρ Z_(t−1)) over N tuples. The mean residual m counts as one
    more tuple. It ties the voltages' gains down where the source's voltage hardly moves.
    """

    def __init__(self, problem: Problem, model: Model, weights: Noise | None = None) -> None:
        """`weights` stands in for the model's own noise, which a model that is still far off would inflate."""
        self.problem, self.model, self.noise = problem, model, weights or problem.noise(model)
        ports, rows = model.ports, len(model.ports.rows)
        added = np.diag(problem.added_noise * problem.scale[ports.outputs] ** 2 * ports.volts)
        cov = filtered(self.noise.levels, self.noise.changes, problem.rho) + added + problem.busy_noise
        floating = floating_rows(problem, model)
        adrift = _floating_noise(problem, model, floating) if floating else (0, 0)
        cov = cov + adrift[0]
        # Ω is estimated from the same tuples, and its inverse comes out too large by about this factor.
        optimism = 1 + 2 * rows * (self.noise.count - problem.noise_prior.count) / self.noise.count**2
        dead = model.constraint[:, model.dead[model.layout.bus_of_channel]]
        self.count = problem.moments.count / optimism
        self.whitener = whitener(cov, dead)
        level = self.noise.of_the_mean(ports.volts) * (_MEAN_LOAD**2 if ports.unmetered else 1) + added + adrift[1]
        self.views = (
            Sensitivity(model, self.whitener, np.sqrt(self.count) * problem.inputs_factor),
            Sensitivity(model, whitener(level, dead), problem.moments.mean[:, None]),
        )
        blocks = [(view.residual, view.of_parameters()) for view in self.views]
        shown = model.exists.copy()
        shown[np.flatnonzero(problem.idle)] = False  # A channel that holds only noise tells nothing of its gain.
        self.solution = LeastSquares(blocks, *prior(problem, model), shown)
        changes, offset = (float(np.linalg.norm(view.residual) ** 2) for view in self.views)
        if self.noise.count > problem.noise_prior.count:
            changes = self.noise.count / optimism * np.linalg.slogdet(cov)[1]
        self.cost: float = changes + offset + self.solution.prior_cost - self.solution.decrement
        # The voltages' gains take up any mean residual that the last step has left, which moves nothing else.
        residual, derivatives = blocks[1]
        left = np.linalg.norm(residual[:, 0] - (self.solution.step * derivatives.right[:, 0]) @ derivatives.left) ** 2
        self.to_gain: float = min(abs(self.solution.decrement - offset + left), self.solution.decrement)

    def stepped(self) -> Model:
        """The step is cut short where it would change the current in a loop by more than half.

        A section that is most of its loop's impedance acts through its admittance, so its step is taken in that.
        """
        model, loops, layout = self.model, self.loop_admittances, self.model.layout
        change = layout.matrices(self.solution.step[model.spans.impedances].reshape(model.network.z.shape))
        length = 1 / max(1, 2 * np.abs(loops @ change).max())
        bend = np.eye(loops.shape[1]) - length * loops @ model.network.impedances @ loops @ change
        step = length * self.solution.step
        step[model.spans.impedances] = length * layout.terms(change @ np.linalg.inv(bend)).ravel()
        return model.moved(step)

    def admit(self, elements: Index, signs: Real, phases: Mask, deviation: Real, old: Index | None = None) -> Addition:
        """Of further elements, as in `Sensitivity.of_elements`."""
        new = [view.of_elements(elements, signs, phases) for view in self.views]
        return self.solution.admit(new, len(self.model.layout.basis), deviation, old)

    @cached_property
    def section_covariances(self) -> Complex:
        """(section, term, term): of each one's impedance."""
        z, covariance = self.model.network.z, self.solution.covariance_from(self.model.spans.impedances.start)
        return diagonal_blocks(covariance[: z.size, : z.size], z.shape[1])

    @cached_property
    def loop_admittances(self) -> Complex:
        """(section, phase, phase): the current that a voltage within each section drives, which is none in a tree."""
        sections = self.model.network.vertices + np.arange(len(self.model.network.pairs))
        return -self.model.circuit.own[sections, :, sections]

    @cached_property
    def swing(self) -> float:
        return swing(self.problem, self.model, self.noise)

    @cached_property
    def own_errors(self) -> Real:
        return own_errors(self.problem, self.model, self.swing)

    @cached_property
    def lasting(self) -> tuple[Model, Complex]:
        """The model without what the weather has done to it since the memory, and its parameters' covariance.

        With the prior covariance C + T of the fitted values, the share T (C + T)⁻¹ of their step is the weather's.
        """
        if not self.problem.memory:
            return self.model, self.solution.covariance
        (precision, to_mean), causes = prior(self.problem, self.model), warming_since(self.problem, self.model)
        passing = causes @ (causes.conj().T @ precision)
        stays = np.eye(len(passing)) - passing
        covariance = stays @ (self.solution.covariance @ stays.conj().T + causes @ causes.conj().T)
        return self.model.moved(passing @ to_mean), covariance

    @property
    def largest_impedance(self) -> float:
        return largest_impedance(self.problem)


def _floating_noise(problem: Problem, model: Model, floating: list[Mask]) -> Complex:
    """(2, row, row): of the changes and of the mean. A floating voltage to earth counts as noise.

    The sensors' errors leave a hundredth of it in every direction.
    """
    layout, ports, moments = model.layout, model.ports, problem.moments
    cov = np.zeros((2, len(ports.rows), len(ports.rows)), complex)
    for rows in floating:
        bus = layout.nodes + np.flatnonzero(layout.bus_of == layout.bus_of[ports.rows[rows.argmax()]])
        sizes = [abs(each[np.ix_(bus, bus)].mean()) for each in (problem.metering.changes, moments.cov)]
        sizes[1] += abs(moments.mean[bus].mean()) ** 2
        cov += np.multiply.outer(sizes, 1e4 * np.outer(rows, rows) + 1e-4 * np.diag(rows))
    return cov


def descend(
    problem: Problem, model: Model, weights: Noise | None = None, tolerance: float = TOLERANCE, most: int = 20
) -> Regression:
    """Steps until the next would gain less than `tolerance`. The first has these `weights`, if any.

    Along a curved valley the steps hardly shrink, and change nothing that the data tell. There `CLOSE` times will do.
    """
    point, last = Regression(problem, model, weights), np.inf
    for steps in range(most):
        gain = point.to_gain if steps else point.solution.decrement
        if gain < tolerance * (CLOSE if gain > last / 3 else 1) and (steps or not weights):
            break
        model, last = point.stepped(), gain
        del point  # It is large.
        point = Regression(problem, model)
    return point
