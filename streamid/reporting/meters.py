"""What a result says of its meters: what they see, which of them are wrong, and whether there are enough."""

from collections.abc import Iterator

import numpy as np

from streamid.config import FeederConfig
from streamid.errors import listed
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.warming import DAY
from streamid.formats.result import MeterKind, Status
from streamid.reporting.branches import Lines
from streamid.tracking.feeder import View

Finding = tuple[Status, str]

_PATIENCE = 60  # days, beyond which waiting is no advice


def meter_kinds(config: FeederConfig) -> dict[str, MeterKind]:
    kinds: dict[str | None, MeterKind] = {"i": "injection", "through": "through", None: "voltage"}
    return {bus: kinds[config.of(bus).current] for bus in config.buses}


def unmetered_share(problem: Problem) -> float | None:
    """rms(H) / (rms(H) + rms(M)), where M is the sum of the metered injections, and H the source's current plus M."""
    ports, layout, moments = problem.ports, problem.layout, problem.moments
    if not ports.unmetered:
        return 0.0
    if not layout.metered[ports.driven].all():
        return None
    second = (moments.cov + np.outer(moments.mean, moments.mean.conj()))[: layout.nodes, : layout.nodes]
    own = (layout.phase_of == np.unique(layout.phase_of)[:, None]) & ~layout.through
    unmetered, metered = (np.sqrt(abs(np.sum(rows @ second * rows))) for rows in (own, own & ~ports.driven))
    return float(unmetered / (unmetered + metered + 1e-100)) or None


def with_unmetered_load(view: View, lines: Lines, limit: float) -> Iterator[Finding]:
    """`limit` is the largest error of Y that is `ok`."""
    fit, buses = lines.fit, view.setup.config.buses
    for bus, meter in fit.misfit.misplaced[:3]:
        yield (
            "collecting",
            f"the currents and the voltages disagree on whether {buses[bus]} is fed through {buses[meter]}: wait for"
            f" more windows, and check that `through` at {buses[meter]} is all the current that arrives there",
        )
    yield _least_certain(view, lines, limit)
    share = unmetered_share(view.problem)
    load = "some of the load has" if share is None else f"{max(share, 0.01):.0%} of the load has"
    yield "ok", f"{load} no meter of its own, so WCWF and MAP_λ, which need every injection, are not published"
    if blind := [bus for k, bus in enumerate(buses) if fit.uncertainty.untold[k]]:
        cause = "without a current, a bus stands for the point where its lateral leaves the sections"
        yield "ok", f"Y leaves out {listed(blind)}: {cause}"


def _least_certain(view: View, lines: Lines, limit: float) -> Finding:
    """Noise falls with the root of the time, and the errors of the transformers and of the lines' warming stay."""
    fit, config, span = lines.fit, view.setup.config, lines.fit.model.spans.impedances
    network, errors, error = fit.model.network, fit.uncertainty, fit.reduction.rel_error
    exists, counts = network.layout.terms_of(network.conductors), network.closed & ~errors.ideal
    # The section to a meter of the voltage alone may have no size.
    counts &= ~(errors.untold[network.pairs] & (network.pairs < network.layout.buses)).any(axis=1)
    noise, lasting = (
        np.max(variance[span].reshape(exists.shape) * exists, axis=1) / (network.sizes**2 + 1e-60) * counts
        for variance in (errors.covariance.diagonal().real, np.sum(np.abs(errors.systematic) ** 2, axis=0))
    )
    worst = int((noise + lasting).argmax() if error <= limit else fit.reduction.shares.argmax())
    text = f"{lines.listed([worst])}, to ±{np.sqrt(noise + lasting)[worst]:.1%}"
    text = f"the least certain section is {text}" if error <= limit else f"Y is least certain in {text}"
    meter = "another meter on that section, best of the through current"
    days = view.problem.count * config.window / DAY
    left = min(_PATIENCE, 2 * (config.half_life or np.inf) / np.log(2) / DAY - days)  # that can still be gathered
    if error <= limit:
        if noise[worst] < lasting[worst]:
            return "ok", f"{text}: neither more time nor more meters would improve it much"
        return "ok", f"{text}: " + (
            f"more time would improve it, as would {meter}" if left > days else f"{meter} would improve it"
        )
    needed = days * ((error**2 - lasting[worst]) / max(limit**2 - lasting[worst], 1e-9) - 1)
    if error > 0.5 and days < 1:  # The error is far from Gaussian yet, and falls much faster than that.
        return "collecting", f"{text}: more time will improve it, and a day will tell how much is needed"
    if needed < left:
        return (
            "collecting",
            f"{text}: up to {max(np.ceil(needed), 2):.0f} more days of data should do, or fewer with {meter}",
        )
    longer = ", or a longer half_life" * (left < _PATIENCE)
    return "collecting", f"{text}: more time alone may not do, so add {meter}{longer}"
