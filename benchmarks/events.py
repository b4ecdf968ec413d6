"""Switching and sensor faults: how soon they are seen, named and recovered from, and how often falsely."""

import numpy as np

from benchmarks import scenarios
from benchmarks.common import in_parallel, percent, table, write_section
from benchmarks.trials import trials

NETWORKS = ("IEEE 33", "CIGRE MV", "random meshed cable, 45", "random LV, 40")
REDUCED = ("CIGRE LV residential", "Kerber rural cable", "random meshed cable, 45", "random cable, Kron-reduced")


def spread(values):
    known = [value for value in values if value is not None]
    missed = f"{len(values) - len(known)} never" if len(known) < len(values) else ""
    return ", ".join(filter(None, (known and f"{np.median(known):g} / {max(known):g}", missed))) or "-"


def honesty(ratios, unnoticed):
    text = f"Of {len(ratios):,} results that were `ok`, {np.sum(np.array(ratios) > 3)} were more than three times their"
    text += f" stated error off.\n{len(unnoticed)} of those came between a step and its event"
    return text + (f", and were up to {percent(max(unnoticed))} off.\n" if unnoticed else ".\n")


def summary(outcomes):
    rows = []
    for kind in (*scenarios.CHANGES, scenarios.HIDDEN_TIE, *scenarios.FAULTS, "all"):
        if these := [o for o in outcomes if kind in (o.kind, "all")]:
            changes = [o for o in these if o.kind not in scenarios.FAULTS]
            delays = spread([o.seen for o in these]), spread([o.named for o in these])
            recovery = (spread([o.recovered[back] for o in changes]) for back in (0, 1))
            rows.append((kind, len(these), *delays, f"{100 * np.mean([o.right for o in these]):.0f} %", *recovery))
    text = table(("scenario", "runs", "seen", "named", "named correctly", "recovered", "back"), rows)
    counted = [o.right for o in outcomes if o.kind != "impedance"]
    text += f"\nSwitchings and sensor faults named correctly: {sum(counted)} of {len(counted)}, {np.mean(counted):.1%}."
    text += f"\nSensor faults reported as a change of the grid: {sum(o.confused for o in outcomes)}.\n"
    return text + honesty([x for o in outcomes for x in o.ratios], [x for o in outcomes for x in o.unnoticed])


def run(quick=False):
    seeds = range(1) if quick else range(40, 43)
    outcomes = [
        o for each in in_parallel(trials, [(n, s, 1 if quick else 2) for n in NETWORKS for s in seeds]) for o in each
    ]
    write_section("events", summary(outcomes))
    reduced = [o for each in in_parallel(trials, [(n, s, 1, False) for n in REDUCED for s in seeds[:1]]) for o in each]
    write_section("events-reduced", summary(reduced))
    return outcomes + reduced
