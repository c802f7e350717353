"""Simulated rows with known curves."""

import numpy as np

GRID = np.linspace(0.05, 0.95, 46)


def first(x):
    return np.sin(2 * np.pi * x) * 0.8


def second(x):
    return 2 * (x - 0.5) ** 2 - 0.5 * x


def respond(rng, family, eta):
    if family == "gaussian":
        return eta + 0.5 * rng.standard_normal(len(eta))
    if family == "binomial":
        return (rng.random(len(eta)) < 1 / (1 + np.exp(-eta))).astype(float)
    if family == "gamma":
        return rng.gamma(4, np.exp(eta) / 4)
    return rng.poisson(np.exp(eta)).astype(float)


def draw(rows, family="gaussian", seed=0, extra=0.0):
    """Uniform x1 and x2, and y from 0.5 + first(x1) + second(x2) + extra."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.random((2, rows))
    return {"x1": x1, "x2": x2, "y": respond(rng, family, 0.5 + first(x1) + second(x2) + extra)}


def take(data, rows):
    return {name: np.asarray(column)[rows] for name, column in data.items()}


def feed(model, data, block):
    for start in range(0, len(data["y"]), block):
        model.partial_fit(take(data, slice(start, start + block)))
    return model


def curve_error(model, name="x1", truth=first, points=None):
    """The rms distance between a component and the truth, both centred."""
    return float(np.std(model.component(name, GRID if points is None else points) - truth(GRID)))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def eta(model, rows):
    return sum(model.explain(rows).values())


def has_note(model, *words):
    return any(all(word in note for word in words) for note in model.status()["notes"])
