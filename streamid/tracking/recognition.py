"""Changes of many branches at once that have one cause: a return to an earlier state, or a line inside a clique.

Each is tried whole. Looked for branch by branch, they would be found in part, and the rest would be believed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from streamid.arrays import Complex, Mask
from streamid.estimation.refined.cliques import HiddenLine, cliques, hidden_lines, with_change
from streamid.estimation.refined.knowledge import Knowledge
from streamid.estimation.refined.model import Model
from streamid.tracking.change import Change, named
from streamid.tracking.earlier import Earlier
from streamid.tracking.evidence import MARGIN, PATIENCE, PRICE, TURN, Evidence, gains, projections
from streamid.tracking.rewiring import find_rewiring, gains_with_a_pair
from streamid.tracking.settling import settle
from streamid.tracking.setup import Setup

_MOST_TRIED = 4


class Recogniser:
    """`known` is the evidence's knowledge with the buses that are live now."""

    def __init__(self, setup: Setup, history: Sequence[Earlier], evidence: Evidence, known: Knowledge) -> None:
        self._setup, self._history, self._evidence, self._known = setup, history, evidence, known

    def returned(self) -> Change | None:
        fitting = (each for each in reversed(self._history) if each.can_follow(self._known.model))
        for earlier in islice(filter(self._differs, fitting), _MOST_TRIED):
            if change := self._as(earlier.put_into(self._known)):
                return change
        return None

    def cut_off(self, dead: Mask) -> Change | None:
        """If one line has parted the dead buses of a clique from the live ones."""
        model = self._known.model
        parted = [each for each in cliques(model) if 0 < dead[model.pairs[each]].mean() < 1]
        if len(parted) != 1 or model.layout.terms > 1:
            return None
        return self._as(with_change(self._known, HiddenLine(parted[0], dead)))

    def hidden_impedances(self, channel_gain: float, branch_gain: float) -> tuple[list[Change], bool]:
        """The new impedances of a hidden line that fit, and whether the best channel could be the cause as well."""
        lines, w, directions = self._hidden
        along, currents = projections(directions, self._evidence.values), w.T @ self._evidence.denoised[len(w) :]
        more = -np.sum(currents.conj() * along, axis=1) * [line.side @ w[:, k] for k, line in enumerate(lines)]
        more /= np.linalg.norm(directions, axis=0) * np.linalg.norm(currents, axis=1) ** 2 + 1e-150  # δκ
        gain = (gains(along, currents) - PRICE) * ((np.abs(np.angle(1 + more)) < TURN) & (np.abs(more) < 10))
        if (best := gain.max(initial=0)) <= max(branch_gain, channel_gain - MARGIN, MARGIN):
            return [], False
        close = np.argsort(-gain)[: min(np.sum(gain > best - MARGIN), _MOST_TRIED)]
        changes = [self._as(with_change(self._known, lines[k], more[k] / (1 + more[k]), doubt=3)) for k in close]
        likely = len(self._evidence.samples) >= PATIENCE and abs(np.angle(more[close[0]] ** 2)) < TURN
        return list(filter(None, changes)), any(changes) and channel_gain > best - MARGIN + 1.5 * MARGIN * likely

    def hidden_switchings(self) -> list[Change]:
        lines, _, directions = self._hidden
        if not lines or find_rewiring(self._evidence, most=1):
            return []
        likeliest = np.argsort(-gains_with_a_pair(self._evidence, directions))[:_MOST_TRIED]
        return [change for k in likeliest for change in self._with_a_tie(lines[k])]

    @cached_property
    def _hidden(self) -> tuple[list[HiddenLine], Complex, Complex]:
        """The hidden lines, and as columns their vectors w and the directions in which they move the residual."""
        model, n = self._known.model, self._known.model.layout.nodes
        lines = hidden_lines(model)
        w = np.array([line.column(model) for line in lines], complex).reshape(-1, n).T
        return lines, w, self._evidence.directions[:, :n] @ w

    def _with_a_tie(self, line: HiddenLine) -> Iterator[Change]:
        """The line has opened, and what lay behind it is fed another way, or by a tie that has closed."""
        after, model = self._evidence.under(with_change(self._known, line)), self._known.model
        if (rewiring := find_rewiring(after, most=1)) is None:
            return
        if find_rewiring(self._evidence.under(with_change(self._known, line, 0.7)), most=1):
            return  # It carries too little to be surely open.
        for change in settle(self._setup, self._history, after, rewiring):
            whole = model.layout.islands(change.model.pairs) == model.layout.islands(model.pairs)
            inside = np.isin(change.closed, model.pairs[line.clique]).all(axis=1).any()
            if whole and not (inside or len(change.opened) or len(change.changed)):
                yield self._named(change, after.known.model)

    def _differs(self, earlier: Earlier) -> bool:
        """Not so if the change has been undone already."""
        model, linked = self._known.model, self._known.model.adjacency()
        if earlier.absent or not all(linked[line.pair] for line in earlier.lines):
            return True
        now = model.layout.read_branches(earlier.pairs, model.y)
        return bool(np.linalg.norm(now - [line.series for line in earlier.lines]) > 0.03 * np.linalg.norm(now))

    def _as(self, known: Knowledge) -> Change | None:
        """The change to `known`, if the tuples fit that as it is."""
        after = self._evidence.under(known)
        if not after.is_white(after.values, alarm=MARGIN) or not (rewiring := find_rewiring(after, most=0)):
            return None
        changes = settle(self._setup, self._history, after, rewiring)
        return self._named(changes[0], known.model) if changes else None

    def _named(self, change: Change, proposed: Model) -> Change:
        old = self._known.model
        opened, closed, changed = named(old, change.model, old.layout.between_buses(np.abs(proposed.y - old.y)) > 0)
        return replace(change, opened=opened, closed=closed, changed=changed)
