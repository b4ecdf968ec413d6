"""Switching and sensor faults: how soon they are seen, named and recovered from, and how often falsely."""

import numpy as np

from benchmarks import networks, scenarios
from benchmarks.common import DAY, feeder_for, in_parallel, percent, push, table, write_section
from benchmarks.trials import RECOVERED_ERROR, conditions, error_of, trials
from streamid.reporting.report import report
from streamid_sim.feed import Feed
from streamid_sim.scenario import Impedance

NETWORKS = ("IEEE 33", "CIGRE MV", "random meshed cable, 45", "random LV, 40")
REDUCED = ("CIGRE LV residential", "Kerber rural cable", "random meshed cable, 45", "random cable, Kron-reduced")
WANDER = 2e-5


def spread(values):
    known = [value for value in values if value is not None]
    missed = f"{len(values) - len(known)} never" if len(known) < len(values) else ""
    return ", ".join(filter(None, (known and f"{np.median(known):g} / {max(known):g}", missed))) or "-"


def honesty(ratios, unnoticed):
    text = f"Of {len(ratios):,} results that were `ok`, {np.sum(np.array(ratios) > 3)} were more than three times their"
    text += f" stated error off.\n{len(unnoticed)} of those came after a new impedance and before its event"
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
    text += f"\nSensor faults reported as a change of the grid: {sum(o.confused for o in outcomes)}.\n"
    return text + honesty([x for o in outcomes for x in o.ratios], [x for o in outcomes for x in o.unnoticed])


def slight(name, seed, days):
    """A lasting change of 1 to 10 % in a random line, half-way through."""
    grid, rng = networks.grid(name), np.random.default_rng([seed, 2])
    (line,) = scenarios.draw("impedance", grid, 0, 1, rng).changed
    at = 1440 * days // 2 + int(rng.integers(1440))
    step = Impedance(line=line, factor=1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-2, -1), at=60 * at)
    feed = Feed(grid, conditions(seed, scenario=(step,)))
    feeder, record, ratios, unnoticed = feeder_for(feed), feed.record(days * DAY), [], []
    events = push(feeder, record, 0, at)
    for row in range(at, len(record.t), 120):
        events += push(feeder, record, row, row + 120)
        if (result := report(feeder.view())).status == "ok":
            ratios.append((off := error_of(result, feed)) / result.estimates[result.best].rel_error)
            unnoticed += [off] if ratios[-1] > 3 and not events else []
    right = [(getattr(e, "changed", None), e.t_detected > record.t[at]) for e in events] == [([line], True)]
    delay = round((events[0].t_detected - record.t[at]) / 60) if right else None
    return delay, bool(events) and not right, ratios, unnoticed


def false_alarms(name, days, junctions, wander):
    grid = networks.grid(name)
    steps = scenarios.disturbances(grid, days, np.random.default_rng(99))
    feed = Feed(grid, conditions(99, junctions, wander=wander, scenario=steps))
    feeder, record = feeder_for(feed), feed.record(days * DAY)
    events, doubts = [], 0
    for row in range(0, len(record.t), 15):
        events += push(feeder, record, row, row + 15)
        doubts += feeder.tracker.doubt_since is not None
    result = report(feeder.view())
    label = name + "; junctions unmetered" * (not junctions) + "; errors wander" * bool(wander)
    spikes = f"{result.dropped.get('spike', 0)} of {3 * days}"
    return label, len(events), doubts, spikes, result.status, percent(error_of(result, feed))


def run(quick=False):
    seeds, rounds = (range(1), 1) if quick else (range(40, 43), 2)
    outcomes = [o for each in in_parallel(trials, [(n, s, rounds) for n in NETWORKS for s in seeds]) for o in each]
    slow = [o for o in outcomes if o.kind in scenarios.CHANGES and o.recovered[0] is None]
    text = f"Of the {len(slow)} changes that were not recovered from, {sum(o.bound > RECOVERED_ERROR for o in slow)}"
    write_section("events", summary(outcomes) + text + " have a bound above 1 %.\n")

    jobs = [(name, seed, 1, False) for name in REDUCED for seed in seeds]
    write_section("events-reduced", summary([o for each in in_parallel(trials, jobs) for o in each]))

    jobs = [(name, 10 * seed + k, 2 if quick else 8) for name in NETWORKS for seed in seeds for k in range(rounds)]
    delays, wrong, *lists = zip(*in_parallel(slight, jobs), strict=True)
    text = table(("runs", "named", "named wrongly"), [(len(jobs), spread(delays), sum(wrong))])
    write_section("slight", text + "\n" + honesty(*([x for run in each for x in run] for each in lists)))

    days = 2 if quick else 30
    jobs = [(name, days, True, wander) for wander in (0, WANDER) for name in NETWORKS]
    jobs += [(name, days, False, 0) for name in REDUCED]
    header = ("network", "events", "quarter hours in doubt", "spikes left out", "status at the end", "error")
    write_section("false-alarms", table(header, in_parallel(false_alarms, jobs)))
