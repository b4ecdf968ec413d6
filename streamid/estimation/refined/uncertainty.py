"""How far a fit may be from the truth, if its model holds."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.edits import Edit, fitted_impedances, negativity, threshold
from streamid.estimation.refined.identifiability import Identifiable, is_needed
from streamid.estimation.refined.least_squares import mahalanobis
from streamid.estimation.refined.memory import Offset
from streamid.estimation.refined.priors import mean_gain_weights
from streamid.estimation.refined.regression import Regression

_MARGIN = 8  # of the price: a network that comes this close has more than one chance in 3,000
_OFF_THE_LINE = 0.02  # the odds that a bus hangs off a hidden junction, in a network that shows none


@dataclass(frozen=True)
class Uncertainty:
    """The parameters' errors are a circular complex Gaussian, plus each row of `systematic` times a real one."""

    covariance: Complex  # (parameter, parameter)
    systematic: Complex  # (cause, parameter): the transformers' mean errors of ratio and phase, and the lines' warming
    doubtful: Mask  # the sections that could be absent, or lie elsewhere
    untold: Mask  # the vertices without injection whose lines cannot be told, hidden junctions included
    off_the_line: Real  # for each section, the relative variance of its admittance from a junction that was missed
    is_stuck: bool  # whether the search ended on a network that is plainly not the best
    unknown: Complex  # (section, term, term): the covariance of what no data can tell, which `covariance` leaves out
    switches: Mask
    ideal: Mask  # the switches and regulators that have no impedance to speak of
    place: Index  # for each vertex, the one that stands in Y for all that those sections join it to
    impedances: slice  # where they stand among the parameters

    def deviations(self, slopes: Complex, where: np.ndarray | slice = slice(None)) -> tuple[Real, Real]:
        """Of the real and the imaginary parts of quantities with these derivatives by the parameters at `where`."""
        block = self.covariance[where, where] if isinstance(where, slice) else self.covariance[np.ix_(where, where)]
        circular = np.abs(np.sum((slopes @ block) * slopes.conj(), axis=-1)) / 2
        if self.unknown.any():
            every = np.zeros((*slopes.shape[:-1], len(self.covariance)), complex)
            every[..., where] = slopes
            own = every[..., self.impedances].reshape(*slopes.shape[:-1], len(self.unknown), 1, -1)
            circular = circular + np.abs(own @ self.unknown @ own.conj().mT).sum(axis=(-3, -2, -1)) / 2
        moved = slopes @ self.systematic[:, where].T
        return np.sqrt(circular + np.sum(moved.real**2, axis=-1)), np.sqrt(circular + np.sum(moved.imag**2, axis=-1))


def uncertainty(
    point: Regression, options: list[Edit], known: Identifiable, inflation: float, offset: Offset
) -> Uncertainty:
    """`options` are the point's edits. `inflation` widens all that noise causes."""
    model, network = point.model, point.model.network
    covariance, terms = known.covariance, np.arange(len(model.parameters))[model.spans.impedances]
    covariance[terms, terms] += np.abs(point.problem.model_error * network.z.ravel()) ** 2

    z, own = fitted_impedances(point)
    stuck = (negativity(network, z, inflation * own) > _MARGIN) & ~known.ideal
    unclear = (mahalanobis(z, inflation * own) < threshold(network)) | stuck | known.switches
    unclear[known.ideal] = ~is_needed(point.problem)[network.pairs[known.ideal]].all(axis=1)
    unclear &= ~network.regulators
    untold = np.append(point.problem.junctions, np.ones(network.vertices - model.layout.buses, bool))
    if not model.ports.unmetered:  # With unmetered load, any of them may lie up a lateral that carries nothing else.
        untold[: model.layout.buses] &= np.isin(np.arange(model.layout.buses), network.pairs[unclear & network.closed])
    # An unloaded end has its neighbour's voltage, so the two can change places. That casts no doubt on other lines.
    is_between_twins = unclear & (untold[network.pairs] & (network.pairs < model.layout.buses)).any(axis=1)
    is_between_twins |= known.switches
    doubtful = unclear.copy()
    if memory := point.problem.memory:
        doubtful |= memory.doubtful
    for edit in options:
        is_close = edit.kind not in ("split", "tie") and edit.gain > -_MARGIN * inflation
        is_close &= edit.kind != "cross" or all(each.has_shown_its_sides for each in known.regulators)
        if is_close and not is_between_twins[edit.sections[0]]:
            doubtful[list(edit.sections)] = True
        if edit.gain > _MARGIN * inflation:  # It should have been made, but no fit came of it.
            stuck |= np.isin(network.pairs, list(edit.vertices)).any(axis=1)
    off_the_line: Real = np.zeros(len(network.pairs))
    shifted = off_the_line.copy()
    for edit, shortest, share in _missed_junctions(point, options, inflation):
        if model.ports.unmetered:  # Such junctions are common then, and the sections around one take up its impedance.
            around = (network.pairs == edit.at).any(axis=1)
            shifted = np.maximum(shifted, around * share * network.sizes[shortest] ** 2)
        else:
            off_the_line[shortest] += share
    covariance[terms, terms] += np.repeat(shifted, network.z.shape[1])
    off_the_line = memory.off_the_line if memory else off_the_line
    systematic = _systematic(point, offset)
    place = _places(point, known.ideal, untold)
    limits = known.unknown, known.switches, known.ideal, place, model.spans.impedances
    return Uncertainty(
        covariance, systematic, doubtful | stuck, untold[place], off_the_line, bool(stuck.any()), *limits
    )


def _places(point: Regression, ideal: Mask, untold: Mask) -> Index:
    """Of the vertices that ideal sections join, the source stands for the others, or else the first with a load."""
    model, island = point.model, point.model.network.islands(ideal)
    rank = np.where(untold, 3, 2)
    rank[np.flatnonzero(~point.problem.junctions)] = 1
    rank[model.layout.bus_of[model.ports.driven]] -= 1
    order = np.argsort(rank, kind="stable")
    return order[(island[:, None] == island[order]).argmax(axis=1)]


def _systematic(point: Regression, offset: Offset) -> Complex:
    """If all currents read too high, or all voltages too low, the impedances are smaller and the shunts larger."""
    model, network, rows = point.model, point.model.network, []
    gains, _, shunts, impedances, _ = model.spans
    for weights, sign in zip(mean_gain_weights(point.problem), (1, -1), strict=True):
        row = np.zeros(len(model.parameters), complex)
        row[gains], row[shunts], row[impedances] = weights > 0, -sign * network.shunt.ravel(), sign * network.z.ravel()
        ratio, phase = (np.sqrt(weights**2 @ variance) for variance in model.layout.error_variances)
        rows += [ratio * row, 1j * phase * row]
    warming = np.zeros((1 + len(network.z), len(model.parameters)), complex)
    shares = np.vstack([np.full(len(network.z), np.sqrt(offset.variance)), np.diag(point.own_errors)])
    warming[:, impedances] = (shares[:, :, None] * network.z.real).reshape(len(warming), -1)
    return np.vstack([rows, warming])


def _missed_junctions(point: Regression, options: list[Edit], inflation: float) -> Iterator[tuple[Edit, int, float]]:
    """For each split: its shortest section, and the expected squared impedance of the new one relative to that.

    A bus may hang off a junction that lies where the model has the bus, and two junctions may be too near to be told.
    The new section's angle is about that of its neighbours, so the odds against it are those of one real parameter.
    """
    network = point.model.network
    odds = _OFF_THE_LINE + network.vertices / network.layout.buses - 1
    for edit in (each for each in options if each.kind == "split"):
        shortest = min(edit.sections, key=network.sizes.__getitem__)
        size = edit.impedance[0] / (network.sizes[shortest] + 1e-30)
        variance = edit.impedance[1] * inflation / (network.sizes[shortest] ** 2 + 1e-60)
        posterior = 1 / (1 / variance + 1)  # The missed section is expected to be about as long as that one.
        estimate = size * posterior / variance
        chance = expit(np.log(odds * np.sqrt(posterior)) + estimate**2 / posterior)
        yield edit, shortest, chance * min(posterior + estimate**2, 1)
