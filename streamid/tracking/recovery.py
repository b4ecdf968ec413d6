"""When an excluded device can be used again."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complex
from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.estimation.refined.memory import Memory
from streamid.estimation.refined.model import Sensitivity
from streamid.tracking import thresholds
from streamid.tracking.evidence import Evidence
from streamid.tracking.knowledge import Knowledge
from streamid.tracking.samples import Sample, columns


@dataclass(frozen=True)
class Recovery:
    channels: list[int]
    factors: Complex  # that they need from now on
    samples: Sequence[Sample]  # that show it


def recoveries(known: Knowledge, recent: Sequence[Sample]) -> Iterator[Recovery]:
    """A device is back if it changes from tuple to tuple as it should, and reads what the others imply.

    If it does the first for long, but not the second, its error is steady and is corrected.
    """
    excluded, baseline = known.channels.excluded, known.baseline
    for device in sorted({tuple(sorted(excluded.intersection(baseline.device(each).tolist()))) for each in excluded}):
        channels, is_silent = list(device), all(known.channels.faults[each].kind == "silent" for each in device)
        for count in (2 if is_silent else thresholds.RECOVERY_PROOF, thresholds.LAG):
            if len(tail := recent[-count:]) < count or not _sends(tail, channels, baseline.mean):
                break
            evidence = replace(known.evidence(tail[0], tail[1:]), excluded=excluded - set(device))
            with suppress(Diverged), watched():
                factors, cost = _error(evidence, channels, known.epoch.memory)
                is_right, is_long = cost < thresholds.ALARM, count == thresholds.LAG
                if (is_right or is_long) and _is_steady(
                    evidence, known.channels.faults[device[-1]].kind == "clock", recent
                ):
                    is_large = np.abs(factors - 1) > thresholds.SATURATION
                    yield Recovery(channels, np.where(is_large & (not is_right), factors, 1), tail)


def _sends(samples: Sequence[Sample], channels: list[int], mean: Complex) -> bool:
    """Whether these channels are neither silent nor frozen."""
    sizes = np.array([sample.magnitude[channels] for sample in samples])
    is_frozen = (np.abs(np.diff(sizes, axis=0)) <= 1e-12 * sizes[0]).any(axis=0) & (mean[channels] != 0)
    return not np.isnan(columns(samples)[channels]).any() and not is_frozen.any()


def _error(evidence: Evidence, channels: list[int], memory: Memory | None) -> tuple[Complex, float]:
    """The factors that would make these channels' means agree with the others', and the cost of doing without."""
    baseline, model, z = evidence.baseline, evidence.model, evidence.z.mean(axis=1, keepdims=True)
    cov = baseline.level_covariance
    if memory:  # The grid may have changed while the device was out, and nothing has been learned since.
        slopes = Sensitivity(model, np.eye(len(cov)) + 0j, z).of_parameters()
        cov = cov + (slopes.left * slopes.right).T @ memory.covariance @ (slopes.left * slopes.right).conj()
    usual = baseline.mean[:, None] * bool(model.ports.unmetered)  # whose residual is that of the unmetered load
    errors, cost = baseline.errors(z - usual, channels, evidence.excluded, cov)
    factors, is_voltage = 1 - errors[:, 0] / (z[channels, 0] + 1e-100), np.array(channels) >= model.layout.nodes
    if model.ports.unmetered:  # It hides a current's error, of which only the turn by the device's clock is known.
        factors[~is_voltage] = np.exp(1j * np.angle(factors[is_voltage].sum()))
    return factors, float(cost[0])


def _is_steady(evidence: Evidence, was_clock: bool, recent: Sequence[Sample]) -> bool:
    """A slow drift passes every short test. So a clock must have jumped back, or have stood still for long."""
    baseline, excluded, tail = evidence.baseline, evidence.excluded, [evidence.before, *evidence.suspects]
    if was_clock and len(tail) < thresholds.LAG:
        earlier = recent[-len(tail) - 1] if len(recent) > len(tail) else tail[0]
        if baseline.drift(earlier, tail[0], excluded) < 1:
            return False
    return baseline.drift(tail[0], tail[-1], excluded) < thresholds.STEADY and evidence.is_normal
