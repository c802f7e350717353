"""Sections 2 and 3 of Yang and Yao's "Online Generalized Additive Model", as written and with no shortcut.

It shares no code with the product. Nothing is binned, and every statistic is kept at every node x of the full
m^d grid, for every candidate. The paper's slips are corrected: the second-order term has its ½, each row's
kernel integrates to 1 over [0, 1], and slopes are in natural units, to go with the unscaled X − x.

At a node, b(x) = (β(x), β₁′(x₁), …, β_d′(x_d)) and z = (1, X₁ − x₁, …, X_d − x_d), so that β(X, x) = z·b(x).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


def _logistic(eta, y):
    p = 1 / (1 + np.exp(-eta))
    return y - p, -p * (1 - p), -p * (1 - p) * (1 - 2 * p)


# (q₁, q₂, q₃): the derivatives of the quasi-likelihood in the linear predictor.
DERIVATIVES = {
    "gaussian": lambda eta, y: (y - eta, -np.ones_like(eta), np.zeros_like(eta)),
    "binomial": _logistic,
    "poisson": lambda eta, y: (y - np.exp(eta), -np.exp(eta), -np.exp(eta)),
    "gamma": lambda eta, y: (y * np.exp(-eta) - 1, -y * np.exp(-eta), y * np.exp(-eta)),
}
LINKS = {"gaussian": float, "binomial": lambda p: np.log(p / (1 - p)), "poisson": np.log, "gamma": np.log}

CONVERGED = 1e-7


@dataclass
class Window:
    """Every pair of a row and a node at which the product kernel is above zero."""

    node: np.ndarray  # (pairs,)
    y: np.ndarray  # (pairs,)
    z: np.ndarray  # (pairs, d + 1)
    kernel: sparse.csr_array  # (nodes, pairs): K_h(x, X) / n

    def average(self, values):
        """n⁻¹ Σᵢ K_h(x, Xᵢ) valuesᵢ at every node."""
        return (self.kernel @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


class LiteralGAM:
    """Algorithm 1. `bandwidth` maps N to h, or to one h for each covariate.

    `taylor_factor` and `boundary_correction` exist so that tests can make it wrong on purpose.
    """

    def __init__(self, family, d, m, bandwidth, candidates, taylor_factor=0.5, boundary_correction=True):
        self.family, self.d, self.m, self.bandwidth, self.L = family, d, m, bandwidth, candidates
        self.taylor_factor, self.boundary_correction = taylor_factor, boundary_correction
        self.grid = np.linspace(0, 1, m)
        self.dx = np.r_[0.5, np.ones(m - 2), 0.5] / (m - 1)
        self.index = np.indices((m,) * d).reshape(d, -1)  # each node's place on each axis
        self.volume = self.dx[self.index].prod(axis=0)
        self.N = 0
        self.intercept, self.curves = 0.0, np.zeros((d, m, 2))  # values and slopes
        self.centroids = np.zeros((candidates, d))
        self.stored = [None] * candidates

    def update(self, X, y):
        if not self.N:
            self.intercept = LINKS[self.family](y.mean())
        self.N += len(y)
        w = len(y) / self.N
        h = np.broadcast_to(self.bandwidth(self.N), self.d)
        etas = np.array([((self.L - ell + 1) / self.L) ** (1 / 5) * h for ell in range(1, self.L + 1)])
        matches = [np.abs(eta - self.centroids).sum(axis=1).argmin() for eta in etas]

        self._newton(self._window(X, y, h), self.stored[matches[0]], w)

        stored = []
        for eta, j in zip(etas, matches, strict=True):
            new, old = self._sub_sufficient(self._window(X, y, eta)), self.stored[j]
            stored.append({key: (1 - w) * old[key] + w * new[key] for key in new} if old else new)
        self.stored = stored
        self.centroids = (1 - w) * self.centroids[matches] + w * etas
        return self

    def _window(self, X, y, h):
        kernel = np.ones((len(y), len(self.volume)))
        for j in range(self.d):
            k = 0.75 * np.maximum(1 - ((X[:, [j]] - self.grid) / h[j]) ** 2, 0) / h[j]
            if self.boundary_correction:
                k /= (k @ self.dx)[:, None]
            kernel *= k[:, self.index[j]]
        row, node = np.nonzero(kernel)
        z = np.column_stack([np.ones(len(row)), X[row] - self.grid[self.index.T[node]]])
        entries = (kernel[row, node] / len(y), (node, np.arange(len(row))))
        return Window(node, y[row], z, sparse.csr_array(entries, shape=(len(self.volume), len(row))))

    def _b(self):
        values, slopes = np.array([self.curves[j, self.index[j]] for j in range(self.d)]).T
        return np.column_stack([self.intercept + values.sum(axis=1), slopes])

    def _q(self, window):
        return DERIVATIVES[self.family]((window.z * self._b()[window.node]).sum(axis=1), window.y)

    def _exact(self, window):
        """The block's U (its first row, the only one that is used) and V, at the current estimate."""
        (q1, q2, _), z = self._q(window), window.z
        return window.average(q1[:, None] * z), window.average(np.einsum("i,ia,ib->iab", q2, z, z))

    def _sub_sufficient(self, window):
        """W[:, 0] is the paper's W, and W[:, j] its S_j."""
        (U, V), b, z = self._exact(window), self._b(), window.z
        q3zz = np.einsum("i,ia,ib->iab", self._q(window)[2], z, z)
        W = np.stack([window.average(z[:, a, None, None] * q3zz) for a in range(self.d + 1)], axis=1)
        Wb = _times(W, b)
        return {"U": U, "V": V, "Vb": _times(V, b), "W": W, "Wb": Wb, "bWb": _times(Wb, b)}

    def _expanded(self, T):
        """The earlier blocks' score and its derivative at the current estimate, from their Taylor series."""
        b = self._b()
        Wb = _times(T["W"], b)
        D1V, D1W = _times(T["V"], b) - T["Vb"], Wb - T["Wb"]
        D2W = _times(Wb, b) - 2 * _times(T["Wb"], b) + T["bWb"]
        return T["U"] + D1V + self.taylor_factor * D2W, T["V"] + 2 * self.taylor_factor * D1W

    def _newton(self, window, history, w):
        for _ in range(50):
            score, M = self._exact(window)
            if history:
                old_score, old_M = self._expanded(history)
                score, M = (1 - w) * old_score + w * score, (1 - w) * old_M + w * M
            xi0, xi = self._backfit(score, M)
            self.intercept += xi0
            self.curves += xi
            for j in range(self.d):  # the norm constraint
                c = (self._marginal(M[:, 0, [0, j + 1]], j) * self.curves[j]).sum() / (
                    self.volume @ M[:, 0, 0]
                )
                self.intercept += c
                self.curves[j, :, 0] -= c
            if max(abs(xi0), np.abs(xi[..., 0]).max()) < CONVERGED:
                return
        raise ArithmeticError("The outer iteration did not converge.")

    def _backfit(self, score, M):
        own = [[0, j + 1] for j in range(self.d)]
        zeta = [-self._marginal(score[:, own[j]], j) for j in range(self.d)]
        M_j = [self._marginal(M[:, own[j]][:, :, own[j]], j) for j in range(self.d)]
        M_jk = {
            (j, k): self._marginal(M[:, own[j]][:, :, own[k]], j, k)
            for j in range(self.d)
            for k in range(self.d)
            if k != j
        }
        xi0, xi = -(self.volume @ score[:, 0]) / (self.volume @ M[:, 0, 0]), np.zeros_like(self.curves)
        for _ in range(1000):
            before = xi.copy()
            for j in range(self.d):
                others = sum(np.einsum("ghab,hb->ga", M_jk[j, k], xi[k]) for k in range(self.d) if k != j)
                right = zeta[j] - xi0 * M_j[j][:, :, 0] - others
                xi[j] = np.linalg.solve(M_j[j], right[..., None])[..., 0]
            if np.abs(xi - before).max() < CONVERGED / 10:
                return xi0, xi
        raise ArithmeticError("The inner iteration did not converge.")

    def _marginal(self, field, *kept):
        """The integral over the other axes, times the quadrature weights of the kept ones."""
        total = np.zeros((self.m,) * len(kept) + field.shape[1:])
        np.add.at(total, tuple(self.index[list(kept)]), np.einsum("x,x...->x...", self.volume, field))
        return total


def _times(tensor, b):
    return np.einsum("x...a,xa->x...", tensor, b)
