"""A feeder's state to its result. This only reads the state."""

from dataclasses import replace
from itertools import compress

import numpy as np

from streamid.arrays import Complex, Index
from streamid.estimation.dense import DenseEstimates, estimate_dense, injecting_nodes
from streamid.estimation.moments import Moments
from streamid.estimation.refined.fit import Fit, refine
from streamid.estimation.refined.metering import fully_metered
from streamid.estimation.refined.ports import Ports
from streamid.estimation.structure import kron_reduce
from streamid.estimation.wiener import residual_power
from streamid.formats.result import ChannelState, Estimate, OperatingPoint, Period, Result
from streamid.reporting.branches import Lines
from streamid.reporting.diagnosis import is_enough
from streamid.reporting.meters import meter_kinds, unmetered_share
from streamid.reporting.verdict import verdict
from streamid.tracking.feeder import View


def report(view: View) -> Result:
    setup, problem, progress = view.setup, view.problem, view.progress
    moments, layout = problem.moments, setup.layout
    nodes = injecting = injecting_nodes(moments)
    dense = fit = None
    if is_enough(problem) and len(injecting) >= 2 and (layout.metered & ~layout.through).all():
        dense = estimate_dense(moments.at(injecting), setup.config.rank, setup.config.postfilter)
    if is_enough(problem) or problem.memory:
        fit = refine(problem, view.model)
    ports = problem.ports if dense or fit else None

    matrices: dict[str, tuple[Complex, float | None]] = {}
    if fit:
        nodes = fit.reduction.nodes
        matrices["refined"] = fit.reduction.y[np.ix_(nodes, nodes)], fit.reduction.rel_error
    if dense and not problem.ports.unmetered and not (fit and fit.model.dead.any()) and np.isin(injecting, nodes).all():
        error = dense.rel_error if np.isfinite(dense.rel_error) else None
        for name, y in (("wcwf", dense.wcwf), ("map_lambda", dense.map_lambda), ("wiener", dense.wiener)):
            lifted = _with_junctions(y, matrices["refined"][0], np.searchsorted(nodes, injecting)) if fit else y
            matrices[name] = lifted, error if name == "wcwf" else None
    base = layout.base[layout.bus_of[nodes]]
    estimates = {name: Estimate(y / np.outer(base.conj(), base), error) for name, (y, error) in matrices.items()}

    lines = Lines(setup, fit) if fit else None
    status, reasons = verdict(view, dense, lines)
    sections, branches = lines.sections_and_branches() if lines else ([], [])
    points, buses = _operating_point(view, ports), setup.config.buses
    level, load = _level_and_load(view, points, ports)
    junctions = compress(buses, problem.junctions if estimates else ())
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
        source=buses[_source(ports, points)] if ports else None,
        meters=meter_kinds(setup.config),
        unmetered_share=unmetered_share(problem) if ports else None,
        junctions=[bus for bus in junctions if setup.config.of(bus).injection != "unmetered"],
        merged=lines.merged if lines else {},
        shunts=lines.shunts() if lines else {},
        branches=branches,
        sections=sections,
        period=_period(view) if fit else None,
        channels=_channels(view, fit),
        events=view.events,
        operating_point=points,
        voltage_level_v=level,
        total_load_w=load,
        history=sorted(
            (dict(view.history) | ({progress.t_end: fit.reduction.rel_error} if fit and progress.t_end else {})).items()
        ),
        health=(_dense_health(dense, moments.at(injecting)) if dense else {})
        | ({"misfit": fit.misfit.inflation} if fit else {}),
        dropped={str(reason): count for reason, count in progress.drops.counts.items()}
        | ({"spike": progress.outliers} if progress.outliers else {}),
    )


def _period(view: View) -> Period | None:
    config = view.setup.config
    if view.t_start is None or view.progress.t_end is None:
        return None
    end = view.progress.t_end if view.t_latest is None else view.t_latest + config.window
    return Period(float(view.t_start), float(end), float(config.half_life) if config.half_life else None)


def _with_junctions(reduced: Complex, refined: Complex, injecting: Index) -> Complex:
    """A dense method sees only the Kron-reduced Y. What that leaves out is taken from the refined one."""
    if len(reduced) == len(refined):
        return reduced
    y = refined.copy()
    y[np.ix_(injecting, injecting)] += reduced - kron_reduce(refined, injecting)
    return y


def _source(ports: Ports, points: dict[str, OperatingPoint]) -> int:
    """Of the driven buses, the one that supplies most."""
    power = np.array([each.p_w for each in points.values()] or np.zeros(ports.layout.nodes))
    return int(ports.layout.bus_of[np.where(ports.driven, power, -np.inf).argmax()])


def _level_and_load(
    view: View, points: dict[str, OperatingPoint], ports: Ports | None
) -> tuple[float | None, float | None]:
    """The source's volts line to line, and its watts in all phases. Without a meter there, those of the loads."""
    if not points:
        return None, None
    layout = view.setup.layout
    source = _source(ports or fully_metered(layout, view.problem.scale), points)
    volts, watts = np.array([(each.v, each.p_w) for each in points.values()]).T
    own = layout.bus_of == source
    load = watts[own].sum() if layout.metered[own].all() else -watts[layout.metered].sum()
    return float(np.sqrt(3) * volts[own].mean()), float(load * 3 / layout.phases.shape[1])


def _operating_point(view: View, ports: Ports | None) -> dict[str, OperatingPoint]:
    layout, moments, config = view.setup.layout, view.problem.moments, view.setup.config
    n, points = layout.nodes, {}
    products = np.outer(moments.mean[n:], moments.mean[:n].conj()) + moments.cov[n:, :n]
    power = (products if not ports or ports.injections is None else products @ ports.injections.T).diagonal()
    for node, bus, volts, each in zip(view.setup.nodes, layout.bus_of, moments.rms[n:], power.tolist(), strict=True):
        own = config.of(config.buses[bus])
        points[node] = OperatingPoint(
            float(volts * abs(layout.base[bus])), each.real, each.imag, own.nominal_kv, own.shift_deg
        )
    if len(blind := np.flatnonzero(~layout.metered & (ports.driven if ports else True))) == 1:  # It supplies the rest.
        node, rest = view.setup.nodes[blind[0]], complex(-power.sum())
        points[node] = replace(points[node], p_w=rest.real, q_var=rest.imag)
    return points if moments.count else {}


def _channels(view: View, fit: Fit | None) -> dict[str, ChannelState]:
    channels, problem, layout = {}, view.problem, view.setup.layout
    for k, name in enumerate(view.setup.channels):
        if not view.setup.mapping.choices[k][0]:  # an injection that is not measured
            continue
        fault = view.progress.faults.get(k)
        state = ChannelState(float(view.progress.completeness[k]), fault.kind if fault else None)
        if fit and not fit.model.dead[layout.bus_of_channel[k]] and not (k < layout.nodes and problem.idle[k]):
            gain = np.exp(fit.model.gain[k]) / view.corrections[k]
            ratio_sd, phase_sd = fit.uncertainty.deviations(np.ones(1, complex), np.array([k]))
            learned = fit.misfit.noise[k] * np.sqrt(problem.moments.frames / 2)
            noise = float(learned if np.isnan(layout.noise[k]) else layout.noise[k])
            state = replace(
                state,
                ratio_error=float(abs(gain) - 1),
                ratio_sd=float(ratio_sd),
                phase_error_deg=float(np.angle(gain, deg=True)),
                phase_sd_deg=float(np.degrees(phase_sd)),
                noise=None if np.isnan(noise) else noise,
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
