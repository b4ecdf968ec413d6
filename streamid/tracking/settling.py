"""From pairs of buses to a change of the grid: which lines opened, closed or changed, and what they are now."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complex, Index
from streamid.estimation.moments import RunningMoments
from streamid.estimation.refined.descent import Diverged, Fit, descend, watched
from streamid.estimation.refined.likelihood import Derivatives
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.topology import blocks, significance
from streamid.tracking.change import Change
from streamid.tracking.earlier import Earlier, FormerLine, Pair, former_lines
from streamid.tracking.evidence import PRICE, Evidence
from streamid.tracking.learner import knowledge_of
from streamid.tracking.rewiring import Rewiring, wirings
from streamid.tracking.setup import Setup
from streamid.tracking.watch import chi_square_limit

_MOST_MOVES = 3


@dataclass(frozen=True)
class _Guess:
    opened: frozenset[Pair]
    free: frozenset[Pair]  # new branches, and old ones with a new impedance


def settle(setup: Setup, history: Sequence[Earlier], evidence: Evidence, rewiring: Rewiring) -> list[Change]:
    """The change that fits best, followed by any other that comes close. Empty if none fits."""
    trials = _Trials(setup, history, evidence, rewiring.charging)
    for pairs in rewiring.options:
        for wiring in wirings(evidence, pairs):
            trials.wiring(frozenset(map(tuple, wiring.tolist())))
    for _ in range(_MOST_MOVES):
        if not (ranked := trials.ranked()):
            return []
        for guess in trials.neighbours(ranked[0]):
            trials.score(guess)
        if trials.ranked()[0] == ranked[0]:
            break
    ranked = trials.ranked()
    close = [guess for guess in ranked[:2] if trials.score(guess) < trials.score(ranked[0]) + PRICE]
    return [trials.change(guess) for guess in (*close, *trials.not_surely_open(ranked[0]))]


class _Trials:
    def __init__(self, setup: Setup, history: Sequence[Earlier], evidence: Evidence, charging: float) -> None:
        self._setup, self._evidence, self._charging, self._old = setup, evidence, charging, evidence.model
        self._existing = frozenset(map(tuple, self._old.pairs.tolist()))
        self._former = former_lines(history)
        self._familiar = self._former.keys() - self._existing
        self._fits: dict[_Guess, tuple[float, Problem, Fit] | None] = {}
        self._excused = np.isin(np.arange(len(self._old.noise)), list(evidence.excused))
        moments = RunningMoments.empty(len(self._excused))
        for sample in evidence.samples:
            moments.update(np.where(self._excused, 0, sample.z), sample.frames)
        self._moments = moments.read()

    def ranked(self) -> list[_Guess]:
        return sorted((guess for guess, fit in self._fits.items() if fit), key=self.score)

    def wiring(self, pairs: frozenset[Pair]) -> None:
        """Try the lines among these as opened, and failing that as changed."""
        if self.score(_Guess(pairs & self._existing, pairs - self._existing)) == np.inf or len(pairs) == 1:
            self.score(_Guess(frozenset(), pairs))

    def neighbours(self, guess: _Guess) -> Iterator[_Guess]:
        """The guesses that are one step simpler, or that move one end of a new line to the next bus."""
        linked, possible = self._old.adjacency(), self._old.layout.possible
        for pair in sorted(guess.free):
            rest = guess.free - {pair}
            if rest or guess.opened:
                yield _Guess(guess.opened, rest)
            if pair in self._existing:
                yield _Guess(guess.opened | {pair}, rest)
                continue
            for stays, moves in (pair, pair[::-1]):
                for bus in np.flatnonzero(linked[moves]).tolist():
                    if possible[moved := (min(stays, bus), max(stays, bus))] and moved not in self._existing:
                        yield _Guess(guess.opened, rest | {moved})

    def not_surely_open(self, guess: _Guess) -> Iterator[_Guess]:
        """A line that carried little current can seem open when it has only changed. Its admittance must be near 0."""
        for pair in sorted(guess.opened):
            self.score(rival := _Guess(guess.opened - {pair}, guess.free | {pair}))
            if fitted := self._fits[rival]:
                model, terms = fitted[2].model, self._old.layout.terms
                k = model.pairs.tolist().index(list(pair))
                deviation = np.sqrt(
                    fitted[2].point.undamped().covariance.diagonal()[k * terms : (k + 1) * terms].real.sum()
                )
                before = self._old.series[self._old.pairs.tolist().index(list(pair))]
                if np.linalg.norm(model.series[k]) + 3 * deviation > 0.3 * np.linalg.norm(before):
                    yield rival

    def score(self, guess: _Guess) -> float:
        """The cost and the prices. Lines are switched more often than they change, and most often back again."""
        if guess not in self._fits:
            self._fits[guess] = self._fit(guess)
        fit = self._fits[guess]
        prices = 2 * len(guess.free) + len(guess.free & self._existing) - 1.5 * len(guess.free & self._familiar)
        return fit[0] + PRICE * prices if fit else np.inf

    def change(self, guess: _Guess) -> Change:
        """A line that fits as it once was is taken to be back."""
        fitted, back = self._fits[guess], list[FormerLine]()
        assert fitted
        for pair in sorted(guess.free):
            if (line := self._former.get(pair)) and line.series is not None:
                again = self._fit(guess, [*back, line])
                if again and again[0] < fitted[0] + PRICE + line.series.size:
                    fitted, back = again, [*back, line]
        _, problem, fit = fitted
        assert problem.memory
        # Tuples that lack a channel cannot join the moments, so what they showed has to be remembered too.
        memory = knowledge_of(problem, fit.point) if self._excused.any() else problem.memory
        noise = self._evidence.known.model.noise
        memory = replace(memory, model=replace(memory.model, noise=noise))
        named = map(_array, (guess.opened, guess.free - self._existing, guess.free & self._existing))
        return Change(replace(fit.model, noise=noise), memory, *named)

    def _fit(self, guess: _Guess, back: Sequence[FormerLine] = ()) -> tuple[float, Problem, Fit] | None:
        with suppress(Diverged), watched():
            return self._descend(guess, back)
        return None

    def _descend(self, guess: _Guess, back: Sequence[FormerLine]) -> tuple[float, Problem, Fit] | None:
        old, touched, free = self._old, guess.opened | guess.free, _array(guess.free)
        known = replace(self._evidence.known, model=old).with_loose_shunts(np.unique(_array(touched)), self._charging)
        known = known.only_branches(np.array([tuple(pair) not in touched for pair in old.pairs.tolist()]))
        for line in back:
            known = line.put_into(known)
        new = ~known.model.adjacency()[tuple(free.T)]
        start = known.model.with_branches(free[new], self._first_values(guess)[new])
        if old.layout.islands(start.pairs) > old.layout.islands(old.pairs):
            return None  # Buses that were cut off would have no voltage.
        problem = Problem(self._moments, old.layout, self._setup.sensors, known)
        fit = descend(problem, start, tolerance=1)
        cost = fit.point.cost - fit.point.decrement
        if not fit.converged or cost > chi_square_limit(self._evidence.values.size) or _makes_power(fit, len(free)):
            return None
        return cost, problem, fit

    def _first_values(self, guess: _Guess) -> Complex:
        """By least squares on the measured voltages, across the direction in which line charging would dominate."""
        evidence, layout, n = self._evidence, self._old.layout, self._old.layout.nodes
        currents, free, opened = evidence.directions[:, :n], _array(guess.free), _array(guess.opened)
        voltages = np.where(self._excused[n:, None], evidence.denoised[n:], evidence.readings[n:])
        values = (
            evidence.values + currents @ layout.assemble(opened, layout.read_branches(opened, self._old.y)) @ voltages
        )
        sums = np.linalg.qr(np.transpose([currents[:, phase[phase >= 0]].sum(axis=1) for phase in layout.slots.T]))[0]
        u = layout.incidence(free).T.astype(complex)
        slopes = Derivatives(u @ (currents - sums @ (sums.conj().T @ currents)).T, u @ voltages)
        curvature = slopes.against(slopes)
        curvature += np.diag(1e-9 * curvature.diagonal() + (curvature.diagonal() == 0))
        step = np.linalg.solve(curvature, slopes.gradient(values)).reshape(len(free), layout.terms)
        return layout.read_branches(free, self._old.y) + step


def _makes_power(fit: Fit, count: int) -> bool:
    """Whether one of the last `count` branches clearly has a negative conductance."""
    terms, size = fit.model.layout.terms, fit.model.series.size
    span = slice(size - count * terms, size)
    series, conductance = (each[len(each) - count :] for each in (fit.model.series, fit.model.summed))
    clear = significance(series, blocks(fit.point.covariance[span, span], terms)) > 100
    return bool((clear & (conductance.real < -0.3 * np.abs(conductance))).any())


def _array(pairs: frozenset[Pair]) -> Index:
    return np.array(sorted(pairs), int).reshape(-1, 2)
