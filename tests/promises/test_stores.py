"""A store written by a release opens whole, and goes on learning with no row lost or counted twice."""

import io
import json
import tarfile
import zlib

import numpy as np
import pandas as pd
import pytest

import pipeline
from ogam import InputError
from tests.pipeline.stores import command, contents
from tests.promises.make_stores import RELEASES, ROWS, SHOPS, archive_of, curve, made_in, send, stream, write

LONGER = 3 * ROWS
CASES = RELEASES["0.3.0"]
STORES = [(release, name) for release, cases in RELEASES.items() for name in cases]
FROM_FILES = [(release, name) for release, name in STORES if CASES[name].source != "rows"]


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def folder(tmp_path, release):
    with tarfile.open(archive_of(release)) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def counts(store):
    status = json.loads(command("status", store, "--json"))
    return status["rows"], status["rejected"]


def counts_after(rows, name):
    rejected = rows // 50 if CASES[name].needs_x else 0
    return rows - rejected, rejected


def as_if_made_here(store, release):
    """Rewrite the files' paths, and the checksums over them, so that the files have not moved."""

    def moved(path):
        return path.read_text().replace(str(made_in(release)), str(store.parent.resolve()))

    root = json.loads(moved(store / "zarr.json"))
    for entry in root["attributes"]["checkpoints"]:
        group = store / entry["path"] / "zarr.json"
        group.write_text(moved(group))
        entry["checksum"] = zlib.crc32(group.read_bytes())
    (store / "zarr.json").write_text(json.dumps(root))


def assert_has_learned_the_longer_stream(store, name):
    assert counts(store) == counts_after(LONGER, name)
    model, rows = pipeline.load(store), pd.DataFrame(stream(LONGER)).dropna(subset="x")
    if name == "lines":  # least squares, in which every row shows
        design = np.column_stack([np.ones(len(rows)), rows.x, rows.z, rows.open == "yes"])
        root = np.sqrt(rows.w.to_numpy())
        exact = design @ np.linalg.lstsq(design * root[:, None], rows.y * root)[0]
        assert model.predict(rows) == pytest.approx(exact, abs=2e-4)
        return
    # About three standard errors. A yes or no tells far less than a count or a measurement.
    bound, x = 0.25 if CASES[name].formula.startswith("won") else 0.06, np.linspace(0.05, 0.95, 19)
    assert np.std(model.component("x", x) - curve(x)) < bound
    assert np.std(model.component("shop", list(SHOPS)) - list(SHOPS.values())) < bound
    # No level was split in two by a new spelling.
    assert sum(key.startswith("shop[") for key in model.summary().coefficients) == len(SHOPS)


@pytest.mark.parametrize(("release", "name"), STORES)
def test_a_store_predicts_what_the_release_did_and_is_left_untouched(folder, name):
    store, then = folder / f"{name}.zarr", pd.read_csv(folder / f"{name}.predicted.csv")
    before = contents(store)
    assert counts(store) == counts_after(ROWS, name)
    now = pd.read_csv(io.StringIO(command("predict", store, folder / "new.csv", "--explain")))
    assert list(now) == list(then)
    assert now.isna().equals(then.isna())
    if name.startswith("warming"):
        # Such a store holds rows, which are fitted afresh: as close as two sound fits of them would be.
        assert (now.prediction - then.prediction).abs().median() < 0.03
    else:
        np.testing.assert_allclose(now, then, rtol=1e-9, atol=1e-12)
        loaded = pipeline.load(store).predict(pd.read_csv(folder / "new.csv", dtype={"shop": str}))
        np.testing.assert_allclose(loaded, then.prediction, rtol=1e-9)
    command("report", store, "-o", folder / "report.html")
    assert json.loads(command("export", store))["ogam_export"] == (2 if name == "interaction" else 1)
    assert contents(store) == before


@pytest.mark.parametrize(("release", "name"), FROM_FILES)
def test_the_same_files_add_nothing_and_longer_ones_only_their_new_rows(folder, release, name):
    store, source = folder / f"{name}.zarr", folder / CASES[name].source
    as_if_made_here(store, release)
    command("run", source, "--store", store, "--formula", CASES[name].formula, *CASES[name].options.split())
    assert counts(store) == counts_after(ROWS, name)
    write(source, stream(LONGER))
    command("run", source, "--store", store)
    assert_has_learned_the_longer_stream(store, name)


@pytest.mark.parametrize("name", ["lines", "tables", "half-life-tables"])
def test_files_that_have_moved_and_grown_add_only_their_new_rows(folder, name):
    store, source = folder / f"{name}.zarr", folder / CASES[name].source
    write(source, stream(LONGER))
    for _ in range(2):
        command("run", source, "--store", store)
    assert_has_learned_the_longer_stream(store, name)


@pytest.fixture(scope="module")
def topic(own_broker):
    send(own_broker, topic := own_broker.topic(2, "rows"), stream(LONGER))
    return topic


def test_a_topic_is_resumed_at_the_stored_positions(folder, own_broker, topic):
    store = folder / "half-life.zarr"
    command("run", own_broker.url(topic), "--store", store, "--until-end", "--workers", 1)
    assert_has_learned_the_longer_stream(store, "half-life")


def test_an_old_store_merges_with_a_new_one(folder):
    write(folder / "rest.csv", list(stream(LONGER))[ROWS:])
    model = ["--formula", CASES["candidates"].formula, *CASES["candidates"].options.split()]
    command("run", folder / "rest.csv", "--store", folder / "new.zarr", *model)
    command("merge", folder / "candidates.zarr", folder / "new.zarr", "-o", folder / "both.zarr")
    command("run", folder / "rows.csv", folder / "rest.csv", "--store", folder / "both.zarr")
    assert_has_learned_the_longer_stream(folder / "both.zarr", "candidates")


def test_a_rollback_to_the_releases_checkpoint_reads_the_later_rows_again(folder, release):
    store, source = folder / "lines.zarr", folder / "rows.csv"
    as_if_made_here(store, release)
    write(source, stream(LONGER))
    command("run", source, "--store", store)
    command("rollback", store, 1, "--replay")
    assert counts(store) == counts_after(ROWS, "lines")
    command("run", source, "--store", store)
    assert_has_learned_the_longer_stream(store, "lines")


@pytest.mark.parametrize("release", ["0.2.0"])
def test_an_old_store_has_no_ranges_until_it_has_learned_more_rows(folder):
    store, source = folder / "tables.zarr", folder / "rows.parquet"
    assert "no ranges yet" in command("status", store)
    with pytest.raises(InputError, match="no ranges yet"):
        command("predict", store, source, "--quantiles", "0.05,0.95")
    write(source, stream(LONGER))
    command("run", source, "--store", store)
    assert "no ranges yet" not in command("status", store)
    ranges = pd.read_csv(io.StringIO(command("predict", store, source, "--quantiles", "0.05,0.95"))).dropna()
    y = pd.read_parquet(source).y[ranges.index]
    assert y.between(ranges["q0.05"], ranges["q0.95"]).mean() == pytest.approx(0.9, abs=0.02)
