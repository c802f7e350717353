"""The seeded inputs behind the frozen values. RandomState's draws are promised never to change."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit, ndtr

from benchmarks.simulation import mean

ROWS = 6000
SHOPS = {"a": -0.3, "b": 0.0, "c": 0.1, "d": 0.4}


@dataclass(frozen=True)
class Case:
    in_r: str
    options: dict = field(default_factory=dict)
    offset: str = ""


CASES = {
    "gaussian": Case("gaussian()"),
    "binomial": Case("binomial()"),
    "quasibinomial": Case("quasibinomial('probit')", {"link": "probit"}),
    "poisson": Case("poisson()", offset=" + offset(log(days))"),
    "negative_binomial": Case("negbin(3)", {"shape": 3}),
    "gamma": Case("Gamma('log')"),
    "tweedie": Case("Tweedie(1.5, 'log')", {"power": 1.5}),
}


def covariates(random, rows):
    """x1, x2 and z are correlated, so that no term can be fitted alone."""
    shared = random.randn(rows)
    x1, x2, z = (0.6 * shared + 0.8 * random.randn(rows) for _ in range(3))
    shop, days = random.choice(list(SHOPS), rows), random.randint(1, 4, rows)
    return {"x1": ndtr(x1), "x2": ndtr(x2), "z": z, "shop": shop, "days": days}


def points():
    return covariates(np.random.RandomState(0), 40)


def rows_for(family):
    random = np.random.RandomState(1)
    rows = covariates(random, ROWS)
    eta = 0.6 * np.sin(2 * np.pi * rows["x1"]) + 2 * (rows["x2"] - 0.4) ** 2 + 0.25 * rows["z"]
    eta += [SHOPS[each] for each in rows["shop"]]
    w = random.randint(1, 5, ROWS) if family in ("gaussian", "quasibinomial", "gamma") else np.ones(ROWS)
    mu = np.exp(eta)
    draw = {
        "gaussian": lambda: eta + random.randn(ROWS) / np.sqrt(w),
        "binomial": lambda: random.binomial(1, expit(eta)),
        "quasibinomial": lambda: random.binomial(w, ndtr(eta)) / w,
        "poisson": lambda: random.poisson(rows["days"] * mu),
        "negative_binomial": lambda: random.negative_binomial(3, 3 / (3 + mu)),
        "gamma": lambda: random.gamma(2 * w, mu / (2 * w)),
        "tweedie": lambda: random.gamma(random.poisson(2 * np.sqrt(mu)), np.sqrt(mu) / 2),
    }
    return rows | {"y": draw[family]().astype(float), "w": w.astype(float)}


def rows_for_authors():
    """The curves of the paper's Poisson simulation, on uniform covariates: 20 blocks of 500."""
    random = np.random.RandomState(2)
    x1, x2 = random.rand(2, 10_000)
    return {"x1": x1, "x2": x2, "y": random.poisson(mean(x1, x2)).astype(float)}
