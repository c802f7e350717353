"""The authors' variant of the simulation at N = 500,000: both methods beside their published errors."""

from dataclasses import dataclass

import numpy as np

from benchmarks.reproduce import mgcv
from benchmarks.reproduce.monte_carlo import Average
from benchmarks.reproduce.page import SYMBOLS, Claim, Section, prose, table
from benchmarks.reproduce.traces import AUTHORS_BLOCK_ROWS, Repeat, authors_rows
from benchmarks.simulation import FORMULA, as_in_paper, cut, errors
from ogam_core import OnlineGAM

# Their errors × 10⁶ for β₁ and β₂, over 100 repeats.
THEIR_BATCH, THEIR_ONLINE = (9.48, 9.30), (9.64, 9.42)
# Taking β″/2 for β″ divides θ by 4.
THEIR_WIDENING = 4**0.2
# A batch fit costs about a hundredth of a stream, so this many are made for each stream.
DRAWS_PER_STREAM = 15


@dataclass(frozen=True)
class Errors:
    """Each is (draws, 2), times 10⁶. The shorter ones are of the first draws."""

    batch: np.ndarray
    widened: np.ndarray
    tables_batch: np.ndarray
    tables: np.ndarray
    mgcv: np.ndarray
    mgcv_version: str | None


def measure(repeats: int) -> Errors:
    batch, widened, tables_batch, tables, peer, version = [], [], [], [], [], mgcv.version()
    for seed in range(DRAWS_PER_STREAM * repeats):
        rows = authors_rows(seed)
        model = as_in_paper(FORMULA, "poisson").fit(rows)
        batch.append(errors(model))
        wider = {name: THEIR_WIDENING * h for name, h in model.bandwidths_.items()}
        widened.append(errors(model.resmooth(wider)))
        tables_batch.append(errors(OnlineGAM(FORMULA, "poisson", method="tables").fit(rows)))
        if seed < repeats:
            model = OnlineGAM(FORMULA, "poisson", method="tables", warmup_rows=AUTHORS_BLOCK_ROWS)
            for block in cut(rows, AUTHORS_BLOCK_ROWS):
                model.partial_fit(block).catch_up()
            tables.append(errors(model))
            if version:
                peer.append(mgcv.errors(rows))
    return Errors(*(1e6 * np.array(each) for each in (batch, widened, tables_batch, tables, peer)), version)


def _columns(found: np.ndarray) -> list[np.ndarray]:
    return [*found.T, found.sum(axis=1)]


def _plain(found: np.ndarray) -> list[Average]:
    return [Average.of(each) for each in _columns(found)]


def _anchored(online: np.ndarray, batch: np.ndarray) -> list[Average]:
    return [Average.anchored(*pair) for pair in zip(_columns(online), _columns(batch), strict=True)]


def _table(rows: list[tuple[str, int, list]]) -> str:
    lines = ([name, draws, *(f"{each:.2f}" for each in found)] for name, draws, found in rows)
    return table(["Error × 10⁶", "Draws", *SYMBOLS, "Sum"], lines)


def candidates_section(repeats: list[Repeat], found: Errors) -> Section:
    online = 1e6 * np.array([each.online[10].errors[-1] for each in repeats])
    anchored, draws = _anchored(online, found.batch), len(found.batch)
    rows = [
        ("Authors, batch", 100, [*THEIR_BATCH, sum(THEIR_BATCH)]),
        ("Authors, online, L = 10", 100, [*THEIR_ONLINE, sum(THEIR_ONLINE)]),
        ("ogam, batch, at the authors' bandwidths", draws, _plain(found.widened)),
        ("ogam, batch", draws, _plain(found.batch)),
        ("ogam, online, L = 10", len(online), _plain(online)),
        ("**ogam, online, L = 10, anchored**", len(online), anchored),
    ]
    return Section(
        "The authors' variant of the simulation",
        [
            prose("""The authors' code differs from their text: it takes 0.9 as the covariance, folds the
                covariates into the unit square, and uses 1,000 blocks of 500 rows. Their errors are those
                of their own published runs."""),
            _table(rows),
            prose(f"""Most of the spread between draws is common to the online and batch fits. So the
                *anchored* figure is the batch mean over {draws} draws, plus the mean of online minus batch
                over the first {len(online)}. The third row widens our bandwidths by 4^(1/5), as the authors'
                pilot does, to show how much of the difference from them that explains."""),
        ],
        [
            Claim(
                "At L = 10 the errors are below the authors' {:.2f} and {:.2f}".format(*THEIR_ONLINE),
                "{:.2f} and {:.2f}".format(*anchored),
                all(ours.value < theirs for ours, theirs in zip(anchored, THEIR_ONLINE, strict=False)),
            )
        ],
    )


def tables_section(found: Errors) -> Section:
    anchored, streams = _anchored(found.tables, found.tables_batch), len(found.tables)
    rows = [
        ("Authors, batch", 100, [*THEIR_BATCH, sum(THEIR_BATCH)]),
        ("ogam tables, batch", len(found.tables_batch), _plain(found.tables_batch)),
        ("**ogam tables, online, anchored**", streams, anchored),
        ("ogam tables, online", streams, _plain(found.tables)),
    ]
    peer = "R with mgcv was not found, so its rows are absent."
    if found.mgcv_version:
        rows.append((f"mgcv {found.mgcv_version}, batch", streams, _plain(found.mgcv)))
        rows.append(("ogam tables, online, minus mgcv", streams, _plain(found.tables - found.mgcv)))
        peer = "mgcv is `bam` with `discrete=TRUE` and 20 cubic spline knots a term, on the same draws."
    half = sum(THEIR_BATCH) / 2
    return Section(
        'Beyond the paper: `method="tables"`',
        [prose(f"The draws and blocks of study 4, at N = 500,000. {peer}"), _table(rows)],
        [
            Claim(
                f"The tables method's errors sum to at most {half:.2f}, half the authors' batch figure",
                f"{anchored[2]:.2f}",
                anchored[2].value <= half,
            )
        ],
    )
