"""Which currents have the wrong sign. Two laws settle it, and neither needs the network.

*Passivity*: current that flows into a network of resistances and inductances raises the voltage most where it enters.
*Kirchhoff's law*: what a load draws, the source supplies. The mean power settles nothing, since loads may export.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.changes import UNACCOUNTED, regress
from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.estimation.refined.metering import Metering, apparent_power
from streamid.estimation.refined.problem import NOISE_FLOOR, Problem
from streamid.estimation.refined.undeclared import has_busy_taps
from streamid.estimation.refined.zones import Zones

_CONTRARY = 6  # log odds, from which one test keeps the others from turning a sign
_TAILS = 20  # degrees of freedom of a share's distribution. One that is far from both 1 and −1 then proves neither.
_LEAST_FREEDOM = 6  # tuples beyond the regressors
_UNMETERED = 0.05  # of the variance of the source's changes. Less may be a capacitor, or the sensors' errors.
_SUPPLIED = 0.6  # of a current's changes, which show at least at its source
_RATIO_ERRORS = 1.05  # the factor by which two sensors may disagree
_STILL_TAPS = 2e-4  # of a regulator's ratio. Smaller changes are the drop in its own impedance.
_INDUCTIVE = np.exp(-1j * np.pi / 4)  # turns any passive impedance to within 45° of the real axis


def sign_odds(problem: Problem) -> Real:
    """For each node, the log odds that its current has the right sign.

    They are 0 where the data do not tell, and beside a regulator that is not configured, which is not passive.
    """
    with suppress(Diverged), watched():
        if problem.moments.count > _LEAST_FREEDOM:
            odds = _Signs(replace(problem, moments=problem.moments.evened(), memory=None).metering).odds()
            if odds.min() > -_CONTRARY or not has_busy_taps(problem):
                return odds
    return np.zeros(problem.layout.nodes)


def separate_odds(problem: Problem) -> Real:
    """For each node, the log odds that the source supplies its current on top of the injections, and not within one.

    A through current that is taken for an injection includes the currents behind it, which then have the share 0.
    """
    data, layout, ports = problem.metering, problem.layout, problem.ports
    odds = np.full(layout.nodes, np.inf)
    for source in np.flatnonzero(ports.driven & layout.metered)[:, None]:
        loads = data.varying & ~ports.driven & (layout.phase_of == layout.phase_of[source])
        injections = np.flatnonzero(loads & ~layout.through)
        for nodes in (*(np.append(injections, k) for k in np.flatnonzero(loads & layout.through)), injections):
            (slopes,), (variances,), _ = data.regression(source, nodes)
            odds[nodes] = (-2 * slopes.real - 1) / (variances + NOISE_FLOOR)
    return odds


class _Slopes(NamedTuple):
    """Of some outputs on each node's current. A slope's variance is its output's residual times its node's leverage."""

    values: Complex  # (output, node)
    residual: Complex  # (output, output)
    leverage: Real  # (node,)

    def less(self, others: Index) -> tuple[Real, Real]:
        """(output, node): the slopes of each output less another, along a passive impedance; and their variances."""
        own = self.residual.diagonal().real
        residual = np.abs(own + own[others] - 2 * self.residual[np.arange(len(own)), others].real)
        return ((self.values - self.values[others]) * _INDUCTIVE).real, np.outer(residual, self.leverage)


@dataclass(frozen=True)
class _Signs:
    """Each voltage is taken relative to its mean, and each current as the power that it carries at that voltage.

    The sensors' ratios and the transformers' windings then drop out.
    """

    data: Metering

    def odds(self) -> Real:
        if self._freedom < _LEAST_FREEDOM:
            return np.zeros(self.data.layout.nodes)
        layout, sources = self.data.layout, self._sources
        each = [self._by_passivity(bus) for bus in dict.fromkeys([*sources, *self._voltage_meters])]
        # A through current lowers the voltages behind it more than its own, so for it the source has the last word.
        through = each[0] * (len(sources) == 1)
        odds = _unless_contrary(each, np.where(layout.through, through, np.min(each, axis=0)))
        odds = np.where(layout.through & (through < -_CONTRARY), through, odds)
        if sources == [self._source] and self._at_source.any():
            source = self._of_the_source(odds)
            shares = self._by_kirchhoff(np.sign(source)).clip(-(sure := np.abs(source).min()), sure)
            odds = _unless_contrary([odds, shares], odds + shares)
            odds[self._at_source] = source
        return odds * ~self._misnamed()

    def _by_passivity(self, reference: int) -> Real:
        """From the slope of each node's voltage, less this bus's, on its own current while the others stand still."""
        slopes, variances = self._impedances.less(self._nodes_at(reference))
        return self._log_odds(slopes.diagonal(), variances.diagonal())

    def _of_the_source(self, loads: Real) -> Real:
        """The other voltages fall as it supplies more. Loads whose own sign is clear vouch for it too."""
        phase, sources = self.data.layout.phase_of, np.flatnonzero(self._at_source)
        own = np.array([self._by_drops(node)[0] for node in sources.tolist()])
        shares = self._by_kirchhoff(np.sign(own))
        votes = np.sign(loads * shares) * np.minimum(np.abs(loads), np.abs(shares))
        support = (phase[sources, None] == phase) @ votes
        return np.sign(own) * np.where(support > 0, np.maximum(np.abs(own), support), (np.abs(own) + support).clip(0))

    def _by_drops(self, node: int) -> Real:
        """From the slopes on this current of the source alone: of the sum of the voltage drops, and then of each."""
        layout, level = self.data.layout, self.data.layout.base[self.data.layout.bus_of]
        fed = (layout.phase_of == layout.phase_of[node]) | (level != level[node])
        drops = (self._voltages[self._nodes_at(self._source)] - self._voltages)[fed]
        outputs = np.vstack([drops.sum(axis=0), drops[: len(drops) * bool(self._voltage_meters)]])
        values, residual, leverage = self._regression(outputs, np.eye(1, layout.nodes, node, complex))
        return self._log_odds((values[:, node] * _INDUCTIVE).real, residual.diagonal().real * leverage[node])

    def _by_kirchhoff(self, source_signs: Real) -> Real:
        """From the share of each current's changes that the source makes up for, which is 1, or −1 if it is reversed.

        A through current includes others, so each has a regression of its own.
        """
        layout, supplied = self.data.layout, np.zeros((1, len(self.data.mean)), complex)
        supplied[0, np.flatnonzero(self._at_source)] = -source_signs * self._volts[self._at_source].conj()
        group = np.where(layout.through, layout.bus_of, -1)[np.abs(self._loads).argmax(axis=1)]
        odds, tails = np.zeros(layout.nodes), min(_TAILS, 2 * self._freedom)
        for each in np.unique(group):
            (shares,), residual, leverage = self._regression(supplied, self._loads[group == each])
            spread = tails * abs(residual[0, 0]) * leverage / 2 + NOISE_FLOOR
            odds += tails / 2 * np.log((spread + (shares.real + 1) ** 2) / (spread + (shares.real - 1) ** 2))
        return odds

    def _misnamed(self) -> Mask:
        """The injections that move another voltage more than their own. Each is the current in a line."""
        layout, (slopes, variances) = self.data.layout, self._impedances.less(self._nodes_at(self._source))
        beyond = slopes * np.sign(slopes.diagonal()) - _RATIO_ERRORS * np.abs(slopes.diagonal())
        is_larger = (beyond > np.sqrt(_CONTRARY * variances)) & (layout.phase_of[:, None] == layout.phase_of)
        return is_larger.any(axis=0) & ~layout.through & ~self._at_source & (self._unexplained > UNACCOUNTED)

    @cached_property
    def _impedances(self) -> _Slopes:
        """Of all voltages. With the source's current held still too, loads that move together do no harm."""
        is_free = self._unexplained > (UNACCOUNTED if self._voltage_meters else _UNMETERED)
        sources = np.eye(self.data.layout.nodes)[self._at_source & is_free]
        return self._regression(self._voltages, np.vstack([self._loads, sources]))

    def _regression(self, outputs: Complex, directions: Complex) -> _Slopes:
        """Of these combinations of the channels on these of the currents, while no regulator's taps move."""
        layout, count = self.data.layout, len(outputs)
        near, far = layout.by_phase(self._voltages)[layout.regulators.T]
        taps = (far - near)[layout.phases[layout.regulators[:, 1]]]
        rows = np.vstack([outputs, np.pad(directions, ((0, 0), (0, layout.nodes))), taps])
        cov = (rows @ self.data.changes + rows * NOISE_FLOOR * self.data.scale**2) @ rows.conj().T
        cov += np.diag(np.arange(len(rows)) >= len(rows) - len(taps)) * _STILL_TAPS**2
        slopes, variances, residual = regress(cov, np.arange(count), np.arange(count, len(rows)), self.data.count)
        to_nodes, currents = directions / self._volts.conj(), slice(len(directions))
        leverage = variances[:, currents].sum(axis=0) / (np.abs(residual.diagonal()).sum() + 1e-200)
        return _Slopes(slopes[:, currents] @ to_nodes, residual, leverage @ np.abs(to_nodes) ** 2)

    def _log_odds(self, slopes: Real, variances: Real) -> Real:
        """Of a positive slope against a negative one, by Student's distribution."""
        return np.sign(slopes) * self._freedom * np.log1p(slopes**2 / (self._freedom * np.abs(variances) + 1e-200))

    def _nodes_at(self, bus: int) -> Index:
        """For each node, that of its phase at this bus."""
        return self.data.layout.node_at[bus, self.data.layout.phase_of]

    @cached_property
    def _sources(self) -> list[int]:
        """The buses that could be the source: the one with the most power, and those without a current meter.

        The first is the source if it evidently supplies another current. It is not if it evidently fails to supply one,
        if another changes more, or if some voltages rise against its own and others fall.
        """
        data, layout, others = self.data, self.data.layout, self._voltage_meters
        if not others or not self._at_source.any():
            return others or [self._source]
        source, margins = np.flatnonzero(self._at_source)[:1], [0.0]
        loads = self._loads.any(axis=0) & (layout.phase_of == layout.phase_of[source])
        for nodes in (np.flatnonzero(loads & ~layout.through), *np.flatnonzero(loads & layout.through)[:, None]):
            (shares,), (variances,), _ = data.regression(source, nodes)
            margins += ((np.abs(shares.real) - _SUPPLIED) / np.sqrt(variances)).tolist()
        drops = self._by_drops(source[0])
        is_smaller = (data.variance[: layout.nodes][loads] > _RATIO_ERRORS**2 * data.variance[source]).any()
        if is_smaller or min(margins) < -np.sqrt(_CONTRARY) or min(drops.max(), -drops.min()) > _CONTRARY:
            return others
        return [self._source] if max(margins) > np.sqrt(_CONTRARY) else [self._source, *others]

    @cached_property
    def _unexplained(self) -> float:
        """The share of the variance of the source's changes that the other metered currents leave."""
        sources, loads = np.flatnonzero(self._at_source), np.flatnonzero(self.data.carrying & ~self._at_source)
        if not len(sources) or not len(loads):
            return 1.0
        return float(np.max(self.data.regression(sources, loads)[2].diagonal().real / self.data.variance[sources]))

    @cached_property
    def _loads(self) -> Complex:
        """(direction, node): those in which the other currents change by more than their voltages account for."""
        return Zones(self.data, self._source, np.full(self.data.layout.nodes, -1)).excited

    @cached_property
    def _freedom(self) -> float:
        layout = self.data.layout
        return float(self.data.count - len(self._loads) - self._at_source.sum() - layout.regulated.sum())

    @cached_property
    def _source(self) -> int:
        """The bus with the most apparent power."""
        layout = self.data.layout
        sizes = np.bincount(layout.bus_of, apparent_power(self.data.scale) * (layout.metered & ~layout.through))
        return int(np.where(self._has_all_phases, sizes, -1).argmax())

    @cached_property
    def _at_source(self) -> Mask:
        return (self.data.layout.bus_of == self._source) & self.data.carrying & ~self.data.layout.through

    @cached_property
    def _voltage_meters(self) -> list[int]:
        """The buses that could be the source in its place."""
        layout = self.data.layout
        return [
            int(bus) for bus in np.flatnonzero(self._has_all_phases & (np.bincount(layout.bus_of, layout.metered) == 0))
        ]

    @cached_property
    def _has_all_phases(self) -> Mask:
        phases = self.data.layout.phases
        return np.asarray((phases >= phases.any(axis=0)).all(axis=1))

    @cached_property
    def _voltages(self) -> Complex:
        """(node, channel): each voltage over its mean."""
        nodes = self.data.layout.nodes
        return np.eye(nodes, 2 * nodes, nodes) / self._volts[:, None]

    @cached_property
    def _volts(self) -> Complex:
        return (self.data.scale * np.exp(1j * np.angle(self.data.mean)))[self.data.layout.nodes :]


def _unless_contrary(tests: list[Real], odds: Real) -> Real:
    """These odds, except where one of the tests speaks for the sign as it is."""
    best = np.max(tests, axis=0)
    return np.where(best < _CONTRARY, odds, best)
