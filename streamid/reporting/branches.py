"""A fit's sections, and the branches of its Y, as impedances with error bars."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import combinations, compress
from typing import Any

import numpy as np

from streamid.arrays import Complex, Mask, Real
from streamid.errors import listed
from streamid.estimation.refined.capacitors import gathered
from streamid.estimation.refined.fit import Fit
from streamid.estimation.refined.least_squares import Diverged, diagonal_blocks, watched
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.noise import whitener
from streamid.estimation.refined.regulators import Regulator
from streamid.estimation.structure import positive_sequence
from streamid.formats.result import Branch, Section, SectionKind, Shunt
from streamid.tracking import thresholds
from streamid.tracking.setup import Setup


class Lines:
    """A fit in the user's terms."""

    def __init__(self, setup: Setup, fit: Fit) -> None:
        self.setup, self.fit, network, errors = setup, fit, fit.model.network, fit.uncertainty
        self.names, self.limits = _vertex_names(setup, network), _detection_limits(fit)
        self.rings = _possible_rings(network, is_sparse=bool(fit.model.ports.unmetered))
        unseen = [network.pairs[each.section] for each in fit.regulators if not each.has_shown_its_sides]
        self.at_either_side: Mask = np.isin(network.pairs, unseen).any(axis=1) & ~network.regulators
        self.partly_unknown: Mask = errors.unknown.any(axis=(1, 2)) & network.closed & ~errors.switches
        self.merged = {self.names[k]: self.names[at] for k, at in enumerate(errors.place) if at != k}

    def listed(self, sections: Mask | list[int]) -> str:
        pairs = sorted(np.sort(self.fit.model.network.pairs[sections]).tolist())
        return listed(f"{self.names[a]}–{self.names[b]}" for a, b in pairs)

    def sections_and_branches(self) -> tuple[list[Section], list[Branch]]:
        """Each in the order of its buses."""
        fit, network, sections, branches = self.fit, self.fit.model.network, [], {}
        for k in sorted(np.flatnonzero(network.closed).tolist(), key=lambda k: sorted(network.pairs[k].tolist())):
            fields = self._fields(k)
            own: dict[str, Any] = {"kind": self._kind(k), "partly_unknown": bool(self.partly_unknown[k])}
            ends = network.pairs[k] if network.regulators[k] else np.sort(network.pairs[k])
            taps = self._taps(fit.regulators[k]) if network.regulators[k] else {}
            own |= self._positive_sequence(k) if network.conductors[k].sum() > 1 else {}
            if own["kind"] == "transformer" and self._gathered:
                own |= _ratio(fit, k, self._gathered[0])
            if own["kind"] == "transformer" and network.conductors[k].sum() == 3:
                own["passes_zero_sequence"] = bool(abs(network.ratio[k, 0].sum()) > 1.5)
            sections.append(Section(*(self.names[end] for end in ends), **fields | own | taps))
            if fit.reduction.direct[k]:
                a, b = sorted(fit.uncertainty.place[ends].tolist())
                branches[a, b] = Branch(self.names[a], self.names[b], **fields)
        branches |= dict(_around_junctions(self.setup, fit))
        return sections, [branches[pair] for pair in sorted(branches)]

    def shunts(self) -> dict[str, Shunt]:
        layout, shunts = self.setup.layout, dict[str, Shunt]()
        if not self._gathered:
            return shunts
        (network, covariance), terms = self._gathered, len(layout.basis)
        volts = layout.by_phase(self.fit.point.problem.present[layout.nodes :])
        each_term, blocks = layout.matrices(np.eye(terms) + 0j), diagonal_blocks(covariance, terms)
        for node, bus, phase in zip(self.setup.nodes, layout.bus_of, layout.phase_of, strict=True):
            if volts[bus, phase]:
                slopes = each_term[:, phase] @ volts[bus] / volts[bus, phase] / abs(layout.base[bus]) ** 2
                y, variance = complex(slopes @ network.shunt[bus]), abs(slopes @ blocks[bus] @ slopes.conj())
                shunts[node] = Shunt(y.real, y.imag, float(np.sqrt(variance / 2)))
        return shunts

    @cached_property
    def _gathered(self) -> tuple[Network, Complex] | None:
        with suppress(Diverged), watched():
            return None if self.fit.model.ports.unmetered else gathered(self.fit.point)
        return None

    def _fields(self, k: int) -> dict[str, Any]:
        fit, network, terms = self.fit, self.fit.model.network, self.fit.model.network.z.shape[1]
        slopes = np.moveaxis(network.layout.matrices(np.eye(terms) + 0j), 0, -1)
        slopes = slopes * network.layout.terms_of(network.conductors[k])
        deviations = fit.uncertainty.deviations(slopes, fit.model.spans.impedances.start + terms * k + np.arange(terms))
        base = network.base[network.pairs[k, 1]]
        fields = _impedance(self.setup, network.impedances[k], deviations, network.conductors[k], base) | _ratio(fit, k)
        fields["doubtful"] = bool(fit.uncertainty.doubtful[k] | self.rings[k] | self.at_either_side[k])
        return fields | {"smallest_change": float(self.limits[k]) if self.limits[k] < 1e6 else None}

    def _positive_sequence(self, k: int) -> dict[str, float]:
        model, layout, phases = self.fit.model, self.setup.layout, self.fit.model.network.conductors[k]
        slopes = positive_sequence(layout.matrices(np.diag(layout.terms_of(phases)) + 0j), phases)
        slopes *= abs(model.network.base[model.network.pairs[k, 1]]) ** 2
        where = model.spans.impedances.start + len(slopes) * k + np.arange(len(slopes))
        z, (r_sd, x_sd) = slopes @ model.network.z[k], self.fit.uncertainty.deviations(slopes, where)
        return {"r1_ohm": float(z.real), "x1_ohm": float(z.imag), "r1_sd": float(r_sd), "x1_sd": float(x_sd)}

    def _kind(self, k: int) -> SectionKind:
        network = self.fit.model.network
        if network.transformers[k]:
            return "regulator" if network.regulators[k] else "transformer"
        return "switch" if self.fit.uncertainty.switches[k] else "line"

    def _taps(self, regulator: Regulator) -> dict[str, Any]:
        if not (ratios := regulator.ratios(regulator.problem.present)):
            return {}
        layout = self.setup.layout
        near, far = layout.by_phase(np.eye(layout.nodes) + 0j)[layout.regulators[regulator.section]]
        errors = self.fit.uncertainty.deviations((far - near)[regulator.phases], layout.nodes + np.arange(layout.nodes))
        return {
            "ratios": ratios,
            "ratio": float(np.mean([*ratios.values()])),
            "ratio_sd": float(errors[0].max()),
            "shift_deg": 0.0,
        }


def _vertex_names(setup: Setup, network: Network) -> list[str]:
    """A hidden junction is named after the first bus in three of its directions, which new data leave as they are."""
    names, buses = list(setup.config.buses), network.layout.buses

    def first_bus(vertex: int, passed: set[int]) -> int:
        passed.add(vertex)
        onward = (each for each in np.flatnonzero(linked[vertex]).tolist() if each not in passed)
        return vertex if vertex < buses else min((first_bus(each, passed) for each in onward), default=buses - 1)

    linked = network.switched(np.flatnonzero(~network.closed)).adjacency()
    for junction in range(buses, network.vertices):
        around = sorted(first_bus(each, {junction}) for each in np.flatnonzero(linked[junction]).tolist())
        name = "junction " + "/".join(names[bus] for bus in around[:3])
        while name in names:
            name += "′"
        names.append(name)
    return names


def _detection_limits(fit: Fit) -> Real:
    """For each section, the share by which its impedance must step to show at the load of the newest tuple."""
    model, network, z = fit.point.model, fit.model.network, fit.point.problem.present
    if model.ports.unmetered:  # That depends on what the unmetered loads do at the moment.
        return np.full(len(network.pairs), np.inf)
    flows = model.circuit.state[network.vertices :] @ z[model.ports.inputs]
    drops = np.einsum("epq,eq,epn->ne", network.impedances, flows, model.circuit.response[network.vertices :])
    shown = np.linalg.norm(whitener(fit.point.noise.across(1)) @ drops[model.ports.rows], axis=0)
    return np.sqrt(thresholds.PRICES["impedance"] + thresholds.MARGIN) * np.hypot(
        1 / (shown + 1e-30), thresholds.HEATING
    )


def _possible_rings(network: Network, is_sparse: bool) -> Mask:
    """The sections at hidden junctions that may stand for a ring of lines, which would have the same Y.

    A ring of three equals a star, and a ring of four nearly equals two junctions with a negative section between them.
    A star is believed only in a network without a loop, and with other hidden junctions or few meters.
    """
    hidden = np.arange(network.layout.buses, network.vertices)
    has_loop = network.closed.sum() > network.vertices - len(np.unique(network.islands()))
    summed = np.trace(network.impedances, axis1=1, axis2=2)
    is_suspect = has_loop or (len(hidden) == 1 and not is_sparse)
    stars = [each for each in hidden if len(network.incident[each]) == 3 and is_suspect]
    negative = np.intersect1d(hidden, network.pairs[network.closed & (summed.real + summed.imag < 0)])
    return network.closed & np.isin(network.pairs, [*stars, *negative]).any(axis=1)


def _around_junctions(setup: Setup, fit: Fit) -> Iterator[tuple[tuple[int, int], Branch]]:
    """Y joins all the buses around an eliminated junction. With Y_ba = −α / z, Δz = z ΔY z / α."""
    network, layout, reduced = fit.model.network, fit.model.layout, fit.reduction
    phase = layout.phase_of
    for buses, inside in reduced.clusters:
        for a, b in combinations(buses.tolist(), 2):
            shared, (high, low) = (
                layout.phases[a] & layout.phases[b],
                sorted((a, b), key=lambda bus: -abs(layout.base[bus])),
            )
            rows, columns = (np.flatnonzero((layout.bus_of == bus) & shared[phase]) for bus in (low, high))
            block = reduced.y[np.ix_(rows, columns)]
            if not block.size or not block.diagonal().all():
                continue
            crossed = np.flatnonzero(inside & network.transformers & (layout.base[a] != layout.base[b]))
            alpha = network.ratio[crossed[0], 0][np.ix_(shared, shared)] if len(crossed) else np.eye(len(rows))
            inverse = np.linalg.pinv(block, 1e-6)
            z, slopes = (
                np.zeros((len(shared),) * 2, complex),
                np.zeros((len(shared), len(shared), len(reduced.slopes.left)), complex),
            )
            z[np.ix_(shared, shared)] = own = -alpha @ inverse
            left, right = reduced.slopes.left[:, rows] @ own.T, reduced.slopes.right[:, columns] @ -inverse
            slopes[np.ix_(shared, shared)] = np.einsum("kp,kq->pqk", left, right)
            fields = _impedance(setup, z, fit.uncertainty.deviations(slopes), shared, layout.base[low])
            doubtful = bool(
                (fit.uncertainty.doubtful & inside & ~fit.uncertainty.untold[network.pairs].all(axis=1)).any()
            )
            names = {"from_bus": setup.config.buses[a], "to_bus": setup.config.buses[b]}
            yield (
                (a, b),
                Branch(**names, **fields, doubtful=doubtful, **(_ratio(fit, crossed[0]) if len(crossed) else {})),
            )


def _impedance(setup: Setup, z: Complex, deviations: tuple[Real, Real], phases: Mask, base: complex) -> dict[str, Any]:
    """In ohms at this voltage level, from matrices over all phases that are referred to the first bus."""
    ohms = (abs(base) ** 2 * each[np.ix_(phases, phases)] for each in (z.real, z.imag, *deviations))
    if setup.config.phases != "abc":
        return dict(zip(("r_ohm", "x_ohm", "r_sd", "x_sd"), (each.item() for each in ohms), strict=True))
    matrices = dict(zip(("r_ohm", "x_ohm", "r_sd", "x_sd"), (each.tolist() for each in ohms), strict=True))
    return matrices | {"phases": "".join(compress("abc", phases))}


def _ratio(fit: Fit, section: int, network: Network | None = None) -> dict[str, Any]:
    """A transformer's high over its low voltage, in the positive sequence."""
    network = network or fit.model.network
    if not network.transformers[section] or network.regulators[section]:
        return {}
    turns = np.exp(2j * np.pi / 3 * np.arange(network.phases.shape[1]))
    slopes = np.outer(turns * network.conductors[section], turns.conj()).ravel() / network.conductors[section].sum()
    alpha, (high, low) = network.ratio[section, 0].ravel() @ slopes, network.base[network.pairs[section]]
    first = fit.model.spans.ratios.start + network.ratio[0].size * network.transformers[:section].sum()
    deviation, ratio = fit.uncertainty.deviations(slopes / alpha, first + np.arange(len(slopes)))[0], high / low / alpha
    return {
        "ratio": float(abs(ratio)),
        "ratio_sd": float(abs(ratio) * deviation),
        "shift_deg": float(np.angle(ratio, deg=True)),
    }
