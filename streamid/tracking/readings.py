"""Faults of a current that its own readings show. Beside unmetered load, the residual is too large to show them."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamid.formats.events import FaultKind
from streamid.tracking import thresholds
from streamid.tracking.baseline import Baseline
from streamid.tracking.residual import Channels
from streamid.tracking.samples import Sample

_UNLOADED = 1e-3  # of the largest current. A smaller one may well read zero for hours.
_TURNING = 0.1  # of a frozen current, by which its tuples differ since the other phasors turn and it does not


def current_faults(
    baseline: Baseline, samples: Sequence[Sample], excluded: Channels
) -> Iterator[tuple[int, FaultKind]]:
    """Those that began just after the first of these tuples."""
    ports, nodes = baseline.model.ports, baseline.model.layout.nodes
    first, second, third = (sample.z[:nodes] for sample in samples[:3])
    has_flipped = np.abs(first + second) < np.abs(first - second) / 2
    is_loaded = baseline.scale[:nodes] > _UNLOADED * baseline.scale[:nodes].max()
    has_stopped = (samples[1].magnitude == samples[2].magnitude)[:nodes] & is_loaded
    for node in np.flatnonzero(has_flipped | has_stopped).tolist():
        if node in excluded:
            continue
        if any(sample.magnitude[node] != samples[1].magnitude[node] for sample in samples[1:]):
            if has_flipped[node] and _reversal_gain(baseline, samples, node, excluded) > thresholds.PRICES["ratio"]:
                yield node, "reversed"
        elif ports.driven[node] or ports.layout.through[node]:  # One load may be steady or off, but not all of them.
            if not baseline.model.dead.any():
                yield node, "frozen" if second[node] else "zero"
        elif abs(third[node] - second[node]) > _TURNING * samples[1].magnitude[node] > 0:
            yield node, "frozen"


def _reversal_gain(baseline: Baseline, samples: Sequence[Sample], node: int, excluded: Channels) -> float:
    """The log-likelihood ratio of the later changes, with the noise that they show themselves, and of the jump.

    Solar power takes a current through zero too, so the jump is held against that current's steps, with heavy tails.
    """
    z = baseline.read(samples, excluded)
    changes = np.diff(z[:, 1:])
    usual = np.mean(np.abs(changes[node]) ** 2) + baseline.excitation[node, node].real / baseline.noise.count
    jumps = 3 * np.log1p(np.abs(z[node, 0] + np.array([-1, 1]) * z[node, 1]) ** 2 / usual)
    whitening = baseline.whitener(baseline.noise.changes, excluded) @ baseline.model.constraint
    along = whitening[:, node].conj() @ whitening
    as_read = along @ changes
    turned = as_read - 2 * along[node] * changes[node]
    ratio = (np.linalg.norm(as_read) + 1e-100) / (np.linalg.norm(turned) + 1e-100)
    return float(2 * len(as_read) * np.log(ratio) + jumps[0] - jumps[1])
