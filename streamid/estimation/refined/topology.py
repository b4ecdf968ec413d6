"""Which branches exist: a first guess, the Wald test to prune and the score test to add."""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.descent import CREEPING, Fit, descend
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.likelihood import Linearisation
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem

_STEPS = 50  # of Gauss-Newton in one search; one that succeeds seldom takes 20


def threshold(layout: Layout) -> float:
    """The gain in cost that makes a branch real: chance offers it to one of all pairs in under one fit in 10,000."""
    return float(np.log(layout.buses**2) + 10 + 3 * (layout.terms - 1))


def search(problem: Problem, model: Model, hint: Real | None = None, pooled: bool = False) -> tuple[Fit, "Candidates"]:
    """Fit, prune and add until the topology stands. `hint` (bus, bus) is large where a branch is likely."""
    layout = problem.layout
    # A very short line in a loop fails the Wald test although it is needed, so one that keeps coming back stays.
    # So does one that is remembered, since the data that showed it are gone. Just after a change, nothing moves.
    pruned = np.zeros((layout.buses,) * 2, int)
    if problem.memory:
        pruned += 2 * (problem.memory.model if problem.learns_noise else model).adjacency()
    steps = 0
    while True:
        fit = descend(problem, model, pooled)
        model = prune(fit.point, pruned > 1) if fit.point.decrement < 300 else fit.model
        if len(model.pairs) < len(fit.model.pairs):
            pruned += fit.model.adjacency() & ~model.adjacency()
            steps, fit = steps + fit.steps, descend(problem, model, pooled)
        steps += fit.steps
        candidates = Candidates.of(fit.point, shortlist(fit.point, hint))
        room = max(6 * layout.buses, 800 // layout.terms) - len(fit.model.pairs)
        new = candidates.select(min(room, max(layout.buses // 2, len(model.pairs) // 3)) * problem.learns_noise)
        model = fit.model.with_branches(new)
        if fit.converged and not len(new) and len(prune(fit.point, pruned > 1).pairs) == len(model.pairs):
            return fit, candidates
        if steps > _STEPS or not (fit.point.decrement < max(100, CREEPING * fit.point.cost) or len(new)):
            return replace(fit, converged=False), candidates


def reordered(point: Linearisation) -> Model | None:
    """The model with the two buses of a backwards branch in the other order, if there is such a branch.

    Where the two draw little, the chain p–a–b–q fits as well as p–b–a–q with a negative impedance between them.
    """
    model, layout = point.model, point.model.layout
    if layout.terms > 1 or not model.backwards.any():
        return None
    branch, pairs, z = model.backwards.argmax(), model.pairs.copy(), 1 / model.series
    drops = layout.incidence(pairs).T @ point.residual.denoised[layout.nodes :]
    flow = model.strength * np.linalg.norm(drops, axis=1)
    flow[branch] = 0
    for here, there in (pairs[branch], pairs[branch, ::-1]):
        if (beside := flow * (model.pairs == here).any(axis=1)).any():
            trunk = beside.argmax()
            pairs[trunk] = np.sort(np.where(pairs[trunk] == here, there, pairs[trunk]))
            z[trunk] += z[branch]
    z[branch] *= -1
    is_valid = len(np.unique(pairs, axis=0)) == len(pairs) and layout.possible[tuple(pairs.T)].all()
    return replace(model, pairs=pairs, series=1 / z) if is_valid else None


def prune(point: Linearisation, protected: Mask) -> Model:
    """Drop the least significant branch for as long as there is one, but never cut the grid apart."""
    model, layout = point.model, point.model.layout
    k, size = layout.terms, model.series.size
    values, limit = model.series.ravel().copy(), threshold(layout)
    if not size or significance(model.series, blocks(point.covariance[:size, :size], k)).min() > limit:
        return model
    cov, step = point.covariance[:, :size].copy(), np.zeros(len(point.step), complex)
    keep, needed = np.ones(len(model.pairs), bool), protected[tuple(model.pairs.T)]
    islands = layout.islands(model.pairs)
    while len(open_ := np.flatnonzero(keep & ~needed)):
        statistic = significance(values.reshape(-1, k)[open_], blocks(cov[:size], k)[open_])
        if statistic.min() > limit:
            break
        keep[weakest := open_[statistic.argmin()]] = False
        if layout.islands(model.pairs[keep]) > islands:
            keep[weakest] = needed[weakest] = True
            continue
        terms = slice(k * weakest, k * weakest + k)
        gain = cov[:, terms] @ np.linalg.inv(cov[terms, terms])
        step -= gain @ values[terms]
        values = model.series.ravel() + step[:size]
        cov -= gain @ cov[terms]
    return model.moved(step).only_branches(keep)


@dataclass(frozen=True)
class Candidates:
    """Branches that are not in the model, in the quadratic approximation with all else refitted."""

    layout: Layout
    pairs: Index
    score: Complex  # (pair × term): minus the cost's gradient
    information: Complex  # (pair × term, pair × term)
    influence: Complex  # (parameter, pair × term): how much each parameter gives way to a candidate

    @classmethod
    def of(cls, point: Linearisation, pairs: Index) -> "Candidates":
        score, information, influence = point.admit(point.residual.branch_derivatives(pairs))
        information += np.diag(~point.model.layout.active(pairs).ravel())
        return cls(point.model.layout, pairs, score, information, influence)

    def select(self, most: int) -> Index:
        """The most significant candidate, then the most significant given that one, and so on."""
        k, chosen, allowed = self.layout.terms, list[int](), np.ones(len(self.pairs), bool)
        score, own = self.score.copy(), blocks(self.information, k).copy()
        taken = np.zeros((len(score), 0), complex)  # the information is reduced by taken takenᴴ
        while len(chosen) < most and len(open_ := np.flatnonzero(allowed)):
            statistic = significance(score.reshape(-1, k)[open_], own[open_])
            if statistic.max() < threshold(self.layout):
                break
            chosen.append(best := open_[statistic.argmax()])
            allowed[best], terms = False, slice(k * best, k * best + k)
            inverse_root = np.linalg.inv(np.linalg.cholesky(own[best]))
            column = (self.information[:, terms] - taken @ taken[terms].conj().T) @ inverse_root.conj().T
            score -= column @ (inverse_root @ score[terms])
            taken, parts = np.hstack([taken, column]), column.reshape(-1, k, k)
            own -= parts @ parts.conj().mT
            allowed &= np.linalg.eigvalsh(own)[:, 0] > 0
        return self.pairs[chosen]


def significance(vectors: Complex, matrices: Complex) -> Real:
    """xᴴ M⁻¹ x for each row x and its matrix M."""
    solved = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    return np.sum(vectors.conj() * solved, axis=-1).real


def blocks(matrix: Complex, size: int) -> Complex:
    """The blocks on the diagonal."""
    count = len(matrix) // size
    return matrix.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)]


def shortlist(point: Linearisation, hint: Real | None) -> Index:
    """The pairs worth the full test: those that the residual points at, near neighbours, and the hint's."""
    residual, model, layout = point.residual, point.model, point.model.layout
    linked, n = model.adjacency(), layout.nodes
    absent = layout.possible & ~linked
    if absent.sum() <= (quota := max(layout.buses, 30)) * 3:
        return np.argwhere(absent)
    left, right = residual.whitener[:, :n], residual.denoised[n:]
    gradient = differences(left.conj().T @ residual.values @ right.conj().T)
    information = differences(left.conj().T @ left).real * differences(right @ right.conj().T).real
    crude = layout.between_buses(np.abs(gradient) ** 2 / np.maximum(information, 1e-100))
    strength = np.zeros(linked.shape)
    strength[tuple(model.pairs.T)] = model.strength
    strength += strength.T
    through = (strength / np.maximum(strength.sum(axis=0), 1e-100)) @ strength  # as if the bus between were eliminated
    chosen = np.zeros(absent.shape, bool)
    for merit, count in ((through, 2 * quota), (crude, quota), (hint, quota)):
        if merit is not None:
            merit = np.where(absent & ~chosen, merit, 0)
            chosen |= (merit > 0) & (merit >= np.partition(merit.ravel(), -count)[-count])
    return np.argwhere(chosen)


def differences(matrix: Complex) -> Complex:
    """(e_a − e_b)ᵀ M (e_a − e_b) for all a and b."""
    diagonal = matrix.diagonal()
    return diagonal[:, None] + diagonal - matrix - matrix.T
