"""A network seen through its instrument transformers: what it predicts, and the derivatives of that."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.circuit import Circuit
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.least_squares import Derivatives, differences
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.ports import Ports


class Spans(NamedTuple):
    """Where each kind of parameter stands among a model's."""

    gains: slice
    couplings: slice
    shunts: slice
    impedances: slice
    ratios: slice


@dataclass(frozen=True)
class Model:
    """outputs = G_out H G_in⁻¹ inputs, with the network's hybrid matrix H and the channels' gains G = diag(exp(gain)).

    The parameters are the gains, the couplings of unmetered load, the shunts' terms, the sections' terms and the
    transformers' ratios, in that order.
    """

    ports: Ports
    network: Network
    gain: Complex  # the logarithm of each channel's reading over its true value
    coupling: Complex

    @classmethod
    def of(cls, ports: Ports, network: Network, gain: Complex) -> Self:
        """With the couplings at zero."""
        return cls(ports, network, gain, np.zeros(len(ports.couplings[0]), complex))

    @property
    def layout(self) -> Layout:
        return self.ports.layout

    @cached_property
    def circuit(self) -> Circuit:
        return Circuit(self.network, self.ports)

    @cached_property
    def couplings(self) -> tuple[Complex, Complex]:
        """The ports', as the regulators change them.

        What one does to a regulated voltage is in the inputs. What a regulator adds to a current is no load of a zone.
        """
        (left, right), layout, network = self.ports.couplings, self.layout, self.network
        for section, meter in self.circuit.metered_at.items():
            if network.regulators[section]:
                added = (network.ratio[section, 1] - np.eye(layout.phases.shape[1])).T @ self.circuit.state[
                    network.vertices + section
                ]
                right = right + right[:, np.flatnonzero(layout.bus_of == meter)] @ added[layout.phases[meter]]
        return left - left[:, layout.regulated] @ self.circuit.hybrid[:, layout.nodes :].T, right

    @cached_property
    def constraint(self) -> Complex:
        """A, of shape (row, channel): the residual of a tuple Z is A Z, in volts and amperes."""
        ports, gain = self.ports, np.exp(self.gain)
        matrix = np.zeros((len(ports.rows), len(gain)), complex)
        hybrid = self.circuit.hybrid + (self.couplings[0].T * self.coupling) @ self.couplings[1]
        matrix[:, ports.inputs] = -gain[ports.outputs, None] * hybrid[ports.rows] / gain[ports.inputs]
        matrix[np.arange(len(matrix)), ports.outputs] = 1
        return matrix

    @property
    def dead(self) -> Mask:
        """The buses that no closed section joins to the source."""
        return ~self.circuit.live[: self.layout.buses]

    @cached_property
    def spans(self) -> Spans:
        a, b, c, d = accumulate(map(np.size, (self.gain, self.coupling, self.network.shunt, self.network.z)))
        return Spans(slice(0, a), slice(a, b), slice(b, c), slice(c, d), slice(d, None))

    @cached_property
    def parameters(self) -> Complex:
        network = self.network
        parts = self.gain, self.coupling, network.shunt, network.z, network.ratio[network.transformers]
        return np.concatenate([part.ravel() for part in parts])

    @cached_property
    def exists(self) -> Mask:
        """Which of the parameters do: not the terms of a phase that a bus or a section lacks."""
        exists, layout = np.ones(len(self.parameters), bool), self.layout
        exists[self.spans.shunts] = layout.terms_of(layout.phases).ravel()
        exists[self.spans.impedances] = layout.terms_of(self.network.conductors).ravel()
        return exists

    def positions_of(self, earlier: "Model") -> Index:
        """Where the parameters of a model stand in this one, which has the same sections and perhaps more."""
        first, count = earlier.spans.ratios.start, len(earlier.parameters)
        return np.append(np.arange(first), self.spans.ratios.start + np.arange(count - first))

    def moved(self, step: Complex) -> Self:
        network = self.network
        gain, coupling, shunt, z, ratios = ((self.parameters + step)[span] for span in self.spans)
        ratio = network.ratio.copy()
        ratio[network.transformers] = ratios.reshape(-1, *ratio.shape[1:])
        network = replace(network, shunt=shunt.reshape(network.shunt.shape), z=z.reshape(network.z.shape), ratio=ratio)
        return replace(self, network=network, gain=gain, coupling=coupling)


class Sensitivity:
    """The derivatives of a model's whitened prediction, on tuples (channel, column) or a factor of their moments.

    `left` and `right` are the circuit's response (element, phase, row) and state (element, phase, column).
    """

    def __init__(self, model: Model, whitener: Complex, data: Complex) -> None:
        self.model, self.whitener, self._data = model, whitener, data
        ports, circuit, gain = model.ports, model.circuit, np.exp(model.gain)
        shape = *circuit.state.shape[:2], -1
        response, state = (each.reshape(-1, each.shape[-1]) for each in (circuit.response, circuit.state))
        reader, inputs = (whitener * gain[ports.outputs]).T, data[ports.inputs] / gain[ports.inputs, None]
        self.left: Complex = (response[:, ports.rows] @ reader).reshape(shape)
        self.right: Complex = (state @ inputs).reshape(shape)
        self._couplings = Derivatives(model.couplings[0][:, ports.rows] @ reader, model.couplings[1] @ inputs)
        self._unwhitened = model.constraint @ data
        self.residual: Complex = whitener @ self._unwhitened

    def of_parameters(self) -> Derivatives:
        model, network = self.model, self.model.network
        predicted = self._data.copy()
        predicted[model.ports.outputs] -= self._unwhitened
        sections = network.vertices + np.arange(len(network.pairs))
        parts = [
            Derivatives((self.whitener @ model.constraint).T, predicted),
            self._couplings,
            self.of_elements(np.arange(model.layout.buses)[:, None], np.ones(1), model.layout.phases),
            self.of_elements(sections[:, None], np.ones(1), network.conductors),
        ]
        p, q = np.indices(network.ratio.shape[2:]).reshape(2, -1)
        for k in np.flatnonzero(network.transformers).tolist():
            near, meter = network.pairs[k, 0], model.circuit.metered_at.get(k)
            drawn = self.left[near] if meter is None else self.left[near] - self.left[meter]
            parts.append(Derivatives(-self.left[sections[k], p], self.right[near, q]))
            parts.append(Derivatives(drawn[q], self.right[sections[k], p]))
        return Derivatives(np.vstack([part.left for part in parts]), np.vstack([part.right for part in parts]))

    def of_elements(self, elements: Index, signs: Real, phases: Mask) -> Derivatives:
        """By the terms of a matrix that acts on a signed sum of elements, for each row of `elements` and `phases`.

        One vertex gives a shunt, and a difference of two an admittance between them. One section gives its impedance,
        and a sum of sections an impedance that carries all their currents.
        """
        layout = self.model.layout
        basis = layout.basis * layout.terms_of(phases)[:, :, None]
        # Equal sums then have equal derivatives to the last bit, which are worked out only once.
        order, signs = np.argsort(elements, axis=1), np.broadcast_to(signs, elements.shape)
        elements, signs = np.take_along_axis(elements, order, axis=1), np.take_along_axis(signs, order, axis=1)
        signs = signs * np.take_along_axis(signs, np.argmax(signs != 0, axis=1)[:, None], axis=1)
        summed = (np.sum(each[elements] * signs[..., None, None], axis=1) for each in (self.left, self.right))
        return Derivatives(*((basis @ each).reshape(-1, each.shape[-1]) for each in summed))

    def tie_scores(self, residual: Complex) -> Real:
        """(vertex, vertex): by how much a line between the two would lower the cost, with nothing else refitted."""
        network = self.model.network
        scores = np.zeros((network.vertices,) * 2)
        for phase, exists in enumerate((network.phases & self.model.circuit.live[:, None]).T):
            left, right = self.left[: network.vertices, phase], self.right[: network.vertices, phase]
            right = right - right[exists.argmax()]  # The voltages' common part would drown their differences.
            gradient = differences(left.conj() @ residual @ right.conj().T)
            information = np.abs(differences(left.conj() @ left.T) * differences(right.conj() @ right.T))
            scores += (
                np.outer(exists, exists) * np.abs(gradient) ** 2 / (information + 1e-12 * information.max() + 1e-200)
            )
        return scores
