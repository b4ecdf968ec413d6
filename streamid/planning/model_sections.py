"""A planning model reduced to a result's sections, and how far each of them is from the estimate.

With the source earthed, the model's Z_ab is the impedance of the path that the meters a and b share. The mean of Z_ab
over the pairs whose paths part at a vertex is that vertex's *depth*, and a section is the difference of its ends'
depths. If those Z_ab disagree, the model has another tree. The model may have loops and transformers.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csc_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from streamid.arrays import Complex, Mask, Real
from streamid.formats.result import Result
from streamid.planning.model import PlanningModel
from streamid.planning.temperature import LINE_SPREAD, ON_FILE, WINDING_SPREAD, Common, common_temperature
from streamid.planning.tree import ohms, outwards

_CUT_OFF = 1e6  # χ² of a section to a meter that the model does not join to the source


@dataclass(frozen=True)
class Reduced:
    """The model in one state of its switches."""

    closed: Mask  # of the elements
    shares: Real  # (section, element): how much of each element's impedance is in the section
    on_file: Complex  # of each section, in ohms at 20 °C,
    expected: Complex  # and at the common temperature
    common: Common
    of_sections: Real  # χ² of each one's difference from the estimate
    of_vertices: Real  # χ² of the disagreement of the Z_ab at each


class ModelSections:
    """Vertex k is the far end of section k, and the last vertex is the source."""

    def __init__(self, result: Result, source: str, model: PlanningModel) -> None:
        tree = outwards(result.sections, source)
        self.model, self.sections = model, [section for _, _, section in tree]
        self.vertices = [*(far for _, far, _ in tree), source]
        self.parent = np.array([self.vertices.index(near) for near, _, _ in tree])
        self.meters = [each for each in self.vertices[:-1] if each in result.meters]
        self.z = np.array([ohms(each) for each in self.sections])
        self._variance = np.array([np.ravel([each.r_sd, each.x_sd]) ** 2 for each in self.sections]).T
        self._variance += np.abs(self.z * [each.doubtful for each in self.sections]) ** 2

        own = np.eye(len(self.vertices), len(tree), dtype=bool)
        self._ends_at = own | (self.parent == np.arange(len(own))[:, None])  # (vertex, section)
        for k, parent in enumerate(self.parent):
            own[k] |= own[parent]
        self._behind = own[[self.vertices.index(each) for each in self.meters]]  # (meter, section)
        shared = self._behind[:, None] & self._behind
        parting = np.where(shared.any(axis=2), (shared * np.arange(len(tree))).max(axis=2), len(tree))
        # A bus without a current stands for the point where its lateral leaves, so its own Z_aa is not known.
        is_blind = np.array([each not in result.nodes for each in self.meters])
        self.pairs: Mask = (parting == np.arange(len(own))[:, None, None]) & ~np.outer(is_blind, is_blind)

        self._source, *self._buses = model.find([source, *self.meters])
        self._ends = np.array([each.ends for each in model.elements], int).reshape(-1, 2)
        self._y = np.array([each.y for each in model.elements], complex)
        ratios = np.array([[1 / each.ratio, -1] for each in model.elements], complex).ravel()
        place = np.repeat(np.arange(len(self._y)), 2), self._ends.ravel()
        self._incidence = csc_array((ratios, place), shape=(len(self._y), len(model.buses)))

    def reduced(self, closed: Mask) -> Reduced:
        """Z_ab = Σ_k conj(f_ka) z_k f_kb, where f_ka is the current in element k for an ampere drawn at a."""
        flows, levels = self.flows(closed)
        counts = self.pairs.sum(axis=(1, 2))
        depths = np.array([np.sum(flows.conj() @ pairs * flows, axis=1).real for pairs in self.pairs])
        depths[-1], counts[-1] = 0, 1
        depths /= np.maximum(counts, 1)[:, None]  # (vertex, element)
        # A section's ohms are at the voltage level of the first meter behind it.
        referral = np.append(np.abs(levels[self._behind.argmax(axis=0)]) ** 2, 1)
        shares = (depths[:-1] - depths[self.parent]) * referral[:-1, None]
        paths = (flows.conj().T / self._y) @ flows
        spread = np.abs((paths - (depths @ (1 / self._y))[:, None, None]) * self.pairs).max(axis=(1, 2)) * referral

        # A junction that is too near another to be found shifts the sections around it by about its distance.
        variance = self._variance + (spread**2 + 1e100 * (counts == 0)) @ self._ends_at
        on_file = shares @ (1 / self._y)
        common, expected, warming = self._warmed(shares, on_file, variance[0])
        off = self.z - expected
        of_sections = off.real**2 / (variance[0] + warming**2) + off.imag**2 / variance[1]
        of_sections[self._behind[levels == 0].any(axis=0)] = _CUT_OFF
        of_vertices = spread**2 / (self._ends_at * self._variance.sum(axis=0)).max(axis=1)
        return Reduced(closed, shares, on_file, expected, common, of_sections, of_vertices)

    def flows(self, closed: Mask, buses: list[int] | None = None) -> tuple[Complex, Complex]:
        """(element, bus): the currents if each meter, or each of these buses, draws an ampere at the source's level.

        Also each one's voltage without load over the source's, which is 0 if it is cut off.
        """
        count, buses = len(self.model.buses), buses or self._buses
        graph = coo_array((closed[closed], self._ends[closed].T), (count, count))
        island = connected_components(graph, directed=False)[1]
        live = np.flatnonzero((island == island[self._source]) & (np.arange(count) != self._source))
        currents = diags_array(self._y * closed) @ self._incidence
        y = csc_array(self._incidence.conj().T @ currents)[live]
        drawn, voltages = np.zeros((2, count, 1 + len(buses)), complex)
        drawn[buses, 1 + np.arange(len(buses))] = 1
        drawn[live, 0], voltages[self._source, 0] = -y[:, [self._source]].toarray()[:, 0], 1
        if len(live):
            voltages[live] = splu(csc_array(y[:, live])).solve(drawn[live])
        levels = voltages[buses, 0]
        return currents @ voltages[:, 1:] / np.where(levels == 0, 1, levels.conj()), levels

    def _warmed(self, shares: Real, on_file: Complex, variance: Real) -> tuple[Common, Complex, Real]:
        """The temperature that the sections agree on, their ohms there, and the deviation of each R by its own heat."""
        per_kelvin = shares * [each.ohms_per_kelvin for each in self.model.elements]
        is_line = np.array([each.kind in ("line", "switch") for each in self.model.elements], bool)
        warming = np.hypot(LINE_SPREAD * (per_kelvin @ is_line), WINDING_SPREAD * (per_kelvin @ ~is_line))
        slope = per_kelvin.sum(axis=1)
        votes = per_kelvin @ is_line > 0.9 * np.abs(per_kelvin).sum(axis=1)
        own = ON_FILE + (self.z - on_file).real[votes] / slope[votes]
        common = common_temperature(own, (warming**2 / (warming**2 + variance))[votes])
        common = common if common.is_plausible else Common()
        return common, on_file + slope * (common.celsius - ON_FILE), warming
