"""A part of the feeder has lost its voltage, or has it back."""

from collections.abc import Iterator

import numpy as np

from streamid.tracking.evidence import Evidence
from streamid.tracking.hypotheses.fitting import shortlist
from streamid.tracking.hypotheses.switching import Switching


def propose(evidence: Evidence) -> Iterator[Switching]:
    """The voltages say which buses are concerned, so these are tried before all else."""
    model, network, layout = evidence.model, evidence.model.network, evidence.model.layout
    dark = evidence.baseline.without_voltage(evidence.z)[:, -1]
    dark[layout.bus_of_channel[list(evidence.excluded)]] = model.dead[layout.bus_of_channel[list(evidence.excluded)]]
    if (dark == model.dead).all():
        return
    for section in range(len(network.pairs)):
        island = network.switched([section]).islands()
        if ((island[: layout.buses] != island[model.ports.source]) == dark).all():
            yield Switching(np.inf, (section,))
    lit = np.append(~dark, np.zeros(network.vertices - layout.buses, bool))
    border = lit[network.pairs].sum(axis=1) == 1
    if (dark & ~model.dead).any() and len(
        cut := np.flatnonzero(border & network.closed & (network.pairs < layout.buses).all(axis=1))
    ) > 1:
        yield Switching(np.inf, tuple(cut.tolist()))
    # A part that is fed again may be so through a tie, whose ends have nearly one voltage.
    voltage = np.zeros(layout.phases.shape, complex)
    voltage[layout.phases] = (evidence.z[:, -1] * np.exp(-model.gain))[layout.nodes :]
    nearness = np.outer(~dark & ~model.dead, ~dark & model.dead) / (
        np.abs(voltage[:, None] - voltage).max(axis=2) + 1e-9
    )
    known = {frozenset(pair) for pair in network.pairs.tolist()}
    for pair in (divmod(k, layout.buses) for k in shortlist(nearness.ravel(), 6)):
        if frozenset(pair) not in known:
            yield Switching(np.inf, (), pair)
