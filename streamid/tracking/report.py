"""A feeder's state to its result. This only reads the state."""

from dataclasses import replace

import numpy as np

from streamid.arrays import Complex, Index
from streamid.estimation.dense import DenseEstimates, estimate_dense, injecting_nodes
from streamid.estimation.moments import Moments
from streamid.estimation.refined.fit import Refined, refine
from streamid.estimation.refined.noise import frame_deviation
from streamid.estimation.structure import kron_reduce
from streamid.estimation.wiener import residual_power
from streamid.formats.result import ChannelState, Estimate, OperatingPoint, Result
from streamid.tracking.branches import branches
from streamid.tracking.feeder import View
from streamid.tracking.verdict import is_enough, verdict


def report(view: View) -> Result:
    setup, problem, progress = view.setup, view.problem, view.progress
    moments, layout = problem.moments, setup.layout
    nodes = injecting = injecting_nodes(moments)
    dense = fit = None
    if is_enough(problem) and len(injecting) >= 2 and layout.metered.all():
        dense = estimate_dense(moments.at(injecting), setup.config.rank, setup.config.postfilter)
    if is_enough(problem) or problem.memory:
        fit = refine(problem, view.model)

    matrices: dict[str, tuple[Complex, float | None]] = {}
    if fit:
        nodes = fit.uncertainty.nodes
        matrices["refined"] = fit.uncertainty.y, fit.uncertainty.rel_error
    if dense and (not fit or fit.model.layout.live[layout.bus_of[nodes]].all()) and np.isin(injecting, nodes).all():
        error = dense.rel_error if np.isfinite(dense.rel_error) else None
        for name, y in (("wcwf", dense.wcwf), ("map_lambda", dense.map_lambda), ("wiener", dense.wiener)):
            lifted = _with_junctions(y, fit.uncertainty.y, np.searchsorted(nodes, injecting)) if fit else y
            matrices[name] = lifted, error if name == "wcwf" else None
    base = layout.base[layout.bus_of[nodes]]
    estimates = {name: Estimate(y / np.outer(base.conj(), base), error) for name, (y, error) in matrices.items()}

    status, reasons = verdict(view, dense, fit)
    return Result(
        feeder=setup.name,
        nodes=[setup.nodes[k] for k in nodes] if estimates else setup.nodes,
        t_start=view.t_start,
        t_end=progress.t_end,
        windows=view.windows,
        status=status,
        reasons=reasons,
        best=next(iter(estimates), None),
        estimates=estimates,
        junctions=[setup.config.buses[k] for k in np.flatnonzero(problem.junctions)] if estimates else [],
        branches=branches(setup, fit) if fit else [],
        channels=_channels(view, fit),
        events=view.events,
        operating_point=_operating_point(view),
        history=sorted(
            (
                dict(view.history) | ({progress.t_end: fit.uncertainty.rel_error} if fit and progress.t_end else {})
            ).items()
        ),
        health=(_dense_health(dense, moments.at(injecting)) if dense else {})
        | ({"misfit": fit.misfit.inflation} if fit else {}),
        dropped={str(reason): count for reason, count in progress.drops.counts.items()}
        | ({"spike": progress.outliers} if progress.outliers else {}),
    )


def _with_junctions(reduced: Complex, refined: Complex, injecting: Index) -> Complex:
    """A dense method sees only the Kron-reduced Y. What that leaves out is taken from the refined one."""
    if len(reduced) == len(refined):
        return reduced
    y = refined.copy()
    y[np.ix_(injecting, injecting)] += reduced - kron_reduce(refined, injecting)
    return y


def _operating_point(view: View) -> dict[str, OperatingPoint]:
    layout, moments, config = view.setup.layout, view.problem.moments, view.setup.config
    n, points = layout.nodes, {}
    power = moments.mean[n:] * moments.mean[:n].conj() + moments.cov[n:, :n].diagonal()
    for node, bus, volts, each in zip(view.setup.nodes, layout.bus_of, moments.rms[n:], power.tolist(), strict=True):
        own = config.of(config.buses[bus])
        points[node] = OperatingPoint(
            float(volts * abs(layout.base[bus])), each.real, each.imag, own.nominal_kv, own.shift_deg
        )
    if len(blind := np.flatnonzero(~layout.metered)) == 1:  # It supplies the rest.
        node, rest = view.setup.nodes[blind[0]], complex(-power.sum())
        points[node] = replace(points[node], p_w=rest.real, q_var=rest.imag)
    return points if moments.count else {}


def _channels(view: View, fit: Refined | None) -> dict[str, ChannelState]:
    channels = {}
    noise = frame_deviation(view.problem, fit.model) if fit else None
    for k, name in enumerate(view.setup.channels):
        if not view.setup.mapping.choices[k][0]:  # an injection that is not measured
            continue
        fault = view.progress.faults.get(k)
        state = ChannelState(float(view.progress.completeness[k]), fault.kind if fault else None)
        if fit and noise is not None and fit.model.layout.used_channels[k] and not view.problem.idle[k]:
            gain, (ratio_sd, phase_sd) = 1 / (fit.model.correction[k] * view.patch[k]), fit.uncertainty.correction[k]
            state = replace(
                state,
                ratio_error=float(abs(gain) - 1),
                ratio_sd=float(ratio_sd),
                phase_error_deg=float(np.angle(gain, deg=True)),
                phase_sd_deg=float(np.degrees(phase_sd)),
                noise=float(noise[k]),
            )
        channels[name] = state
    return channels


def _dense_health(dense: DenseEstimates, moments: Moments) -> dict[str, float]:
    return {
        "rank": dense.raw.rank,
        "truncation_loss": dense.raw.truncation_loss,
        "condition_voltage": dense.voltage_condition,
        "condition_current": dense.current_condition,
        "condition_wcwf": dense.raw.condition,
        "stationarity_distance": dense.stationarity_distance,
        "residual": float(np.sqrt(residual_power(moments, dense.raw.y) / np.sum(moments.rms[: moments.nodes] ** 2))),
    }
