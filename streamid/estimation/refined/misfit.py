"""Whether a fit's residual looks like noise. Its size says little, since Ω was learned from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.metering import Bypass
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.noise import whitener
from streamid.estimation.refined.ports import behind_meters
from streamid.estimation.refined.regression import Regression
from streamid.estimation.refined.regulators import tap_covariance
from streamid.estimation.refined.undeclared import held_up, with_a_ratio
from streamid.estimation.refined.warming import warming_covariance

_PREDICTABLE = 0.2  # the share of the residual's variance in one direction that the currents may explain
_SWINGS = 4  # of the resistances and of the taps, by which they may differ between one load's hours and another's
_NOISIEST = 30  # times the median deviation of the voltages,
_QUIET = 1e-3  # unless it is still below this in a tuple
_OUT_OF_CLASS = 5  # standard deviations, which is three times the class's limit


@dataclass(frozen=True)
class Misfit:
    inflation: float  # how much more the residual follows the currents than noise would; at least 1
    bypasses: list[Bypass]
    misplaced: list[tuple[int, int]]  # a bus and a through meter, if only the tree or only the currents put it behind
    unexplained: Index  # the buses near which the voltages follow the currents in a way that the network does not
    with_a_ratio: Index  # the lines that hold one, as a regulator would
    held_up: Index  # the sections behind which the voltage is, as by a regulator
    noisy: Index  # channels
    out_of_class: Index  # channels, the worst first
    noise: Real  # each channel's own, as a relative standard deviation in a tuple, or NaN

    def __bool__(self) -> bool:
        return self.is_grave or bool(self.misplaced) or any(map(len, (self.held_up, self.noisy, self.out_of_class)))

    @property
    def is_grave(self) -> bool:
        """Whether the model cannot be held against new tuples."""
        return bool(self.bypasses) or any(map(len, (self.unexplained, self.with_a_ratio)))


def misfit(point: Regression) -> Misfit:
    problem, model, layout, none = point.problem, point.model, point.model.layout, np.zeros(0, int)
    # Under the model, this is a matrix of independent errors with unit variance.
    residual = model.constraint @ problem.currents_factor * np.sqrt(point.count)
    whitened = point.whitener @ residual
    rows, columns = whitened.shape[0], min(whitened.shape[1], problem.moments.count)
    # Loads that change at different hours see other temperatures and other taps, which is no misfit.
    hourly = warming_covariance(problem, model, _SWINGS * point.swing) + _SWINGS**2 * tap_covariance(problem, model)
    hourly = point.whitener @ hourly @ point.whitener.conj().T
    _, strength, right = np.linalg.svd(whitener(np.eye(rows) + hourly) @ whitened, full_matrices=False)
    by_chance = 2 * (np.sqrt(rows) + np.sqrt(columns) + 2) ** 2
    is_predictable = strength[0] ** 2 > max(_PREDICTABLE * point.count, by_chance)
    fitted = model.network.z.size + layout.nodes * (1 if model.ports.unmetered else 2)
    freedom = max(rows * columns - (0 if problem.memory else fitted), rows)

    noise = np.sqrt(point.noise.of_channels(model, problem.scale))
    # The source's voltage shows in no other if a regulator stands right behind it.
    is_seen = np.abs(model.constraint[model.ports.volts, layout.nodes :]).max(axis=0, initial=0) > 0.1
    noise[layout.nodes :][~is_seen & np.isin(layout.bus_of, layout.regulators)] = np.nan
    voltages = layout.nodes + np.flatnonzero(~model.dead[layout.bus_of] & ~np.isnan(noise[layout.nodes :]))
    allowed, left = np.add(*layout.error_variances), point.solution.covariance.diagonal()[model.spans.gains].real
    # Beside unmetered load the prior holds a current's gain back, so it is held against how far chance would move it.
    is_held = (np.arange(len(left)) < layout.nodes) & bool(model.ports.unmetered and not problem.memory)
    off = np.abs(model.gain) / np.sqrt(np.where(is_held, np.maximum(allowed - left, allowed / 10), allowed + left))
    return Misfit(
        inflation=max(1.0, float(np.linalg.norm(whitened) ** 2 - 2 * np.sqrt(freedom)) / freedom),
        bypasses=[] if problem.memory else problem.metering.bypasses(model.ports),
        misplaced=[*_misplaced(model, problem.metering.varying), *problem.out_of_place(model.network)],
        unexplained=_near(point, residual @ right[0].conj()) if is_predictable else none,
        with_a_ratio=with_a_ratio(point),
        held_up=held_up(point),
        noisy=voltages[noise[voltages] > max(_NOISIEST * np.median(noise[voltages]), _QUIET)],
        out_of_class=np.argsort(-off)[: np.sum(off > _OUT_OF_CLASS)],
        noise=noise,
    )


def _misplaced(model: Model, carrying: Mask) -> Iterator[tuple[int, int]]:
    ports, network, bus_of = model.ports, model.network, model.layout.bus_of
    if not ports.unmetered or model.dead.any():
        return
    placed = np.isin(np.arange(model.layout.buses), bus_of[carrying])
    behind = behind_meters(model.layout, ports.unmetered.upstream)
    for meter in np.unique(bus_of[model.layout.through & carrying]).tolist():
        by_tree = network.behind(meter, ports.source)[: model.layout.buses]
        wrong = placed & (by_tree != behind[:, bus_of == meter].any(axis=1))
        yield from ((bus, meter) for bus in np.flatnonzero(wrong).tolist())


def _near(point: Regression, direction: Complex) -> Index:
    """The buses at which a current would move the residual most nearly in this direction."""
    layout, reader = point.model.layout, whitener(point.problem.noise_prior.changes)
    columns = reader @ point.model.constraint[:, : layout.nodes]
    explained = np.abs(columns.conj().T @ reader @ direction) / (np.linalg.norm(columns, axis=0) + 1e-100)
    return np.array(list(dict.fromkeys(layout.bus_of[np.argsort(-explained)].tolist()))[:2])
