"""The experiments of Stanojev, Werner, Low and Hug, on the project's simulator."""

import numpy as np
from scipy.linalg import helmert

from benchmarks import baselines, networks
from benchmarks.common import DAY, WEEK, error, moments_of, percent, problem_of, save_plot, table, timed, write_section
from streamid.estimation.dense import estimate_dense
from streamid.estimation.refined.fit import refine
from streamid.estimation.wiener import wcwf
from streamid_sim.feed import Conditions, Feed
from streamid_sim.networks import load_network, to_grid

NETWORKS = {"CIGRE MV meshed": 1.9, "IEEE 33": 2.1, "random overhead, 56": 4.2}  # and the paper's WCWF error in %
STILL = {"every": 60, "frequency_offset": 0, "frequency_sd": 0}


def measured(name, duration, **conditions):
    feed = Feed(networks.grid(name), Conditions(**STILL, **conditions))
    return feed.y, feed.record(duration)


def compare(truth, record):
    """Each method's error and seconds. The Lasso gets the best of five penalties, chosen with the truth in hand."""
    v, i = record.v, record.i
    strength = min((1e-3, 1e-2, 1e-1, 1, 10), key=lambda s: error(baselines.lasso(v, i, s), truth))
    methods = {
        "OLS": lambda: baselines.ols(v, i),
        "Lasso": lambda: baselines.lasso(v, i, strength),
        "MAP_λ": lambda: estimate_dense(moments_of(v, i)).map_lambda,
        "WCWF": lambda: estimate_dense(moments_of(v, i)).wcwf,
        "refined": lambda: (fit := refine(problem_of(v, i))) and fit.reduction.y,
    }
    results = {name: timed(method) for name, method in methods.items()}
    return {name: (np.nan if y is None else error(y, truth), seconds) for name, (y, seconds) in results.items()}


def against_noise(duration):
    levels = (1e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3)
    results = [compare(*measured("IEEE 33", duration, noise=noise)) for noise in levels]
    rows = [
        (percent(noise), *(percent(e) for e, _ in each.values())) for noise, each in zip(levels, results, strict=True)
    ]
    write_section("noise", table(("noise of a frame", *results[0]), rows))
    lines = {name: (100 * np.array(levels), [100 * each[name][0] for each in results]) for name in results[0]}
    save_plot("noise", lines, "noise of a frame, %", "error of Y, %", "log")


def by_network(duration):
    rows, conditions = [], []
    for name, published in NETWORKS.items():
        truth, record = measured(name, duration)
        results = compare(truth, record)
        cells = (f"{percent(e)}, {1000 * seconds:.0f} ms" for e, seconds in results.values())
        rows.append((f"{name} ({len(truth)})", *cells, f"{published} %"))
        moments, n = moments_of(record.v, record.i), len(truth)
        kappas = np.linalg.cond(moments.cov[n:, n:]), np.linalg.cond(moments.cov[:n, :n]), wcwf(moments).condition
        raw = np.linalg.cond(record.v.T @ record.v.conj())
        conditions.append((name, *(f"{kappa:.0e}".replace("e+0", "e").replace("e+", "e") for kappa in (raw, *kappas))))
    write_section("networks", table(("network (nodes)", *results, "the paper's WCWF"), rows))
    write_section("conditions", table(("network", "κ of E[VVᴴ]", "κ(Σ_V)", "κ(Σ_I)", "κ(X_Vᴴ X_V)"), conditions))


def against_stationarity(count):
    """White currents, mixed more and more with a fixed random matrix, on IEEE 33 with x = r and as it is."""
    net = load_network("ieee33")
    grids = {"as it is": to_grid(net)}
    net.line.x_ohm_per_km = net.line.r_ohm_per_km
    grids = {"x = r on every line": to_grid(net)} | grids
    lines, rng, basis = {}, np.random.default_rng(0), helmert(33).T

    def gaussian(*shape):
        return rng.normal(size=(*shape, 2)).view(complex)[..., 0]

    white, mixing, shares = 5 * gaussian(count, 32), gaussian(32, 32) / 8, (0, 0.05, 0.1, 0.2, 0.4, 0.8)
    w = basis @ np.linalg.eigh(basis.T @ grids["x = r on every line"].y.real @ basis)[1]
    for name, grid in grids.items():
        distances, errors = [], []
        for share in shares:
            i = white @ (np.eye(32) + share * mixing) @ basis.T
            v = 7309 + i @ np.linalg.pinv(grid.y, 1e-10).T
            seen = w.T @ np.cov(i.T) @ w
            distances.append(np.linalg.norm(seen - np.diag(seen.diagonal())) / np.linalg.norm(seen))
            noisy = (z * (1 + 1.8e-6 * gaussian(*z.shape)) for z in (v, i))
            errors.append(error(estimate_dense(moments_of(*noisy)).map_lambda, grid.y))
        lines[name] = (distances, 100 * np.array(errors))
    rows = [
        (f"{distances[k]:.2f}", *(percent(line[1][k] / 100) for line in lines.values())) for k in range(len(shares))
    ]
    write_section("stationarity", table(("dist_W(Σ_I)", *lines), rows))
    save_plot("stationarity", lines, "distance from stationarity", "error of MAP_λ, %", "linear")


def run(quick=False):
    duration = DAY if quick else WEEK
    against_noise(duration)
    by_network(duration)
    against_stationarity(duration // 60)
