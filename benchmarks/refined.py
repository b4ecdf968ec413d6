"""The refined estimate against the Cramér-Rao bound, and whether its error bars and status can be believed."""

import numpy as np

from benchmarks import networks
from benchmarks.common import DAY, WEEK, error, in_parallel, percent, problem_of, table, true_model, write_section
from streamid.estimation.dense import estimate_dense, injecting_nodes
from streamid.estimation.refined.fit import refine
from streamid.estimation.refined.likelihood import Linearisation, Residual
from streamid.estimation.structure import kron_reduce
from streamid.tracking.branches import impedances
from streamid.tracking.verdict import LARGEST_OK_ERROR
from streamid_sim.feed import Conditions, Feed

SHORT = (2 * 3600, 6 * 3600, DAY)


def bound(problem, feed):
    """The relative error that the Fisher information allows at the true model, with the true lines given.

    With class 0.5 the transformers' errors and the shunts have their priors, which makes it the Bayesian bound.
    """
    layout, y, model = problem.layout, feed.y, true_model(feed, feed.y, problem.scale)
    point, u = (
        Linearisation(Residual(model, problem.factor), problem.priors(model), damping=0),
        layout.incidence(model.elements),
    )
    return np.sqrt(np.sum(point.covariance[: u.shape[1], : u.shape[1]].real * (u.T @ u) ** 2)) / np.linalg.norm(y)


def trial(name, seed, size, duration):
    conditions = Conditions(
        every=60,
        seed=seed,
        transformer_class=size,
        junctions=networks.NETWORKS[name][1],
        slack_sd=0.005 * (seed % 4 > 0),
    )
    feed = Feed(networks.grid(name), conditions)
    record = feed.record(duration)
    problem = problem_of(record.v, record.i, size)
    outcome = {"name": name, "size": size, "duration": duration, "nodes": len(feed.y), "ok": False}
    if problem.moments.count < len(feed.y) + 2 or not (fit := refine(problem)):
        return outcome
    known, keep = fit.uncertainty, injecting_nodes(problem.moments)
    truth, scores = kron_reduce(feed.y, known.nodes), []
    position = {node: k for k, node in enumerate(known.nodes)}
    for (a, b), (z, r_sd, x_sd) in zip(known.pairs, impedances(fit), strict=True):
        if y := -truth[position[a], position[b]]:
            scores += [((z - 1 / y).real / r_sd).item(), ((z - 1 / y).imag / x_sd).item()]
    outcome |= {"ok": fit.is_sound and known.rel_error <= LARGEST_OK_ERROR, "error": error(known.y, truth)}
    outcome |= {"stated": known.rel_error, "scores": scores}
    outcome["exact"] = np.array_equal(known.y != 0, np.abs(truth) > 1e-9 * np.abs(truth).max())
    if duration == WEEK:
        outcome["bound"] = bound(problem, feed)
        outcome["wcwf"] = error(estimate_dense(problem.moments.at(keep)).wcwf, kron_reduce(feed.y, keep))
    return outcome


def rms(outcomes, key):
    return np.sqrt(np.mean([each[key] ** 2 for each in outcomes if key in each]))


def covered(outcomes):
    return f"{100 * np.mean([abs(score) < 1.96 for each in outcomes for score in each['scores']]):.0f} %"


def run(quick=False):
    names, jobs = list(networks.NETWORKS)[: 3 if quick else None], []
    for name in reversed(names):
        nodes = len(networks.grid(name).injecting)
        seeds = 2 if quick else 12 if nodes < 100 else 6 if nodes < 200 else 3
        jobs += [(name, seed, size, WEEK) for seed in range(seeds) for size in (0, 0.5)]
        jobs += [(name, 100 + seed, 0.5, span) for seed in range(min(seeds, 4)) for span in SHORT if nodes < 80]
    outcomes = in_parallel(trial, jobs)
    rows = []
    for name in names:
        week = [each for each in outcomes if each["name"] == name and each["duration"] == WEEK]
        ideal, real = ([each for each in week if each["size"] == size] for size in (0, 0.5))
        cells = [
            f"{percent(rms(some, 'error'))} ({rms(some, 'error') / rms(some, 'bound'):.2f})" for some in (ideal, real)
        ]
        good = [each for each in week if each["ok"]]
        counts = f"{len(good)} / {sum(each['exact'] for each in good)} / {len(week)}"
        rows.append((name, week[0]["nodes"], *cells, percent(rms(real, "wcwf")), covered(good), counts))
    header = (
        "network",
        "nodes",
        "ideal (÷ bound)",
        "class 0.5 (÷ bound)",
        "WCWF, class 0.5",
        "95 % intervals cover",
        "ok / exact lines / runs",
    )
    write_section("refined", table(header, rows))
    rows = []
    for span, label in zip((*SHORT, WEEK), ("2 hours", "6 hours", "a day", "a week"), strict=True):
        these = [each for each in outcomes if each["duration"] == span]
        good = [each for each in these if each["ok"]]
        ratios = [each["error"] / each["stated"] for each in good]
        rows.append(
            (label, len(these), len(good), covered(good), f"{max(ratios):.1f}", sum(ratio > 3 for ratio in ratios))
        )
    write_section(
        "honesty",
        table(
            ("record", "runs", "ok", "95 % intervals cover", "largest error ÷ stated", "ok and over 3 times off"), rows
        ),
    )
