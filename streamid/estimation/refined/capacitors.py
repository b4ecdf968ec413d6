"""Where the shunts are. The fit's prior spreads a capacitor bank over its neighbours, and this undoes it."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from streamid.arrays import Complex
from streamid.estimation.refined.least_squares import mahalanobis
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.priors import largest_impedance, shunt_precision, shunt_shapes
from streamid.estimation.refined.regression import Regression

_BANK = 5  # cost that a bank must gain
_MOST_BANKS = 12


def gathered(point: Regression) -> tuple[Network, Complex]:
    """The network with line charging and a few banks for its shunts, and the covariance of their terms.

    The posterior less the prior is what the data say. Banks are added to the charging by forward selection. The
    ratios follow, since they had made up for the voltage that a misplaced shunt adds.

    A memory holds the prior of an earlier network, which cannot be taken out again. The shunts then stay as fitted.
    """
    (model, covariance), problem, layout = point.lasting, point.problem, point.model.layout
    span, (buses, terms) = model.spans.shunts, model.network.shunt.shape
    if problem.memory:
        return model.network, covariance[span, span]
    exists, most = model.exists[span], 1 / largest_impedance(problem)
    deviation = np.sqrt(covariance.diagonal()[span].real[exists])
    scale, inner = np.outer(deviation, deviation), np.ix_(exists, exists)
    posterior = np.linalg.inv(covariance[span, span][inner] / scale + 1e-12 * np.eye(len(scale)))
    power, directions = np.linalg.eigh(posterior - shunt_precision(problem, model)[inner] * scale)
    information = (directions * np.maximum(power, 0)) @ directions.conj().T / scale
    score = posterior / scale @ model.network.shunt.ravel()[exists]

    shapes = shunt_shapes(problem, model)  # (term, bus, shape), of which the first is the charging
    free = np.einsum("tbs,tu->btsu", shapes, np.eye(terms)).reshape(buses * terms, -1)
    banks = most * np.eye(buses * terms).reshape(-1, buses, terms)[..., layout.trace == 1]
    basis = free
    for _ in range(_MOST_BANKS + 1):
        old, new = basis[exists], banks[exists].reshape(exists.sum(), -1)
        known = np.linalg.inv(old.T @ information @ old + np.eye(old.shape[1]))
        estimate, used = known @ old.T @ score, basis
        pull = information @ new
        cross = old.T @ pull
        curvature = (new.T @ pull - cross.conj().T @ known @ cross).reshape(buses, -1, buses, banks.shape[2])
        own = curvature[np.arange(buses), :, np.arange(buses)] + np.eye(banks.shape[2])
        gains = mahalanobis((new.T @ score - cross.conj().T @ estimate).reshape(buses, -1), own)
        if gains.max() < _BANK:
            break
        basis = np.hstack([basis, banks[:, gains.argmax()]])
    moved = (used @ estimate - model.network.shunt.ravel())[exists]
    network = model.moved(covariance[:, span][:, exists] @ (posterior / scale @ moved)).network
    # What stands for the steps of a regulator's current is no shunt.
    used = used @ block_diag(np.diag(np.arange(free.shape[1]) < terms), np.eye(used.shape[1] - free.shape[1]))
    return replace(network, shunt=(used @ estimate).reshape(buses, terms)), used @ known @ used.T
