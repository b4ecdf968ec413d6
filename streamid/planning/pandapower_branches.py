"""A pandapower network's admittances, as pandapower itself builds them for a load flow."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamid.arrays import Complex, Index, Real

_SHUNTS = "shunt", "ward", "xward"
_BUS_COLUMNS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "switch": ("bus", "element"),
    **dict.fromkeys(_SHUNTS, ("bus",)),
}
_OWN_OPTIONS = "trafo_model", "switch_rx_ratio", "trafo3w_losses"  # which change a branch, and which a file may set
_OPTIONS = {
    "trafo_model": "t",
    "calculate_voltage_angles": True,
    # The rest must be given, and change no branch.
    "algorithm": "nr",
    "init": "flat",
    "max_iteration": 1,
    "tolerance_mva": 1,
    "trafo_loading": "current",
    "check_connectivity": True,
    **dict.fromkeys(("enforce_p_lims", "enforce_q_lims", "voltage_depend_loads", "numba", "lightsim2grid"), False),
}


@dataclass(frozen=True)
class Branches:
    """Each is a π circuit behind an ideal transformer at its first end, as if it were closed.

    The buses are numbered in the order of `net.bus`. The inner ones of other elements, such as star points, follow.
    """

    rows: dict[str, range]  # of each table. Three windings give all hv branches first, then all mv and all lv ones.
    ends: Index  # (branch, 2)
    z: Complex  # ohms, at the second end's voltage
    ratio: Complex
    charging: Complex  # (branch, 2): siemens at each end, at the second end's voltage
    shunts: Complex  # siemens at each bus


def switches_with_impedance(net: Any) -> Any:
    return net.switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)]


def branches_of(net: Any, tap_positions: dict[str, Real] | None = None) -> Branches:
    """`tap_positions` replace those on file, for the first tap changers of these tables."""
    from pandapower.auxiliary import _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower import idx_brch as of_branch
    from pandapower.pypower import idx_bus as of_bus

    with warnings.catch_warnings(action="ignore"):
        closed = _all_closed(net)
        for table, positions in (tap_positions or {}).items():
            closed[table]["tap_pos"] = positions
        options = {key: value for key, value in net.user_pf_options.items() if key in _OWN_OPTIONS}
        _init_runpp_options(closed, **_OPTIONS | options)
        case = _pd2ppc(closed)[0]
    bus, branch, mva = case["bus"], case["branch"].real, case["baseMVA"]

    def values(real: int, imaginary: int) -> Complex:
        return branch[:, real] + 1j * branch[:, imaginary]

    ends = branch[:, [of_branch.F_BUS, of_branch.T_BUS]].astype(int)
    first_kv, second_kv = bus[ends, of_bus.BASE_KV].T
    ohms = second_kv**2 / mva
    # An impedance element may differ by direction, which no estimate does. It is taken at its mean.
    z = values(of_branch.BR_R, of_branch.BR_X) + values(of_branch.BR_R_ASYM, of_branch.BR_X_ASYM) / 2
    both, more = values(of_branch.BR_G, of_branch.BR_B), values(of_branch.BR_G_ASYM, of_branch.BR_B_ASYM)
    return Branches(
        {table: range(*span) for table, span in closed._pd2ppc_lookups["branch"].items()},
        ends,
        z * ohms,
        branch[:, of_branch.TAP] * first_kv / second_kv * np.exp(1j * np.radians(branch[:, of_branch.SHIFT])),
        np.column_stack([both, both + more]) / 2 / ohms[:, None],
        (bus[:, of_bus.GS] + 1j * bus[:, of_bus.BS]) / bus[:, of_bus.BASE_KV] ** 2,
    )


def _all_closed(net: Any) -> Any:
    """The passive network with all in service and a source at every bus, so that nothing is merged or dropped."""
    import pandas as pd

    closed = copy.copy(net)  # which takes far less time than a new network
    closed._pd2ppc_lookups = dict(net._pd2ppc_lookups)
    for key, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table) and "characteristic" not in key:
            closed[key] = table.iloc[:0].copy()
    closed.bus = net.bus.reset_index(drop=True).assign(in_service=True)
    for name, columns in _BUS_COLUMNS.items():
        table = switches_with_impedance(net).assign(closed=True) if name == "switch" else net[name]
        table = table[table.in_service.astype(bool)] if name in _SHUNTS else table
        places = {column: net.bus.index.get_indexer(table[column]) for column in columns}
        for column, place in places.items():
            if len(lacking := table.index[place < 0]):
                raise ValueError(f"the `{column}` of {name} {lacking[0]} is not among the buses")
        closed[name] = table.assign(**places, in_service=True).reset_index(drop=True)
    source = {"vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "in_service": True}
    closed.ext_grid = pd.DataFrame({"bus": closed.bus.index, **source})
    return closed
