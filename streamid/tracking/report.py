"""A feeder's state to its result: the estimates, and a verdict on them. This only reads the state."""

from dataclasses import replace

import numpy as np

from streamid.errors import listed
from streamid.estimation.dense import DenseEstimates, estimate_dense, injecting_nodes
from streamid.estimation.wiener import residual_power
from streamid.formats.result import Estimate, Result, Status
from streamid.tracking.feeder import View

LARGEST_OK_ERROR = 0.05
_HELD_UP_WINDOWS = 3


def report(view: View) -> Result:
    buses, held_up = view.config.buses, _held_up(view)
    result = Result(
        feeder=view.name,
        nodes=list(buses),
        t_start=view.t_start,
        t_end=view.progress.t_end,
        windows=view.windows,
        dropped={str(reason): count for reason, count in view.progress.drops.counts.items()},
    )
    if view.moments.count < (needed := len(buses) + 2):
        return replace(result, reasons=[*held_up, f"too few windows: {view.windows} so far, and {needed} are needed"])
    keep = injecting_nodes(view.moments)
    moments = view.moments.at(keep)
    if len(keep) < 2 or not (moments.cov.diagonal().real > (1e-12 * moments.rms) ** 2).any():
        return replace(result, reasons=[*held_up, "the currents are zero or never change, so they say nothing of Y"])

    dense = estimate_dense(moments, view.config.rank, view.config.postfilter)
    status, reasons = _verdict(dense, len(keep))
    return replace(
        result,
        nodes=[buses[k] for k in keep],
        junctions=[bus for k, bus in enumerate(buses) if k not in keep],
        status="collecting" if held_up and status == "ok" else status,
        reasons=held_up + reasons,
        best="wcwf",
        estimates={
            "wcwf": Estimate(dense.wcwf, dense.rel_error if np.isfinite(dense.rel_error) else None),
            "map_lambda": Estimate(dense.map_lambda),
            "wiener": Estimate(dense.wiener),
        },
        health={
            "rank": dense.raw.rank,
            "truncation_loss": dense.raw.truncation_loss,
            "condition_voltage": dense.voltage_condition,
            "condition_current": dense.current_condition,
            "condition_wcwf": dense.raw.condition,
            "stationarity_distance": dense.stationarity_distance,
            "residual": float(np.sqrt(residual_power(moments, dense.raw.y) / np.sum(moments.rms[: len(keep)] ** 2))),
        },
    )


def _verdict(dense: DenseEstimates, nodes: int) -> tuple[Status, list[str]]:
    if dense.raw.rank < nodes - 1:
        return "collecting", [f"the loads have varied in only {dense.raw.rank} of the {nodes - 1} ways that Y needs"]
    if dense.asymmetry > 2:
        return "unreliable", [
            "Y comes out asymmetric: look for a reversed or mislabelled channel, or an unmetered load"
        ]
    if dense.rel_error > LARGEST_OK_ERROR:
        return "collecting", [f"the expected error is {dense.rel_error:.0%}, above {LARGEST_OK_ERROR:.0%}"]
    return "ok", []


def _held_up(view: View) -> list[str]:
    """Why no new tuples are coming, if that is so."""
    progress = view.progress
    if progress.t_end is None:
        worst = [progress.drops.describe(reason) for reason, _ in progress.drops.counts.most_common(2)]
        return ["no window has closed yet" + "".join(f"; dropped {text}" for text in worst)]
    if progress.windows_without_tuple < _HELD_UP_WINDOWS and view.windows:
        return []
    channels, share = view.config.channels, progress.completeness
    if silent := [name for name, part in zip(channels, share, strict=True) if not part]:
        cause = f"nothing usable came from {listed(silent)}"
    else:
        cause = f"{channels[share.argmin()]} is in only {share.min():.0%} of the frames; are the clocks in step?"
    return [f"the last {progress.windows_without_tuple} windows had no frame with every channel: {cause}"]
