"""Wrong units, as far as the sizes of the readings give them away.

The network's equations hold in any units, so no residual shows a unit that is wrong for all channels alike.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from streamid.arrays import Real
from streamid.errors import listed
from streamid.reporting.branches import Lines
from streamid.reporting.meters import Finding
from streamid.reporting.numbers import significant
from streamid.tracking import thresholds
from streamid.tracking.feeder import View

_NOMINAL = 0.2  # the share by which a voltage may be off its nominal one
# Volts to neutral.
_PER_UNIT = 0.8, 1.2
_SECONDARY = 50, 85  # 100 V to 120 V between phases
_SECONDARY_OR_MAINS = 85, 135  # The lowest mains have 100 V.
# Amperes.
_SECONDARY_CURRENT = 6  # A current transformer gives 1 A or 5 A, and no feeder carries so many kiloamperes.
_LEAST_SHORT_CIRCUIT = 200  # through one line. The longest rural feeders have about this much at their end.
_RESISTIVE = np.radians(10)  # Radians that are taken for degrees leave the lines' impedances a smaller angle.
_NARROW = 0.9  # of the windows


def wrong_units(view: View, lines: Lines | None) -> Iterator[Finding]:
    if view.problem.moments.count:
        yield from _of_the_angles(view, lines)
        is_rated = any(own.nominal_kv for own in view.setup.config.bus.values())
        yield from _against_the_nominal(view, lines) if is_rated else _of_the_voltages(view, lines)
        yield from _of_the_currents(view, lines) if lines else ()
        yield from _of_the_phases(view)


def _of_the_phases(view: View) -> Iterator[Finding]:
    """The positive sequence counts a phase that a bus lacks as one without current."""
    config = view.setup.config
    phases = "".join(sorted({phase for bus in config.buses for phase in config.of(bus).wired}))
    if config.phases == "positive" and len(phases) < 3:
        yield (
            "unreliable",
            f"no bus has any phase but {phases}, so the positive sequence has {len(phases)}/3 of the current: map one"
            ' phase as `v` and `i` if it stands for all three, or else set phases = "abc"',
        )


def _of_the_angles(view: View, lines: Lines | None) -> Iterator[Finding]:
    """Degrees are as narrow if the phasors do not turn and all currents are in phase. The lines then have reactance."""
    if view.narrow_angles < _NARROW or (view.setup.mapping.sources.angle_unit != 1).all():
        return
    if lines:
        network = lines.fit.model.network
        total = np.sum(network.z[network.closed] @ network.layout.trace)
        is_wrong = not (lines.fit.is_sound and _RESISTIVE < np.angle(total) < np.pi / 2)
    else:
        is_wrong = view.windows >= thresholds.first_fit(view.setup.layout.nodes)
    if is_wrong:
        yield "unreliable", 'every angle is between -3.15 and 6.29, so they seem to be radians: set angle_unit = "rad"'


def _of_the_voltages(view: View, lines: Lines | None) -> Iterator[Finding]:
    if not len(live := (volts := _volts(view, lines))[volts > 0]):
        return
    level, otherwise = float(np.median(live)), ". If that is the true voltage, give the buses their nominal_kv"
    seen = f"the voltages are about {significant(level)} V to neutral"
    if _PER_UNIT[0] < level < _PER_UNIT[1]:
        advice = "give each channel its base, in volts to neutral or in amperes, as its `ratio`"
        yield "unreliable", f"{seen}, so they seem to be per unit: {advice}{otherwise}"
    elif level < _SECONDARY[0]:
        yield "unreliable", f'{seen}, so they seem to be kilovolts: give their channels unit = "kV"{otherwise}'
    elif level < _SECONDARY[1]:
        advice = 'give their channels the transformers\' `ratio`, or unit = "kV"'
        yield "unreliable", f"{seen}, so they seem to be secondary volts, or else kilovolts: {advice}{otherwise}"
    elif level < _SECONDARY_OR_MAINS[1]:
        advice = "if they are secondary volts, the impedances are too small, and their channels need a `ratio`"
        yield "ok", f"{seen}: {advice}{otherwise}"


def _against_the_nominal(view: View, lines: Lines | None) -> Iterator[Finding]:
    config, layout, volts = view.setup.config, view.setup.layout, _volts(view, lines)
    groups = defaultdict[str, list[tuple[str, float]]](list)
    for k, bus in enumerate(config.buses):
        share = volts[layout.bus_of == k].max() * np.sqrt(3) / (1e3 * (config.of(bus).nominal_kv or 1))
        if share and abs(share - 1) > _NOMINAL:
            groups[_advice(share)].append((bus, share))
    for advice, found in groups.items():
        buses, shares = zip(*found, strict=True)
        seen = f"the voltage at {listed(buses)} is {significant(float(np.median(shares)))} times what nominal_kv says"
        yield "unreliable", f"{seen}: {advice}"


def _advice(share: float) -> str:
    causes = {
        np.sqrt(3): "if its channels are between phases, give them line_to_line = true. nominal_kv is line to line",
        1 / np.sqrt(3): "if its channels are to neutral, they must not have line_to_line",
        1e-3: 'if its channels are in kilovolts, give them unit = "kV"',
        np.sqrt(3)
        * 1e-3: 'if its channels are in kilovolts between phases, give them unit = "kV" and line_to_line = true',
    }
    usual = "correct nominal_kv, or give its channels a `ratio` if they are secondary volts or per unit"
    return next((text for factor, text in causes.items() if abs(share / factor - 1) < _NOMINAL / 2), usual)


def _of_the_currents(view: View, lines: Lines) -> Iterator[Finding]:
    """Small currents alone could be a light load. They are wrong if they drop the voltage as large ones do."""
    setup, fit, layout = view.setup, lines.fit, view.setup.layout
    names = {name for each in setup.mapping.choices[: layout.nodes] for formula in each for name in formula}
    if any(own.unit == "A" for name, own in setup.config.channels.items() if name in names):
        return
    amperes = np.max(view.problem.scale[: layout.nodes] / np.abs(layout.base[layout.bus_of]))
    network, volts = fit.model.network, view.problem.scale[layout.nodes :].max()
    certain = network.closed & ~network.transformers & ~fit.uncertainty.doubtful & ~fit.uncertainty.ideal
    ohms = np.abs(network.z @ layout.trace) / network.conductors.sum(axis=1)  # referred, like the volts
    if (
        amperes < _SECONDARY_CURRENT
        and (certain & (_LEAST_SHORT_CIRCUIT * ohms * np.abs(network.base[network.pairs[:, 1]]) > volts)).any()
    ):
        yield (
            "unreliable",
            f"the currents are at most {significant(amperes)} A, too little for the drops of voltage, so they seem"
            ' to be kiloamperes, secondary amperes or per unit: give their channels unit = "kA", or a `ratio`. If they'
            ' are true amperes, give them unit = "A"',
        )


def _volts(view: View, lines: Lines | None) -> Real:
    """Each node's rms voltage at its own level, or 0 where it is dead or nothing but noise."""
    layout, moments = view.setup.layout, view.problem.moments
    rms, mean = moments.rms[layout.nodes :], np.abs(moments.mean[layout.nodes :])
    is_live = (mean > 0.98 * rms) & ~(lines.fit.model.dead[layout.bus_of] if lines else np.False_)
    return np.asarray(rms * np.abs(layout.base[layout.bus_of]) * is_live)
