"""Resistances follow the lines' temperature. How much they swing, and how far a fit is from their mean over time."""

import numpy as np

from streamid.arrays import Complex, Real
from streamid.estimation.refined.memory import Offset
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.noise import Noise, whitener
from streamid.estimation.refined.problem import Problem

DAY = 86_400  # seconds
_USUAL_SWING = 0.04  # 10 K
_LARGEST_SWING = 0.1  # ±35 K over a year

# How far a fitted resistance is from its mean, as shares of the swing:
_COMMON = 0.7  # for all lines alike, until the data tell
_OWN = 0.2  # for each line on its own, since its load has its own hours,
_BURSTS = 2.8  # and more for each share of its current that changes from tuple to tuple: each burst of load warms it
_OWN_HOURS = 0.4  # and for each line at any one hour, beside all the others

# A line's temperature follows its load within about this many seconds. Over windows as long, a rise of the current
# brings a rise of the resistance with it, which the fit cannot tell from more resistance: by up to so many swings.
SETTLING, _FOLLOWING = 1200, 5


def swing(problem: Problem, model: Model, noise: Noise) -> float:
    """The relative standard deviation of the resistances over time.

    It is the residual along the drop that they cause, less the sensors' noise. What goes with an unexplained
    current, such as a capacitor's, is taken out first. Unmetered load hides it, and a usual swing is assumed.
    """
    ports = model.ports
    if ports.unmetered:
        return _USUAL_SWING
    drop, amperes = _resistive_drops(model) @ problem.moments.mean[ports.inputs], ports.driven[ports.rows]
    reader = np.where(amperes, 0, drop) / (np.vdot(drop, drop).real + 1e-100)
    slope = np.linalg.solve(noise.levels[np.ix_(amperes, amperes)], noise.levels[amperes] @ reader)
    steepest = np.abs(reader.conj() @ model.constraint[:, : model.layout.nodes]).max()  # of any bus's current
    reader[amperes] = -slope * np.minimum(1, steepest / (np.abs(slope) + 1e-100))
    variance = np.vdot(reader, (noise.levels - problem.noise_prior.changes) @ reader).real
    own = min(np.sqrt(max(variance, 0)), _LARGEST_SWING)
    return float(max(own, problem.memory.swing * problem.memory_weight) if problem.memory else own)


def own_errors(problem: Problem, model: Model, swing: float) -> Real:
    """For each section, the relative standard deviation of its resistance from its mean, beyond `mean_offset`."""
    flows, nodes = model.circuit.state[model.network.vertices :] * model.ports.currents, model.layout.nodes
    flows = flows[..., :nodes]
    changes = np.abs(np.sum(flows @ problem.excitation * flows.conj(), axis=(1, 2))) / max(problem.count, 1)
    sizes = np.linalg.norm(np.abs(flows) @ problem.scale[:nodes], axis=1)
    return swing * np.hypot(_OWN, _BURSTS * np.minimum(np.sqrt(changes) / (sizes + 1e-100), 0.5))


def warming_since(problem: Problem, model: Model) -> Complex:
    """(parameter, cause): by how much the resistances in the tuples since the memory may differ from the memory's.

    The first cause warms all lines, as the hour and the season do. Each other cause warms one. Over a time T, the mean
    of a daily cycle still swings by sinc(T / day). The causes have unit complex variance, of which half is real.
    """
    network, swing = model.network, problem.memory.swing if problem.memory else 0
    own = np.hypot(_OWN, _OWN_HOURS * np.sinc(min(problem.moments.count * problem.window / DAY, 1)))
    shares = np.column_stack([np.ones(len(network.z)), own * np.eye(len(network.z))])
    causes = np.zeros((len(model.parameters), shares.shape[1]), complex)
    causes[model.spans.impedances] = (network.z.real[:, :, None] * shares[:, None]).reshape(-1, shares.shape[1])
    return causes * np.sqrt(2) * swing


def mean_offset(problem: Problem, model: Model, swing: float) -> Offset:
    """By what share all resistances must change to be their means over time.

    The fit weighs each hour by how much the loads change in it, and they change most while the lines are warm. So one
    common factor is fitted again, to the changes that count every hour alike. That is too noisy for single lines.
    """
    ports, even, count = model.ports, problem.moments.even_steps, problem.moments.count
    offset, variance = 0.0, (_COMMON * swing) ** 2
    if even is not None and count > 2 * len(ports.rows) and not model.dead.any():
        residual = model.constraint @ even
        weights = whitener(
            residual @ model.constraint.conj().T + 1e-12 * np.diag(even.diagonal()[ports.outputs] + 1e-30)
        )
        slopes = weights @ _resistive_drops(model)
        information = np.vdot(slopes, slopes @ even[np.ix_(ports.inputs, ports.inputs)]).real + 1e-100
        # The weights make some hours count several times, which leaves about a quarter as many tuples.
        precision = 2 * information * count / 4
        variance = variance / (1 + precision * variance)
        offset = variance * precision * np.vdot(slopes, weights @ residual[:, ports.inputs]).real / information
    variance += (_FOLLOWING * min(problem.window / SETTLING, 1) ** 2 * swing) ** 2
    if not (memory := problem.memory):
        return Offset(float(offset), float(variance))
    then, now = (np.trace(each.network.impedances.real, axis1=1, axis2=2) for each in (memory.model, model))
    earlier, share = memory.offset.share + np.median(then / (now + 1e-100)) - 1, count / problem.count
    variance = share**2 * variance + (1 - share**2) * memory.offset.variance
    return Offset(float(earlier + share * (offset - earlier)), float(variance))


def warming_covariance(problem: Problem, model: Model, deviation: float) -> Complex:
    """(row, row): of the fitted residual, if each line's resistance is off by this share, on its own and in common."""
    network, circuit, factor = model.network, model.circuit, problem.regression.factor[model.ports.inputs]
    drops = network.impedances.real @ (circuit.state[network.vertices :] @ factor)
    directions = circuit.response[network.vertices :] * np.linalg.norm(drops, axis=2, keepdims=True)
    columns = np.hstack(
        [directions.reshape(-1, model.layout.nodes).T[model.ports.rows], _resistive_drops(model) @ factor]
    )
    covariance: Complex = columns @ columns.conj().T
    return covariance * deviation**2


def _resistive_drops(model: Model) -> Complex:
    """(row, input): the derivative of the prediction by a factor on all resistances."""
    network, circuit = model.network, model.circuit
    drops = network.impedances.real @ circuit.state[network.vertices :]
    response = circuit.response[network.vertices :].reshape(-1, model.layout.nodes)
    return response.T[model.ports.rows] @ drops.reshape(len(response), -1)
