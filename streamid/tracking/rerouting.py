"""Between few meters, a switching that looked like a load's step shows in a fit of the recent tuples."""

from dataclasses import replace

import numpy as np

from streamid.estimation.refined.misfit import misfit
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.regression import descend
from streamid.tracking import thresholds
from streamid.tracking.baseline import Baseline

_ROUGH, _ROUGH_STEPS = 3, 4  # the tolerance and the most steps of a fit that only has to show a large change


def rerouted(baseline: Baseline, recent: Problem) -> int | None:
    """If the recent tuples alone contradict the model, the bus whose path from the source has changed most.

    They may give a section another impedance, fit this tree badly, or show a current to pass other meters.
    """
    model, span = baseline.model, baseline.model.spans.impedances
    point = descend(replace(recent, given_ports=model.ports), model, tolerance=_ROUGH, most=_ROUGH_STEPS)
    z, now, shape = model.parameters[span], point.stepped(), misfit(point)
    for each in shape.bypasses:
        bus, meter = model.layout.bus_of[[each.node, each.meter]].tolist()
        has_left = each.share < thresholds.PASSES_METER and model.network.behind(meter, model.ports.source)[bus]
        if has_left and model.layout.through[each.node]:  # One load's changes in a few hours are too few to go by.
            return bus
    variance = point.solution.covariance.diagonal()[span].real + baseline.variance[span]
    cost = np.abs(now.parameters[span] - z) ** 2 / (variance + np.abs(thresholds.SWING / 2 * z) ** 2)
    paths = np.abs(now.circuit.hybrid - model.circuit.hybrid).max(axis=1) * ~model.ports.driven
    has_changed = cost.max() > thresholds.FAINT_ALARM or shape.inflation > thresholds.RECENT_MISFIT
    return int(model.layout.bus_of[paths.argmax()]) if has_changed else None
