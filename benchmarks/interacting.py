"""Rows of 8 covariates with 3 true interactions, which may begin part of the way through."""

import numpy as np
from scipy.special import expit

from benchmarks.simulation import Frame
from benchmarks.speed import data

TERMS = 8
PAIRS = (("x1", "x2"), ("x2", "x5"), ("x4", "x7"))
NAMES = [":".join(pair) for pair in PAIRS]
ADDITIVE = data.formula(TERMS)
WRITTEN = ADDITIVE + "".join(f" + s({a}):s({b})" for a, b in PAIRS)


def true_eta(rows: Frame, strength: float = 1.0) -> np.ndarray:
    """The additive waves, a saddle, a wave that grows, and a bump."""
    saddle = 4 * (rows["x1"] - 0.5) * (rows["x2"] - 0.5)
    wave = 1.5 * np.sin(2 * np.pi * rows["x2"]) * (rows["x5"] - 0.5)
    bump = 1.5 * np.exp(-((rows["x4"] - 0.3) ** 2 + (rows["x7"] - 0.6) ** 2) / 0.05)
    return data.true_logit(rows) + strength * (saddle + wave + bump)


def draw(rows: int, seed: int | list[int], family: str = "binomial", strength: float = 1.0) -> Frame:
    rng = np.random.default_rng(seed)
    frame = {name: rng.random(rows) for name in data.names(TERMS)}
    eta = true_eta(frame, strength)
    return frame | {
        "y": (rng.random(rows) < expit(eta)).astype(float) if family == "binomial" else rng.normal(eta)
    }
