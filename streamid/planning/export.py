"""An estimate in the formats of other tools."""

import csv
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy.sparse import coo_array

from streamid.errors import needs_extra
from streamid.formats.result import Result
from streamid.formats.tables import as_text
from streamid.planning.circuit import Circuit, circuit_of
from streamid.planning.dss_export import write_dss
from streamid.planning.table import COLUMNS, rows_of


def to_pandapower(result: Result) -> Any:
    """The sections as a pandapower network, with a bus for each hidden junction and the mean loads."""
    return _network(circuit_of(result, with_junctions=True), result.feeder)


def _network(circuit: Circuit, feeder: str) -> Any:
    with needs_extra("sim"):
        import pandapower
    net = pandapower.create_empty_network(name=feeder)
    buses = pandapower.create_buses(net, len(circuit.kv), circuit.kv, name=circuit.names)
    pandapower.create_ext_grid(net, circuit.source, circuit.source_pu)
    pandapower.create_loads(net, buses, circuit.load.real, circuit.load.imag, name=circuit.names)
    for bus, shunt in zip(buses, circuit.shunt, strict=True):
        pandapower.create_shunt(net, bus, shunt.imag, shunt.real)
    for a, b, z, ratio in circuit.series:
        name, low = f"{circuit.names[a]}–{circuit.names[b]}", circuit.kv[b]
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
    net = _network(circuit_of(result), result.feeder)
    import pandapower

    path.write_text(pandapower.to_json(net), "utf-8")


def _write_matpower(result: Result, path: Path) -> None:
    c = circuit_of(result)
    buses = zip(c.load, c.shunt, c.shift_deg, c.kv, strict=True)
    tables: dict[str, list[list[Any]]] = {
        "bus": [
            [k + 1, 3 if k == c.source else 1, s.real, s.imag, shunt.real, -shunt.imag, 1, 1, -shift, kv, 1, 1.1, 0.9]
            for k, (s, shunt, shift, kv) in enumerate(buses)
        ],
        "gen": [[c.source + 1, 0, 0, 1e4, -1e4, c.source_pu, 1, 1, 1e4, -1e4, *[0] * 11]],
        "branch": [],
    }
    for a, b, z, ratio in c.series:
        per_unit, tap = z / c.kv[b] ** 2, (ratio != 1) * abs(ratio) * c.kv[b] / c.kv[a]
        shift = np.angle(ratio, deg=True)
        tables["branch"].append([a + 1, b + 1, per_unit.real, per_unit.imag, 0, 0, 0, 0, tap, shift, 1, -360, 360])
    function = path.stem if path.stem.isascii() and path.stem.isidentifier() else "estimate"
    lines = [f"function mpc = {function}", "mpc.version = '2';", "mpc.baseMVA = 1;"]
    for name, rows in tables.items():
        lines += [f"mpc.{name} = [", *("\t" + "\t".join(f"{value:.12g}" for value in row) + ";" for row in rows), "];"]
    names = ("".join(filter(str.isprintable, node)).replace("'", "''") for node in c.names)
    path.write_text("\n".join([*lines, "mpc.bus_name = {", *(f"\t'{name}';" for name in names), "};", ""]), "utf-8")


def _write_csv(result: Result, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        out = csv.DictWriter(stream, COLUMNS, lineterminator="\n")
        out.writeheader()
        for row in rows_of(result.sections if result.has_unmetered_load else result.branches):
            out.writerow(row | {end: as_text(row[end]) for end in ("from", "to")})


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
    ".dss": write_dss,
    ".m": _write_matpower,
    ".csv": _write_csv,
    ".mtx": _write_matrix_market,
    ".npz": _write_numpy,
}
