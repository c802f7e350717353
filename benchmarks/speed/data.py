"""The rows that every contender gets: a logistic additive model of any number of uniform covariates."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv
from scipy.special import expit, logit

from benchmarks.simulation import Frame

HELD_OUT_ROWS = 100_000
PIECE_ROWS = 1_000_000
FACTOR = "g"

Truth = Callable[[Frame], np.ndarray]  # the true logit of each row


def names(terms: int) -> list[str]:
    return [f"x{j + 1}" for j in range(terms)]


def formula(terms: int, levels: int = 0) -> str:
    return "y ~ " + " + ".join([f"s({name})" for name in names(terms)] + [f"C({FACTOR})"] * bool(levels))


def true_logit(rows: Frame) -> np.ndarray:
    """Waves of a half to two periods, scaled so that their sum varies alike for any number of terms."""
    covariates = [column for name, column in rows.items() if name.startswith("x")]
    waves = sum(np.sin(np.pi * (1 + j % 4) * x + j) for j, x in enumerate(covariates))
    return waves * np.sqrt(2 / len(covariates)) + (0.5 * np.sin(rows[FACTOR]) if FACTOR in rows else 0)


def draw(rows: int, terms: int, seed: int = 1, levels: int = 0) -> Frame:
    rng = np.random.default_rng(seed)
    frame = {name: rng.random(rows).round(6) for name in names(terms)}
    if levels:
        frame[FACTOR] = rng.integers(levels, size=rows)
    return frame | {"y": (rng.random(rows) < expit(true_logit(frame))).astype(float)}


def held_out(terms: int, levels: int = 0) -> Frame:
    return draw(HELD_OUT_ROWS, terms, 0, levels)


def pieces(rows: int, terms: int, levels: int = 0, size: int = PIECE_ROWS, seed: int = 1) -> Iterator[Frame]:
    """Each has the next seed."""
    for own, start in enumerate(range(0, rows, size), seed):
        yield draw(min(size, rows - start), terms, own, levels)


def write_parquet(path: Path, rows: int, terms: int, levels: int = 0, seed: int = 1) -> Path:
    schema = pa.table(draw(1, terms, levels=levels)).schema
    with pq.ParquetWriter(path, schema, use_dictionary=False) as file:
        for piece in pieces(rows, terms, levels, seed=seed):
            file.write_table(pa.table(piece))
    return path


def write_csv(path: Path, rows: int, terms: int) -> Path:
    with csv.CSVWriter(path, pa.table(draw(1, terms)).schema) as file:
        for piece in pieces(rows, terms):
            file.write_table(pa.table(piece))
    return path


def messages(rows: Frame) -> Iterator[bytes]:
    fields = [f'"{name}":{"%d" if name == "y" else "%.6f"}' for name in rows]
    template = ("{" + ",".join(fields) + "}").encode()
    return map(template.__mod__, zip(*(column.tolist() for column in rows.values()), strict=True))


def accuracy(rows: Frame, predicted: np.ndarray, truth: Truth = true_logit) -> dict[str, float]:
    """The rms error of the logit against the truth, and the mean deviance."""
    return {
        "error": float(np.sqrt(np.mean((logit(predicted) - truth(rows)) ** 2))),
        "deviance": float(-2 * np.mean(np.log(np.where(rows["y"] == 1, predicted, 1 - predicted)))),
    }


def model_accuracy(model, terms: int, levels: int = 0) -> dict[str, float]:
    rows = held_out(terms, levels)
    return accuracy(rows, model.predict(rows))
