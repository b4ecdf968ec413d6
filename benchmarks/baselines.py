"""The methods that the paper compares with. Neither allows for noise in V."""

import numpy as np


def ols(v, i):
    v, i = v - v.mean(axis=0), i - i.mean(axis=0)
    return np.linalg.lstsq(v, i, rcond=None)[0].T


def lasso(v, i, strength, steps=300):
    """Least squares with an adaptive ℓ1 penalty on the entries, weighted by 1 / |OLS|, solved by ADMM."""
    first = ols(v, i)
    v, i = v - v.mean(axis=0), i - i.mean(axis=0)
    gram, cross = v.T @ v.conj() / len(v), i.T @ v.conj() / len(v)
    rho = np.quantile(np.linalg.eigvalsh(gram), 0.25)
    inverse = np.linalg.inv(gram + rho * np.eye(len(gram)))
    cut = strength * np.mean(np.abs(first)) ** 2 / np.maximum(np.abs(first), 1e-30)
    sparse, dual = first, np.zeros_like(first)
    for _ in range(steps):
        y = (cross + rho * (sparse - dual)) @ inverse + dual
        sparse = y * np.maximum(1 - cut / np.maximum(np.abs(y), 1e-30), 0)
        dual = y - sparse
    return sparse
