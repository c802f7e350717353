"""Rows with known curves, and ways to compare the models that runs make of them."""

import numpy as np

import pipeline
from ogam_core.errors import InputError
from pipeline.store import read_status

FORMULA = "y ~ s(x1, range=(0, 1)) + s(x2, range=(0, 1))"
MODEL = ("--formula", FORMULA, "--family", "poisson")
POINTS = np.linspace(0.05, 0.95, 40)


def simulate(rows, seed=0):
    x1, x2 = (random := np.random.default_rng(seed)).random((2, rows)).round(6)
    return {"y": random.poisson(np.exp(1 + np.sin(2 * np.pi * x1) / 2 + x2**2)), "x1": x1, "x2": x2}


def lines(columns, pattern):
    return [pattern % row for row in zip(*(each.tolist() for each in columns.values()), strict=True)]


def messages(columns):
    return lines(columns, b'{"y": %d, "x1": %r, "x2": %r}')


def write_csv(path, columns):
    path.write_bytes(b"y,x1,x2\n" + b"".join(lines(columns, b"%d,%r,%r\n")))
    return path


def rows_in(store):
    """0 until the first checkpoint."""
    try:
        return read_status(str(store))["rows"]
    except InputError:
        return 0


def curves(model):
    model = model if hasattr(model, "component") else pipeline.load(str(model))
    return np.array([model.component(name, POINTS) for name in ("x1", "x2")])


def distance(one, other):
    """The larger of the two curves' rms differences, between models or stores."""
    return np.sqrt(np.mean((curves(one) - curves(other)) ** 2, axis=1)).max()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
