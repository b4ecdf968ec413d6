"""pandapower networks as grids."""

import copy
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandapower.networks

from streamid.errors import StreamidError, quoted
from streamid.estimation.structure import kron_reduce
from streamid.planning.model_file import bus_names
from streamid.planning.pandapower_branches import branches_of
from streamid.planning.pandapower_file import read_network
from streamid_sim.grid import Grid, Line
from streamid_sim.random_feeders import KINDS, random_feeder


def behind_transformer(net: Any, trafo: int = 0) -> Any:
    """The part of a network that one transformer feeds, with its low-voltage busbar as the slack."""
    net = copy.deepcopy(net)
    net.ext_grid = net.ext_grid.iloc[:1].assign(bus=net.trafo.lv_bus[trafo], va_degree=0.0)
    net.trafo["in_service"] = False
    return net


def _cigre_mv(meshed: bool) -> Any:
    """Feeder 1 of the CIGRE medium-voltage benchmark, with its solar plants."""
    net = behind_transformer(pandapower.networks.create_cigre_network_mv(with_der="pv_wind"))
    net.sgen = net.sgen[net.sgen.type == "PV"]
    net.switch.loc[net.switch.name.isin(["S2", "S3"]), "closed"] = meshed
    net.bus["name"] = None
    return net


BUILT_IN: dict[str, Callable[[], Any]] = {
    "ieee33": pandapower.networks.case33bw,
    "cigre_mv": lambda: _cigre_mv(meshed=False),
    "cigre_mv_meshed": lambda: _cigre_mv(meshed=True),
}


def load_network(name: str) -> Any:
    """A built-in network, a random one such as "cable-40", or a pandapower JSON file."""
    if name in BUILT_IN:
        return BUILT_IN[name]()
    if drawn := re.fullmatch(rf"({'|'.join(KINDS)})-([2-9]|[1-9]\d{{1,3}})", name):
        return random_feeder(int(drawn[2]), kind=drawn[1])
    if not Path(name).is_file():
        known = ", ".join([*BUILT_IN, *(f"{kind}-N" for kind in KINDS)])
        raise StreamidError(f"{name}: expected a pandapower JSON file, or one of {known}")
    return read_network(Path(name))


def to_grid(net: Any) -> Grid:
    """The supplied part of a network. Buses joined by closed switches are one, under the first one's name."""
    net = copy.deepcopy(net)
    try:
        with warnings.catch_warnings(action="ignore"):
            pandapower.runpp(net, numba=False, voltage_depend_loads=False, tolerance_mva=1e-9, max_iteration=30)
    except Exception as error:
        raise StreamidError(f"pandapower cannot solve the network: {quoted(str(error), 200)}") from None

    # pandapower's matrix is per unit and in an order of its own, with extra buses at open switches.
    case, lookup = net._ppc["internal"], net._pd2ppc_lookups["bus"]
    if "Ybus" not in case or len(case["bus"]) < 2:
        raise StreamidError("the network has fewer than two supplied buses")
    kv = case["bus"][:, 9]
    y = case["Ybus"].toarray() * case["baseMVA"] / np.outer(kv, kv)
    v = case["V"] * kv * 1e3 / np.sqrt(3)
    names: dict[int, str] = {}
    for index, name in bus_names(net).items():
        if 0 <= lookup[index] < len(y) and net.bus.in_service[index]:
            names.setdefault(int(lookup[index]), name)
    keep = np.array(list(names))

    def per_bus(table: str) -> Any:
        total, solved = np.zeros(len(y), complex), net[f"res_{table}"].loc[net[table].index].fillna(0)
        place = lookup[net[table].bus.to_numpy(int)]
        supplied = (place >= 0) & (place < len(y))
        np.add.at(total, place[supplied], (solved.p_mw + 1j * solved.q_mvar).to_numpy(complex)[supplied] * 1e6 / 3)
        return total[keep]

    load, solar = per_bus("load"), per_bus("sgen").real
    steady = (v * np.conj(y @ v))[keep] + load - solar
    slack = np.flatnonzero(np.isin(keep, case["ref"]))
    steady[np.abs(steady) < 0.01] = steady[slack] = load[slack] = solar[slack] = 0
    bus_of = {index: list(names).index(lookup[index]) for index in net.bus.index if lookup[index] in names}
    return Grid(
        list(names.values()), kron_reduce(y, keep), slack, v[keep][slack], load, solar, steady, _lines(net, bus_of)
    )


def _lines(net: Any, bus_of: dict[int, int]) -> dict[tuple[int, int], Line]:
    """The lines that a scenario can switch, with a double circuit as one.

    A line that is open at one end only keeps its charging where it is.
    """
    branches, lines = branches_of(net), dict[tuple[int, int], Line]()
    cut = set(net.switch.element[(net.switch.et == "l") & ~net.switch.closed.astype(bool)])
    for row, k in zip(net.line.itertuples(), branches.rows.get("line", ()), strict=True):
        if row.from_bus in bus_of and row.to_bus in bus_of:
            a, b = sorted((bus_of[row.from_bus], bus_of[row.to_bus]))
            charging = 0 if row.Index in cut else complex(branches.charging[k, 0])
            line = Line(1 / complex(branches.z[k]), charging, bool(row.in_service) and row.Index not in cut)
            if (twin := lines.get((a, b))) and twin.closed == line.closed:
                line = Line(twin.series + line.series, twin.charging + line.charging, line.closed)
            lines[a, b] = twin if twin and twin.closed > line.closed else line
    return lines
