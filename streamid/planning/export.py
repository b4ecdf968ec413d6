"""An estimate in the formats of other tools."""

import csv
import json
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy.sparse import coo_array

from streamid.arrays import Complex, Real
from streamid.errors import StreamidError, needs_extra
from streamid.formats.result import Result
from streamid.formats.tables import as_text


@dataclass(frozen=True)
class _Circuit:
    """Y taken apart, exactly, into series elements and shunts, with the mean operating point."""

    kv: Real
    series: list[tuple[int, int, complex, complex]]  # from (the higher voltage), to, ohms at `to`, and ratio
    shunt: Complex  # MVA taken at nominal voltage
    load: Complex  # MVA
    source: int
    source_pu: float


def _circuit(result: Result) -> _Circuit:
    if result.y is None or not result.branches or result.branches[0].phases:
        raise StreamidError("a network needs the lines of a positive-sequence result; a matrix or CSV does not")
    y, place = result.y, {node: k for k, node in enumerate(result.nodes)}
    points = [result.operating_point[node] for node in result.nodes]
    power = np.array([3e-6 * complex(each.p_w, each.q_var) for each in points])
    source = int(power.real.argmax())
    source_kv = np.sqrt(3) * points[source].v / 1000
    kv = np.array([each.nominal_kv or float(f"{source_kv:.4g}") for each in points])
    series, rest = [], y.diagonal().copy()
    for branch in result.branches:
        a, b = sorted((place[branch.from_bus], place[branch.to_bus]), key=lambda k: -kv[k])
        ratio = (branch.ratio or kv[a] / kv[b]) * np.exp(1j * np.radians(points[b].shift_deg - points[a].shift_deg))
        admittance = -y[b, a] * ratio
        rest[[a, b]] -= admittance / np.array([abs(ratio) ** 2, 1])
        series.append((a, b, complex(1 / admittance), complex(ratio)))
    power[source] = 0
    return _Circuit(kv, series, rest.conj() * kv**2, -power, source, source_kv / kv[source])


def to_pandapower(result: Result) -> Any:
    with needs_extra("sim"):
        import pandapower
    circuit, net = _circuit(result), pandapower.create_empty_network(name=result.feeder)
    buses = pandapower.create_buses(net, len(circuit.kv), circuit.kv, name=result.nodes)
    pandapower.create_ext_grid(net, circuit.source, circuit.source_pu)
    pandapower.create_loads(net, buses, circuit.load.real, circuit.load.imag, name=result.nodes)
    for bus, shunt in zip(buses, circuit.shunt, strict=True):
        pandapower.create_shunt(net, bus, shunt.imag, shunt.real)
    for a, b, z, ratio in circuit.series:
        name, low = f"{result.nodes[a]}–{result.nodes[b]}", circuit.kv[b]
        if ratio == 1:
            pandapower.create_line_from_parameters(net, a, b, 1, z.real, z.imag, 0, np.nan, name=name)
        else:  # The rating is not known. 1 MVA is only the base of the percentages.
            percent = 100 * z / low**2
            shift = np.angle(ratio, deg=True)
            pandapower.create_transformer_from_parameters(
                net, a, b, 1, low * abs(ratio), low, percent.real, abs(percent), 0, 0, shift, name=name
            )
    return net


def _write_pandapower(result: Result, path: Path) -> None:
    net = to_pandapower(result)
    import pandapower

    path.write_text(pandapower.to_json(net), "utf-8")


def _write_matpower(result: Result, path: Path) -> None:
    c = _circuit(result)
    tables: dict[str, list[list[Any]]] = {
        "bus": [
            [
                k + 1,
                3 if k == c.source else 1,
                load.real,
                load.imag,
                shunt.real,
                -shunt.imag,
                1,
                1,
                -point.shift_deg,
                kv,
                1,
                1.1,
                0.9,
            ]
            for k, (load, shunt, kv, point) in enumerate(
                zip(c.load, c.shunt, c.kv, map(result.operating_point.__getitem__, result.nodes), strict=True)
            )
        ],
        "gen": [[c.source + 1, 0, 0, 1e4, -1e4, c.source_pu, 1, 1, 1e4, -1e4, *[0] * 11]],
        "branch": [
            [
                a + 1,
                b + 1,
                z.real / c.kv[b] ** 2,
                z.imag / c.kv[b] ** 2,
                0,
                0,
                0,
                0,
                (ratio != 1) * abs(ratio) * c.kv[b] / c.kv[a],
                np.angle(ratio, deg=True),
                1,
                -360,
                360,
            ]
            for a, b, z, ratio in c.series
        ],
    }
    function = path.stem if path.stem.isascii() and path.stem.isidentifier() else "estimate"
    lines = [f"function mpc = {function}", "mpc.version = '2';", "mpc.baseMVA = 1;"]
    for name, rows in tables.items():
        lines += [f"mpc.{name} = [", *("\t" + "\t".join(f"{value:.12g}" for value in row) + ";" for row in rows), "];"]
    names = ("".join(filter(str.isprintable, node)).replace("'", "''") for node in result.nodes)
    path.write_text("\n".join([*lines, "mpc.bus_name = {", *(f"\t'{name}';" for name in names), "};", ""]), "utf-8")


def _write_csv(result: Result, path: Path) -> None:
    """One row for each line, or in three phases for each entry of its matrix."""
    with path.open("w", encoding="utf-8", newline="") as stream:
        out = csv.writer(stream, lineterminator="\n")
        out.writerow(
            ["from", "to", "phases", "r_ohm", "x_ohm", "r_sd", "x_sd", "ratio", "ratio_sd", "shift_deg", "doubtful"]
        )
        for each in result.branches:
            values = np.array([each.r_ohm, each.x_ohm, each.r_sd, each.x_sd]).reshape(4, -1).T.tolist()
            for phases, row in zip(product(each.phases or [""], repeat=2), values, strict=True):
                extra = each.ratio, each.ratio_sd, each.shift_deg, each.doubtful
                out.writerow([as_text(each.from_bus), as_text(each.to_bus), "".join(phases), *row, *extra])


def _write_matrix_market(result: Result, path: Path) -> None:
    with path.open("wb") as stream:
        scipy.io.mmwrite(
            stream, coo_array(result.y), f" Y in siemens. Nodes: {json.dumps(result.nodes)}", symmetry="general"
        )


def _write_numpy(result: Result, path: Path) -> None:
    with path.open("wb") as stream:
        np.savez(stream, y=np.asarray(result.y), nodes=np.array(result.nodes))


WRITERS: dict[str, Callable[[Result, Path], None]] = {
    ".json": _write_pandapower,
    ".m": _write_matpower,
    ".csv": _write_csv,
    ".mtx": _write_matrix_market,
    ".npz": _write_numpy,
}
