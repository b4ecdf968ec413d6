"""Step regulators within the feeder, and their controls."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Index, Real

OHMS = 1e-3 + 1e-3j  # of each regulator, which is as good as none


@dataclass(frozen=True)
class Regulators:
    """A winding puts out f = (n e₁ − e₂) / z at the voltage e₂ across its output, and draws n f at e₁. Y has n = 1.

    A control keeps |e₂ − z_c f| of its first winding within its band, and moves all of its windings' taps.
    """

    buses: list[tuple[str, str]]  # the input and the output of each bank
    inputs: Real  # (winding, node): from the voltages to e₁,
    outputs: Real  # and to e₂
    control_of: Index  # for each winding
    volts: Real  # of each control: the middle of its band,
    band: Real  # that one's width,
    compensation: Complex  # z_c in ohms,
    step: Real  # the change of n by one tap,
    steps: Real  # and the taps either way

    def boosts(self, positions: Real) -> Real:
        """(time, control) to n − 1 (time, winding)."""
        return (positions * self.step)[:, self.control_of]

    def seen(self, v: Complex, boosts: Real | float = 0) -> Real:
        """What each control sees (time, control) of the voltages (time, node)."""
        before, after = v @ self.inputs.T, v @ self.outputs.T
        first = np.unique(self.control_of, return_index=True)[1]
        return np.abs(after[:, first] - self.compensation * (((1 + boosts) * before - after) / OHMS)[:, first])

    def positions(self, at_neutral: Real, by_a_step: Real, last: Real | None) -> Real:
        """(time, control), from what they see with all taps at neutral. The one that is furthest out moves first."""
        positions, now = np.zeros_like(at_neutral), np.zeros(len(self.volts)) if last is None else last.copy()
        for row, seen in zip(positions, at_neutral, strict=True):
            for _ in range(int(2 * self.steps.sum())):
                off = (seen + by_a_step @ now - self.volts) / np.maximum(self.band / 2, 0.6 * by_a_step.diagonal())
                off *= (seen > self.volts / 2) & (np.abs(now - np.sign(off)) <= self.steps)
                if abs(off[k := np.abs(off).argmax()]) <= 1:
                    break
                now[k] -= np.sign(off[k])
            row[:] = now
        return positions


class Boosting:
    """The regulators within a load flow's iteration, as a voltage (n − 1) e₁ in series, and a current (n − 1) f."""

    def __init__(self, regulators: Regulators, boosts: Real) -> None:
        self._regulators, self._boosts, self._series = regulators, boosts, np.zeros(boosts.shape, complex)

    def drawn(self, v: Complex) -> Complex:
        """The amperes (node, time) beyond those at n = 1. `v` must be the answer to those of the last call."""
        inputs, outputs = self._regulators.inputs, self._regulators.outputs
        flows = ((inputs - outputs) @ v + self._series) / OHMS
        self._series = self._boosts * (inputs @ v)
        return (inputs - outputs).T @ (self._series / OHMS) + inputs.T @ (self._boosts * flows)
