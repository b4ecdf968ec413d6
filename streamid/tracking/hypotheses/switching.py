"""A line has opened, a tie has closed, or both at once, which moves load from one path to another."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from streamid.arrays import Complex, Index, Real
from streamid.estimation.refined.least_squares import differences
from streamid.estimation.refined.model import Model
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.evidence import Evidence
from streamid.tracking.hypotheses.fitting import fit_step, shortlist, terms, through_loop
from streamid.tracking.thresholds import PRICES

_LONGEST = 5  # times the median section, as the prior deviation of a new line's impedance
_ROUGHNESS = 0.005  # of a gain, which the scan can miss because the impedances are off by a few percent
_TRANSFERS, _TIES = 12, 6  # that are proposed


@dataclass(frozen=True)
class Switching:
    promise: float = field(compare=False)
    toggled: tuple[int, ...]  # sections that are known, and that open or close
    tie: tuple[int, int] | None = None  # the vertices of a line that is new

    def fit(self, evidence: Evidence) -> Diagnosis:
        model = _switched(evidence.model, self.toggled, self.tie)
        network, typical = model.network, float(np.median(evidence.model.network.sizes))
        new = list(range(len(evidence.model.network.pairs), len(network.pairs)))
        lines, shunts = (
            terms(model, model.spans.impedances, new),
            terms(model, model.spans.shunts, _ends(model, [*self.toggled, *new])),
        )
        free = np.append(lines, shunts)
        deviation = np.append(np.full(len(lines), _LONGEST * typical), np.full(len(shunts), _charging(evidence)))
        found = fit_step(evidence, model, free, deviation)
        for _ in range(2 * len(new)):
            element, z = network.vertices + new[0], model.network.z[new[0]]
            step = through_loop(found.step.size[lines], model.circuit.own[element, :, element], model)
            model = replace(model, network=model.network.with_impedance(new[0], z + step))
            found = fit_step(evidence, model, free, deviation)
        trace = np.tile(model.layout.trace, len(new))
        z, variance = found.model.parameters[lines] @ trace, found.step.variance[lines] @ trace
        found.step.size[lines] = found.model.parameters[lines]
        closes = (~evidence.model.network.closed[list(self.toggled)]).any()
        price = PRICES["return" if closes else "switching"] + np.log(network.vertices) * (
            len(self.toggled) + 2 * len(new) - 1
        )
        return Diagnosis(
            score=found.trial.score
            + price
            + (abs(z) / _LONGEST / typical) ** 2 / len(trace.nonzero()[0] if new else [0]) ** 2,
            fits=found.trial.fits and bool(z.real + z.imag >= -3 * np.sqrt(variance)),
            blames=("switching", frozenset(self.toggled), self.tie),
            model=found.model,
            is_event=True,
            step=found.step,
            neighbours=list(self._neighbours(evidence.model)),
        )

    def _neighbours(self, model: Model) -> Iterator["Switching"]:
        """With one end of the tie, or the opening, moved along by one section, and without the tie."""
        network, linked = model.network, model.network.adjacency()
        opened = tuple(each for each in self.toggled if network.closed[each])
        closed = tuple(each for each in self.toggled if not network.closed[each])
        if (tie := self.tie or (tuple(network.pairs[closed[0]].tolist()) if closed else None)) and not model.dead.any():
            if opened:
                yield Switching(0, opened)
            for stays, moves in (tie, tie[::-1]):
                for end in np.flatnonzero(linked[moves] & ~linked[stays]).tolist():
                    if end != stays:
                        yield _closing(model, 0, opened, (min(stays, end), max(stays, end)))
            for section in {each for end in network.pairs[list(opened)].flat for each in network.incident[end]}:
                yield _closing(model, 0, () if section in opened else (section,), (min(tie), max(tie)))


def propose(evidence: Evidence) -> Iterator[Switching]:
    """A switched line takes its charging with it, which is first taken out as if it were spread over the feeder."""
    network, view = evidence.model.network, evidence.normal.after[1]
    if (evidence.baseline.without_voltage(evidence.z)[:, -1] != evidence.model.dead).any():
        return
    spread = view.left[: network.vertices].mean(axis=0).T
    charging, sizes = np.linalg.qr(spread)
    along = charging.conj().T @ evidence.residual[:, :1]
    amperes = _charging(evidence) * evidence.baseline.scale[evidence.model.layout.nodes :].max()
    gain = np.linalg.norm(along) ** 2 - np.linalg.norm(np.linalg.pinv(sizes) @ along / amperes) ** 2 / 4
    basis, strength, _ = np.linalg.svd(evidence.residual - charging @ (charging.conj().T @ evidence.residual), False)
    if gain + np.sum(strength**2) - evidence.tolerated < evidence.normal.cost / 2:
        return  # The sum of the currents has jumped by more than any line's charging.
    responses = view.left - view.left @ charging.conj() @ charging.T
    for each in _scan(evidence, responses, (basis * strength)[:, : 4 * network.phases.shape[1]]):
        yield replace(
            each, promise=float((1 + _ROUGHNESS) * each.promise + gain - evidence.tolerated - PRICES["switching"])
        )


def _scan(evidence: Evidence, responses: Complex, residual: Complex) -> Iterator[Switching]:
    """Under the old model, a tie shows as a current between its ends, and an opened line as a voltage within it."""
    model, network = evidence.model, evidence.model.network
    live = model.circuit.live
    possible = np.triu(np.outer(live, live) & ~network.adjacency() & (network.phases @ network.phases.T), 1)
    free_current = len(evidence.suspects) * network.phases.shape[1]

    ties = _tie_gains(responses[: network.vertices], residual)
    yield from _with_ties(model, (), (ties - free_current) * possible, _TIES)
    transfers = []
    for section in np.flatnonzero(network.closed & live[network.pairs[:, 0]]).tolist():
        gap = np.linalg.qr(responses[network.vertices + section][network.conductors[section]].T)[0]
        along = gap.conj().T @ residual
        gain = float(np.linalg.norm(along) ** 2) - free_current
        # Of a current that is drawn at each vertex, the share that passes through this section.
        share = np.abs(model.circuit.own[network.vertices + section, :, : network.vertices]).max(axis=(0, 2))
        if (
            np.abs(model.circuit.own[network.vertices + section, :, network.vertices + section]).max()
            * network.sizes[section]
            > 0.01
        ):
            transfers.append(Switching(gain, (section,)))
        left = responses[: network.vertices] - responses[: network.vertices] @ gap.conj() @ gap.T
        gains = (_tie_gains(left, residual - gap @ along) + gain - free_current) * possible
        transfers += _with_ties(model, (section,), gains * (np.abs(share[:, None] - share) > 0.05), 3)
    yield from sorted(transfers, key=lambda each: -each.promise)[:_TRANSFERS]


def _tie_gains(left: Complex, residual: Complex) -> Real:
    """(vertex, vertex): how much of the residual a free current between the two explains, summed over the phases."""
    gains = np.zeros((len(left),) * 2)
    for each in left.swapaxes(0, 1):
        along, size = each.conj() @ residual, differences(each.conj() @ each.T).real
        gains += differences(along @ along.conj().T).real / (np.abs(size) + 1e-12 * size.max() + 1e-200)
    return gains


def _with_ties(model: Model, opened: tuple[int, ...], gains: Real, count: int) -> Iterator[Switching]:
    """The best pairs of vertices, and every line that is known to be open."""
    known = [(a, b) for a, b in np.sort(model.network.pairs[~model.network.closed]).tolist() if gains[a, b] > 0]
    best = [divmod(k, len(gains)) for k in shortlist(gains.ravel(), count)]
    return (_closing(model, gains[pair], opened, pair) for pair in dict.fromkeys([*best, *known]))


def _closing(model: Model, promise: float, opened: tuple[int, ...], pair: tuple[int, int]) -> Switching:
    known = np.flatnonzero((np.sort(model.network.pairs) == pair).all(axis=1)).tolist()
    if known:
        return Switching(promise + PRICES["switching"] - PRICES["return"], (*opened, known[0]))
    return Switching(promise, opened, pair)


def _switched(model: Model, toggled: tuple[int, ...], tie: tuple[int, int] | None) -> Model:
    network = model.network.switched(list(toggled))
    if tie:
        z = np.median(network.sizes) * np.exp(0.25j * np.pi) * (model.layout.trace == 1)
        network = network.with_sections(np.array([tie]), z[None])
    return replace(model, network=network)


def _ends(model: Model, sections: list[int]) -> Index:
    """The buses that hold these sections' charging. That of a hidden junction is with its neighbours."""
    ends, linked = np.isin(np.arange(model.network.vertices), model.network.pairs[sections]), model.network.adjacency()
    hidden = np.arange(len(ends)) >= model.layout.buses
    return np.flatnonzero((ends | linked[ends & hidden].any(axis=0)) & ~hidden)


def _charging(evidence: Evidence) -> float:
    """A generous size, in siemens, for the shunt at one end of a line. A cable may close among overhead lines."""
    shunt, typical = evidence.model.network.shunt, np.median(evidence.model.network.sizes)
    return float(3 * np.abs(shunt.sum(axis=0)).max() / len(shunt) + 3e-5 / typical)
