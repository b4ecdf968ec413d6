"""The load flow of a grid whose lines and shunts differ from one instant to the next."""

import numpy as np

from streamid.arrays import Complex, Real
from streamid_sim.grid import MOST_SWEEPS, TOLERANCE, Grid, no_convergence
from streamid_sim.regulators import Boosting


def solve(
    grid: Grid,
    power: Complex,
    source: Complex,
    shunts: Complex | None = None,
    impedance: Complex | None = None,
    sweeps: int | None = None,
    boosts: Real | None = None,
) -> tuple[Complex, Complex]:
    """As `Grid.solve`, with unmetered shunts in siemens (time, node), and with the lines' ohms (time, line).

    `boosts` (time, winding) are the regulators' ratios less 1.

    It iterates V ← Ȳ⁻¹ (conj(S / V) − (Y(t) − Ȳ) V) on the supplied nodes, where Ȳ has the lines' mean admittances.
    With `sweeps` it ends after so many, converged or not. Inside, arrays are (node, time), as sparse products want.
    """
    if shunts is None and impedance is None and sweeps is None and not grid.loads:
        return grid.solve(power, source)
    y, lines, slack, rest = grid.y, grid.branches, grid.slack, grid.supplied
    if impedance is not None:
        excess = lines.excess(impedance)
        y = y + lines.stamp(mean := excess.mean(axis=0))
        departure = lines.by_conductor(excess - mean)
    banked = np.zeros(0, int) if shunts is None else np.flatnonzero(shunts.any(axis=0))

    taps = Boosting(grid.regulators, boosts.T) if grid.regulators and boosts is not None else None

    def drawn(v: Complex) -> Complex:
        """(Y(t) − Ȳ) V."""
        amperes = np.zeros_like(v) if impedance is None else lines.drawn(departure, v)
        if shunts is not None:
            if grid.loads:
                amperes += grid.loads.across.T @ (shunts.T * (grid.loads.across @ v))
            else:
                amperes[banked] += shunts.T[banked] * v[banked]
        return amperes if taps is None else amperes + taps.drawn(v)

    def injections(v: Complex) -> Complex:
        """Of the supplied nodes."""
        if not (loads := grid.loads):
            return np.conj(injected / v[rest])
        across = loads.across @ v
        amperes = np.divide(power.T, across, out=np.zeros_like(v), where=(power.T != 0) & (across != 0)).conj()
        amperes *= (np.abs(across) / loads.volts[:, None]) ** loads.exponent[:, None]
        return (loads.across.T @ amperes)[rest]

    z = np.linalg.inv(y[np.ix_(rest, rest)])
    voltage = unloaded = -z @ y[np.ix_(rest, slack)] @ source.T
    v, i = np.zeros((2, len(y), len(power)), complex)
    v[slack], v[rest] = source.T, voltage
    injected, allowed = (
        power.T[rest],
        (100 if grid.loads else 1) * TOLERANCE * np.abs(unloaded[:, :1]),
    )  # Switches cost digits.
    for sweep in range(1, MOST_SWEEPS + 1):
        current = injections(v)
        previous, voltage = voltage, unloaded + z @ (current - drawn(v)[rest])
        v[rest] = voltage
        if sweep == sweeps or (not sweeps and (np.abs((voltage - previous).view(float)) < allowed).all()):
            i[rest], i[slack] = current, y[slack] @ v + drawn(v)[slack]
            return v.T, i.T
    raise no_convergence()
