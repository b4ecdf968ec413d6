"""Signs of a step regulator that the configuration does not name. A fit would spread its ratio over the sensors."""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.least_squares import Derivatives, differences, mahalanobis
from streamid.estimation.refined.problem import Problem, Root
from streamid.estimation.refined.regression import Regression
from streamid.estimation.refined.warming import DAY

BUSY_TAPS = 4e-4  # of the voltage, from tuple to tuple: what a dozen moves a day leave
_SAWTOOTH = 1e-3  # of the voltage. Taps that move leave 1.8e-3 that no regression on the load explains.
_EVIDENT = 60  # cost that a constant ratio must gain,
_LEAST_RATIO = 0.01  # and by how much it must differ from 1
_HELD = 0.4  # of the sag that a voltage should have: more than the loads' places can account for
_WARMING = 0.2  # of a line's drop: the most that its temperature moves that by


def has_busy_taps(problem: Problem) -> bool:
    """Whether some voltages step against all others often, for good, and by more than any unmetered load would.

    This needs no network, and saves the search for one.
    """
    ports, layout = problem.ports, problem.layout
    if (
        ports.volts.all()
        or not ports.volts.any()
        or layout.through.any()
        or problem.moments.count < 1.3 * layout.nodes + 20
    ):
        return False
    levels, changes = (_widest_gap(apart(problem, root)) for root in (problem.levels, problem.changes))
    cov, loads = problem.metering.changes, np.flatnonzero(~problem.idle & ~ports.driven)
    ohms = np.abs(cov[layout.nodes + loads, loads] / problem.metering.variance[loads]).max(initial=0)
    by_load = (ohms / problem.scale[layout.nodes :].mean()) ** 2 * problem.changes.unexplained.diagonal()[
        ~ports.volts
    ].real.max()
    is_often = levels < changes * problem.moments.count / 20  # A single step gives ten times that.
    return bool(is_often and levels > 2 * changes > 2 * max(BUSY_TAPS**2, by_load))


def _widest_gap(distance: Real) -> float:
    """The longest edge of the minimum spanning tree. SciPy takes an entry near zero for no edge."""
    return float(minimum_spanning_tree(distance + (distance > 0)).max() - 1)


def apart(problem: Problem, root: Root) -> Real:
    """(bus, bus): the relative variance of their voltages' difference that a regression leaves."""
    return _between_buses(problem, _of_differences(problem, root.unexplained))


def _between_buses(problem: Problem, of_nodes: Real) -> Real:
    """The largest over their phases, kept above zero. It is zero where neither bus can feed the other."""
    layout = problem.layout
    distance, has_all = np.zeros((layout.buses,) * 2), ~layout.phases @ layout.phases.T == 0
    np.maximum.at(
        distance, (layout.bus_of[:, None], layout.bus_of), of_nodes * (layout.phase_of[:, None] == layout.phase_of)
    )
    distance[tuple(layout.regulators.T)] = distance[tuple(layout.regulators.T[::-1])] = 0
    return (distance + 1e-30) * (has_all | has_all.T)


def with_a_ratio(point: Regression) -> Index:
    """The line that most plainly holds a ratio, constant or moving, if any does.

    A remembered network cannot adapt to the data, so its misfit counts only if the voltages alone show taps too.
    They cannot while some are dead.
    """
    network = point.model.network
    lines = np.flatnonzero(network.closed & ~network.transformers & point.model.circuit.live[network.pairs[:, 0]])
    if not len(lines) or (point.problem.memory and (point.model.dead.any() or not has_busy_taps(point.problem))):
        return lines[:0]
    evidence = np.maximum(_constant(point, lines), _moving(point, lines))
    return lines[[evidence.argmax()]] if evidence.max() > 1 else lines[:0]


def held_up(point: Regression) -> Index:
    """Between few meters, the sections behind which the voltages do not sag with the day's load as with its steps.

    The residual, less what goes with unmetered load from tuple to tuple, is regressed on the source's current.
    """
    problem, model, ports, network = point.problem, point.model, point.model.ports, point.model.network
    if not ports.unmetered or ports.volts.all() or model.dead.any() or problem.moments.count * problem.window < DAY / 2:
        return np.zeros(0, int)
    layout, volts, changes, cov = model.layout, ports.volts, point.noise.changes, problem.moments.cov
    reader = (
        model.constraint[volts]
        - changes[np.ix_(volts, ~volts)] @ np.linalg.pinv(changes[np.ix_(~volts, ~volts)]) @ model.constraint[~volts]
    )
    mean, nodes = problem.moments.mean, ports.rows[volts]
    load = np.zeros(len(cov), complex)
    load[ports.outputs[~volts]] = np.exp(-1j * np.angle(mean[ports.outputs[~volts]]))
    with_load, in_phase = cov @ load.conj() / np.sqrt(abs(load @ cov @ load.conj())), 1 / mean[layout.nodes + nodes]
    rise = (reader @ with_load * in_phase).real
    source = ports.inputs[np.flatnonzero(ports.driven)]
    sag = np.abs(
        rise - (with_load[layout.nodes + nodes] * in_phase).real + np.mean(with_load[source] / mean[source]).real
    )
    excess = np.bincount(layout.bus_of[nodes], rise - _HELD * sag - _SAWTOOTH, layout.buses)[layout.bus_of[nodes]]
    behind = np.abs(model.circuit.response[network.vertices :, :, nodes]).max(axis=1) > 0.3  # (section, row)
    is_held = behind.any(axis=1) & ~(behind & (excess <= 0)).any(axis=1)
    return np.flatnonzero(is_held & (behind.sum(axis=1) == (behind.sum(axis=1) * is_held).max()))


def _constant(point: Regression, lines: Index) -> Real:
    """The score test for α = β in each phase, over its limit. Only a transformer raises V as it lowers I."""
    network, phases = point.model.network, point.model.layout.phases.shape[1]
    near, sections = network.pairs[lines, 0], network.vertices + lines
    each_side = [
        Derivatives(
            np.vstack([*np.hstack([-view.left[sections], view.left[near]])]),
            np.vstack([*np.hstack([view.right[near], view.right[sections]])]),
        )
        for view in point.views
    ]
    found, tied = point.solution.admit(each_side, 2 * phases, np.full(len(lines), 1.0)), np.tile(np.eye(phases), (2, 1))
    weighted = tied.T @ np.linalg.inv(found.covariance)
    covariance = np.linalg.inv(weighted @ tied).astype(complex)
    ratio = (covariance @ weighted @ found.estimate[..., None])[..., 0].real
    is_plausible: Mask = np.abs(found.estimate[:, phases:] - ratio).max(axis=1) < np.abs(ratio).max(axis=1) / 2
    return mahalanobis(ratio + 0j, covariance) / _EVIDENT * (np.abs(ratio).max(axis=1) > _LEAST_RATIO) * is_plausible


def _moving(point: Regression, lines: Index) -> Real:
    """The swing of the residual across each line, over what its warming and any unmetered current could give."""
    problem, model, network, layout = point.problem, point.model, point.model.network, point.model.layout
    if model.ports.volts.all() or layout.through.any():
        return np.zeros(len(lines))
    persistent, volts = point.noise.levels - point.noise.changes, problem.scale[layout.nodes :].mean()
    swing = np.pad(_between_buses(problem, _of_differences(problem, persistent)), (0, network.vertices - layout.buses))
    amperes = np.sqrt(point.noise.levels.diagonal()[~model.ports.volts].real.max())
    flows = np.abs(model.circuit.state[network.vertices + lines] @ problem.moments.mean[model.ports.inputs]).max(axis=1)
    normal = network.sizes[lines] * (3 * amperes + _WARMING * flows) / volts
    is_inner = (np.array([len(at) for at in network.incident]) > 1) | (
        np.arange(network.vertices) == model.ports.source
    )
    return (
        np.sqrt(swing[tuple(network.pairs[lines].T)])
        / (normal + _SAWTOOTH)
        * is_inner[network.pairs[lines]].all(axis=1)
    )


def _of_differences(problem: Problem, of_rows: Complex) -> Real:
    """(node, node), relative to the voltage, from a covariance of the residual."""
    ports, nodes = problem.ports, problem.layout.nodes
    cov, kept = np.zeros((nodes, nodes), complex), ports.rows[ports.volts]
    cov[np.ix_(kept, kept)] = of_rows[np.ix_(ports.volts, ports.volts)]
    return np.maximum(differences(cov).real, 0) / problem.scale[nodes:].mean() ** 2
