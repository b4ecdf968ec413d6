"""The load flow of a grid whose lines and shunts differ from one instant to the next."""

import numpy as np

from streamid.arrays import Complex
from streamid_sim.grid import MOST_SWEEPS, TOLERANCE, Grid, no_convergence


def solve(
    grid: Grid,
    power: Complex,
    source: Complex,
    shunts: Complex | None = None,
    impedance: Complex | None = None,
    sweeps: int | None = None,
) -> tuple[Complex, Complex]:
    """As `Grid.solve`, with unmetered shunts in siemens (time, node), and with the lines' ohms (time, line).

    It iterates V ← Ȳ⁻¹ (conj(S / V) − (Y(t) − Ȳ) V) on the supplied nodes, where Ȳ has the lines' mean admittances.
    With `sweeps` it ends after so many, converged or not. Inside, arrays are (node, time), as sparse products want.
    """
    if shunts is None and impedance is None and sweeps is None:
        return grid.solve(power, source)
    y, lines, slack, rest = grid.y, grid.branches, grid.slack, grid.supplied
    if impedance is not None:
        excess = lines.excess(impedance)
        y = y + lines.stamp(mean := excess.mean(axis=0))
        departure = lines.by_conductor(excess - mean)
    banked = np.zeros(0, int) if shunts is None else np.flatnonzero(shunts.any(axis=0))

    def drawn(v: Complex) -> Complex:
        """(Y(t) − Ȳ) V."""
        amperes = np.zeros_like(v) if impedance is None else lines.drawn(departure, v)
        if shunts is not None:
            amperes[banked] += shunts.T[banked] * v[banked]
        return amperes

    z = np.linalg.inv(y[np.ix_(rest, rest)])
    voltage = unloaded = -z @ y[np.ix_(rest, slack)] @ source.T
    v, i = np.zeros((2, len(y), len(power)), complex)
    v[slack], v[rest] = source.T, voltage
    injected, allowed = power.T[rest], TOLERANCE * np.abs(unloaded[:, :1])
    for sweep in range(1, MOST_SWEEPS + 1):
        current = np.conj(injected / voltage)
        previous, voltage = voltage, unloaded + z @ (current - drawn(v)[rest])
        v[rest] = voltage
        if sweep == sweeps or (not sweeps and (np.abs((voltage - previous).view(float)) < allowed).all()):
            i[rest], i[slack] = current, y[slack] @ v + drawn(v)[slack]
            return v.T, i.T
    raise no_convergence()
