"""Which meters see the current in the line, from how the currents change together."""

from itertools import permutations

import numpy as np

from streamid.estimation.moments import Moments

_EVIDENT = 4  # standard deviations
_UNACCOUNTED = 2e-3  # of the variance of the source's changes, which sensors may leave unexplained


def through_signs(moments: Moments) -> dict[int, int]:
    """The nodes that seem to have a through current, each with the sign that makes it count away from the source.

    The source has the largest current. A through current includes another meter's, which then adds nothing to the
    regression of the source's current on it. At the end of a line it includes none, and only its sign tells it.
    """
    nodes = moments.nodes
    cov, mean = (moments.cov if moments.steps is None else moments.steps)[:nodes, :nodes], moments.mean[:nodes]
    source, variance = int(moments.rms[:nodes].argmax()), cov.diagonal().real
    others = [k for k in range(nodes) if k != source and variance[k] > 0]

    def regression(inputs: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
        """Of the source's current: the slopes, their standard deviations, and the variance that is left."""
        inverse = np.linalg.pinv(cov[np.ix_(inputs, inputs)], 1e-12, hermitian=True)
        slopes = cov[source, inputs] @ inverse
        left = max((variance[source] - slopes @ cov[inputs, source]).real, 0) + _UNACCOUNTED**2 * variance[source]
        return slopes.real, np.sqrt(left * inverse.diagonal().real / max(moments.count - len(inputs), 1)), left

    signs, including = {}, set()
    for k in others:
        (slope,), (deviation,), _ = regression([k])
        signs[k] = (
            1 if (slope if abs(slope) > _EVIDENT * deviation else (mean[k] * mean[source].conj()).real) > 0 else -1
        )
    for k, other in permutations(others, 2):
        if variance[other] < variance[k] and (cov[k, other].real * signs[k] * signs[other]) > variance[other] / 2:
            slopes, deviations, _ = regression([k, other])
            if signs[other] * slopes[1] < min(0.5, 1 - _EVIDENT * deviations[1]):
                including.add(k)
    if not including and (not others or regression(others)[2] < _UNACCOUNTED * variance[source]):
        return {}  # Every load has a meter.
    return {k: sign for k, sign in signs.items() if k in including or sign > 0}
