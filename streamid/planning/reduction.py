"""A model's elements as the measured buses see them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Complex, Index, Mask
from streamid.planning.model import Element


@dataclass(frozen=True)
class Reduced:
    """Y, Kron-reduced to the measured buses, in siemens.

    When element k's admittance changes by Δy, Y changes by exactly e left[:, k] right[:, k]ᵀ, with the effect
    e = Δy / (1 + Δy around[k]).
    """

    y: Complex  # (node, node)
    left: Complex  # (node, element)
    right: Complex
    around: Complex  # in ohms, the impedance across the element with the measured buses earthed
    is_equivalent: Mask

    def effect(self, change: Complex) -> Complex:
        return change / (1 + change * self.around)

    def change(self, effect: Complex) -> Complex:
        return effect / (1 - effect * self.around)

    def is_possible(self, y: Complex) -> Mask:
        """Between measured buses the estimate stands as it is. Behind a junction, a line cannot be negative."""
        slack = 0.4  # radians beyond the quadrant of positive R and X, for the errors of a line with little of one
        is_passive = np.abs(np.angle(y) + np.pi / 4) < np.pi / 4 + slack
        return np.isfinite(y) & ((self.around == 0) | is_passive | self.is_equivalent)

    def patterns(self) -> tuple[Index, Index, csr_array]:
        """The entries (a, b) above the diagonal that any element reaches, and (entry, element) left[a] right[b]."""
        left, right = csr_array(self.left), csr_array(self.right)
        a, b = np.nonzero(np.triu((abs(left) @ abs(right).T).toarray(), 1))
        return a, b, csr_array(left[a].multiply(right[b]))


class Network:
    """Shunts are not compared, but one at a junction takes part in the branches of Y around it."""

    def __init__(self, elements: list[Element], buses: int, measured: list[int], shunts: Complex | None = None) -> None:
        count, self._keep = len(elements), np.array(measured)
        self.hidden = np.setdiff1d(np.arange(buses), measured)
        self._shunts = np.zeros(buses) if shunts is None else shunts
        self._is_equivalent = np.array([each.is_equivalent for each in elements], bool)
        ends = np.array([each.ends for each in elements], int).reshape(count, 2)
        self._incidence = np.zeros((buses, count), complex)
        self._incidence[ends[:, 0], range(count)] = [1 / each.ratio for each in elements]
        self._incidence[ends[:, 1], range(count)] = -1

    def reduce(self, admittances: Complex) -> Reduced:
        keep, gone, right, left = self._keep, self.hidden, self._incidence, self._incidence.conj()
        live = np.flatnonzero(admittances)
        y = (left[:, live] * admittances[live]) @ right[:, live].T + np.diag(self._shunts)
        inside = np.linalg.inv(y[np.ix_(gone, gone)] + 1e-9 * np.eye(len(gone)))  # a part of the model may be cut off
        into, out_of = y[np.ix_(keep, gone)] @ inside, inside @ y[np.ix_(gone, keep)]
        return Reduced(
            y[np.ix_(keep, keep)] - into @ y[np.ix_(gone, keep)],
            left[keep] - into @ left[gone],
            right[keep] - out_of.T @ right[gone],
            np.sum(right[gone] * (inside @ left[gone]), axis=0),
            self._is_equivalent,
        )
