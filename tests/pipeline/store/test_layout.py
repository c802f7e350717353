import json
import re
import socket
import tempfile
from pathlib import Path

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import pipeline
from ogam_core.errors import InputError
from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec
from ogam_core.saving import state
from pipeline.store import Checkpoint, Store, read_checkpoint, read_model, read_status
from pipeline.store.history import MAX_POINTS, RECENT_POINTS, extend
from pipeline.store.location import connect
from pipeline.store.retention import retained
from pipeline.store.root import CheckpointEntry
from tests.pipeline.stores import BLOCK, EFFECTS, absorb, after, contents, labels, writer

DOCS = Path(__file__).parents[3] / "docs"


def assert_same_state(one, other):
    # Decoding settles which equal arrays are shared, which is no part of the state.
    np.testing.assert_equal(*(state.encode(state.decode(*state.encode(each))) for each in (one, other)))


@pytest.mark.filterwarnings("error")
def test_the_documented_lines_read_the_curves_with_zarr_alone(folder, monkeypatch):
    writer(folder, 3, 8)
    monkeypatch.chdir(folder.parent)
    names = {}
    exec(re.search(r"```python\n(import zarr.*?)```", (DOCS / "store.md").read_text(), re.S)[1], names)
    x, y = names["tables"]["x"]
    assert np.std(y - np.sin(2 * np.pi * x)) < 0.06
    levels, effects = names["tables"]["group"]
    assert effects - effects.mean() == pytest.approx([EFFECTS[level] for level in levels], abs=0.05)
    assert len(zarr.open(folder, mode="r").members(max_depth=None)) > 10


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=20)
@given(
    column=st.sampled_from(["g", "../up", "zarr.json", "a/b", "größe", "<b>"]),
    levels=st.lists(st.text(min_size=1).map(lambda text: f"../{text}."), min_size=1, max_size=4, unique=True),
    family=st.sampled_from(["gaussian", "binomial", "poisson"]),
    method=st.sampled_from(["candidates", "tables"]),
    blocks=st.lists(st.integers(1, 400), max_size=3),
    position=st.dictionaries(st.text(), JSON, max_size=3),
    rejected=st.dictionaries(st.text(), st.integers(0, 2**60), max_size=3),
)
def test_any_checkpoint_comes_back_as_it_went_in(column, levels, family, method, blocks, position, rejected):
    random = np.random.default_rng(blocks)

    def draw(rows):
        x = random.random(rows)
        return {"y": 1.0 * (random.random(rows) < x), "x": x, column: labels(random.choice(levels, rows))}

    learner = Learner(Spec(f"y ~ s(x) + C(`{column}`)", family, method=method, candidates=2, warmup_rows=200))
    for rows in blocks:
        learner = absorb(learner, draw(rows))
    with tempfile.TemporaryDirectory() as folder:
        writer(folder, Checkpoint(learner, position, rejected))
        back = read_checkpoint(folder)
        assert not {"up", "a", "größe", "<b>"} & {path.name for path in Path(folder).rglob("*")}
    assert (back.position, back.rejected) == (position, rejected)
    assert_same_state(back.learner, learner)
    block = draw(300)
    assert absorb(back.learner, block).scorer.export() == absorb(learner, block).scorer.export()


def test_arrays_of_many_chunks_come_back_whole(url, monkeypatch):
    monkeypatch.setattr("pipeline.store.group.CHUNK_VALUES", 1000)
    writer(url, 2)
    assert_same_state(read_checkpoint(url).learner, after(2).learner)


def test_load_gives_an_estimator_that_predicts(url):
    writer(url, 8)
    model = pipeline.load(url)
    assert model.n_samples_seen_ == 8 * BLOCK
    assert model.predict({"x": [0.25, 0.75], "group": ["c", "a"]}) == pytest.approx([2, -2], abs=0.12)


def test_nothing_is_created_before_the_first_commit(url):
    assert writer(url).checkpoint is None
    assert not Path(url).exists()
    assert connect(url).children("") == []
    for read in (read_status, read_checkpoint):
        with pytest.raises(InputError, match="There is no checkpoint at"):
            read(url)


def test_a_fresh_volume_counts_as_empty(tmp_path):
    (tmp_path / "lost+found").mkdir()
    writer(tmp_path.as_uri(), 1)
    assert read_status(tmp_path)["rows"] == BLOCK


def rewrite_root(folder, **attributes):
    document = json.loads((folder / "zarr.json").read_text())
    document["attributes"].update(attributes)
    (folder / "zarr.json").write_text(json.dumps(document))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: rewrite_root(folder, ogam_format=9, checkpoints=7), "has format 9.*Upgrade ogam"),
        (lambda folder: rewrite_root(folder, checkpoints=[{"number": 1}]), "is damaged"),
        (
            lambda folder: (folder / "zarr.json").write_text('{"attributes": {"ogam_format": 1}}'),
            "is damaged",
        ),
        (lambda folder: (folder / "zarr.json").write_text('{"zarr_fo'), "not a Zarr document"),
        (lambda folder: (folder / "zarr.json").unlink(), "zarr.json is missing"),
        (lambda folder: (folder / "zarr.json").rename(folder / "thesis.tex"), "not an ogam store: it holds"),
        (lambda folder: zarr.create_group(folder, overwrite=True), "it holds other Zarr data"),
    ],
)
def test_what_is_not_a_store_of_this_format_is_refused_untouched(folder, spoil, message):
    writer(folder, 1)
    spoil(folder)
    before = contents(folder)
    for use in (Store.open, read_status, read_checkpoint, lambda url: Store.roll_back(url, 1, skip=True)):
        with pytest.raises(InputError, match=message):
            use(folder)
    assert contents(folder) == before


def test_a_file_is_not_a_store(folder):
    folder.write_text("x,y\n")
    with pytest.raises(InputError, match="a store is a folder"):
        Store.open(folder)


def test_a_prefix_that_holds_other_objects_is_refused(bucket):
    connect(bucket).put({"photos/cat.jpg": memoryview(b"cat")})
    with pytest.raises(InputError, match="not an ogam store: it holds 'photos'"):
        Store.open(bucket)


def test_a_missing_bucket_is_named(bucket):
    with pytest.raises(InputError, match="NoSuchBucket"):
        Store.open("s3://absent/model")


def test_an_unreachable_endpoint_gets_one_line(bucket, monkeypatch):
    monkeypatch.setattr("pipeline.process.s3_client.RETRIES", 1)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{reserved.getsockname()[1]}")
        with pytest.raises(InputError, match=r"^Cannot open the store at s3://.*AWS_\* variables\)\.$"):
            Store.open(bucket)


@pytest.mark.parametrize(
    "url", ["s3://key:hunter2@models/x", "s3://models/x?token=hunter2", "gs://hunter2/x", ""]
)
def test_a_url_that_cannot_be_used_is_refused_without_repeating_it(url):
    with pytest.raises(InputError) as refusal:
        connect(url)
    assert "hunter2" not in str(refusal.value)


def test_the_size_on_disk_stops_growing(folder, monkeypatch):
    monkeypatch.setattr("pipeline.store.retention.PERIODS", ())
    monkeypatch.setattr("pipeline.store.retention.MOST", 3)

    def size():
        return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())

    store = writer(folder, 2, 3, 4)
    early = size()
    for blocks in range(5, 16):
        store.commit(after(blocks))
    assert size() < 1.1 * early


def test_over_weeks_a_dozen_checkpoints_reach_back_minutes_hours_days_and_a_week():
    kept, day = (), 86_400
    for number, now in enumerate(range(0, 20 * day, 120)):
        kept = retained([*kept, CheckpointEntry(number, "", 1 + now // (9 * day), now, 0, 0, 0, 0)])
        assert len(kept) <= 12
        ages = [now - entry.time for entry in kept]
        for period in (600, 3600, day, 7 * day):
            assert now < 2 * period or any(period <= age <= 2 * period + 120 for age in ages)


def test_the_checkpoint_that_a_run_began_from_is_kept(folder):
    writer(folder, 1, 2)
    writer(folder, 3, 4, 5, 6, 7)
    assert 2 in [each["number"] for each in read_status(folder)["checkpoints"]]


def test_history_stays_bounded_evenly_spread_and_detailed_at_its_end():
    history, status = (), after(2).status()
    for block in range(1, 4001):
        history = extend(history, status | {"rows": block, "rejected": 0}, block, block)
    rows = [point.rows for point in history]
    assert len(rows) == MAX_POINTS
    assert rows[0] == 1
    assert rows[-RECENT_POINTS:] == list(range(4001 - RECENT_POINTS, 4001))
    assert max(np.diff(rows)) <= 2 * 4000 / (MAX_POINTS - RECENT_POINTS)


def test_history_spans_runs_and_ends_at_its_checkpoint(folder):
    store = writer(folder)
    for blocks in (1, 2, 3):
        store.note(after(blocks))
    store.commit(after(2))
    assert [point.rows for point in read_model(folder).history] == [BLOCK, 2 * BLOCK]
    writer(folder, 2, 4)
    history = read_model(folder).history
    assert [(point.rows, point.rejected) for point in history] == [(n * BLOCK, n) for n in (1, 2, 4)]
    assert 0 < history[0].seconds < history[1].seconds < history[2].seconds
    status = after(4).status()
    for name in ("bandwidths", "deviance", "null_deviance"):
        assert getattr(history[-1], name) == status[name] is not None
