"""What files, requests and topics share: new kinds of term, and the count of unfamiliar rows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ogam
from ogam import InputError
from pipeline.decoding.messages import MessageChunk, Origin
from pipeline.predict.following import Follower
from pipeline.predict.model import Outputs
from pipeline.predict.topics.replies import Replies
from pipeline.predict.unfamiliar import WINDOW_ROWS, UnfamiliarWatch
from pipeline.store.reader import StoredScorer
from tests.pipeline.predict.in_process import client_of, every_way
from tests.pipeline.stores import absorb, after, command, draw, writer


def test_interactions_and_random_effects_are_scored_and_explained_alike_everywhere(tmp_path):
    random = np.random.default_rng(0)
    x, group, shop = random.random(3000), random.choice(["a", "b"], 3000), random.integers(30, size=3000)
    y = np.sin(6 * x) * (group == "a") + shop % 2 + random.normal(0, 0.1, 3000)
    model = ogam.OnlineGAM("y ~ s(x) * C(group) + re(shop)").fit(
        {"x": x, "group": group, "shop": shop, "y": y}
    )
    ogam.save(model, tmp_path / "store")
    rows = [{"x": 0.26, "group": "a", "shop": 1}, {"x": 0.26, "group": "b", "shop": "new"}]
    file, request, topic = every_way(
        tmp_path / "store", rows, {"interval": "0.9", "explain": "true"}, "--level", 0.9, "--explain"
    )

    assert file["prediction"] == pytest.approx([2, 0.5], abs=0.1)
    assert np.sum(list(request["explain"].values()), axis=0) == pytest.approx(file["prediction"])
    for name in ("prediction", "lower", "upper"):
        assert file[name] == request[name] == [each[name] for each in topic]
    for name in ("x:group", "shop"):
        assert file[f"effect_{name}"] == request["explain"][name] == [each["explain"][name] for each in topic]
    assert "unfamiliar" not in request


def test_many_unseen_levels_draw_a_warning_and_a_few_odd_values_only_a_count(tmp_path, caplog):
    caplog.set_level("INFO", "ogam")
    writer(tmp_path / "store", 2)
    rows = [{"x": 50 if n == 0 else 0.5, "group": "aA"[n % 2]} for n in range(WINDOW_ROWS)]
    file, request, _ = every_way(tmp_path / "store", rows, {})
    assert np.isfinite(file["prediction"]).all()
    assert request["unfamiliar"] == {
        "x has a value far outside its range": 1,
        "group has an unseen level": 100,
    }
    said = [
        (each.levelname, each.message.split(".")[0]) for each in caplog.records if " of 200" in each.message
    ]
    warning = ("WARNING", "In 100 of 200 rows, group has an unseen level")
    assert said == [
        warning,
        ("INFO", "In 1 of 200 rows, x has a value far outside its range"),
        warning,
        warning,
    ]


def test_predict_names_a_level_that_differs_only_in_case(tmp_path, caplog):
    writer(tmp_path / "store", 2)
    every_way(tmp_path / "store", [{"x": 0.5, "group": "A"}], {})
    assert "'A' of group differs from 'a' only in case" in caplog.text


def test_a_stream_is_warned_about_once_and_by_its_recent_rows(caplog):
    watch = UnfamiliarWatch()
    watch.add(1_000_000, {"g has an unseen level": 10})
    assert caplog.messages == []
    for _ in range(3 * WINDOW_ROWS):
        watch.add(1, {"g has an unseen level": 1})
    assert len(caplog.messages) == 1


def test_quantiles_are_alike_everywhere_and_the_status_shows_their_coverage(tmp_path):
    writer(tmp_path / "store", 12)
    rows = [{"x": 0.25, "group": "c"}, {"x": 0.75, "group": "b"}, {"group": "a"}]
    query = {"quantiles": "0.05,.95"}
    file, request, topic = every_way(tmp_path / "store", rows, query, "--quantiles", "0.05,.95")
    assert list(file) == ["prediction", "q0.05", "q0.95"]
    for name, side in (("q0.05", -1), ("q0.95", 1)):
        assert file[name][:2] == pytest.approx(np.array([2, -1]) + side * 1.645 * 0.3, abs=0.12)
        assert file[name][:2] == request[name][:2] == [each[name] for each in topic[:2]]
        assert (np.isnan(file[name][2]), topic[2][name]) == (True, None)
    held = re.search(r"Ranges +the 90% range held ([\d.]+)%", command("status", tmp_path / "store"))
    assert float(held[1]) == pytest.approx(90, abs=3)
    for bad in ("5,95", "low", ""):
        with pytest.raises(InputError, match="between 0 and 1"):
            command("predict", tmp_path / "store", tmp_path / "rows.jsonl", "--quantiles", bad)


def test_a_renamed_column_may_have_its_old_name_everywhere(tmp_path):
    writer(tmp_path / "store", 8)
    command("alter", tmp_path / "store", "--rename", "x=hour")
    for name in ("x", "hour"):
        rows = [{name: 0.25, "group": "c"}, {name: 0.75, "group": "a"}]
        file, request, topic = every_way(tmp_path / "store", rows, {})
        assert file["prediction"] == pytest.approx([2, -2], abs=0.12)
        assert file["prediction"] == request["prediction"] == [each["prediction"] for each in topic]
    client = client_of(tmp_path / "store")
    for body in (
        {"x": 0.25, "group": "c"},
        {"x": [0.25], "group": ["c"]},
        {"x": 9, "hour": 0.25, "group": "c"},
    ):
        assert client.post("/predict", json=body).json()["prediction"] == pytest.approx(
            file["prediction"][:1]
        )


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
@pytest.mark.parametrize("other", [b"NaN", b"-Infinity", rb'["\ud800", NaN]', b"1"])
def test_a_kept_number_keeps_every_digit_whatever_else_its_message_holds(tmp_path, mark, other):
    writer(tmp_path, 1)
    amount, number = b"1234567890123456789.10", b"7" * 400
    message = b'%s{"other": %s, "amount": %s, "order": {"id": %s}}' % (mark, other, amount, number)
    replies = Replies(Outputs(kept=["amount", "order.id"]))
    (reply,) = replies.to(MessageChunk([message], Origin("rows", [(0, [0])])), Follower(str(tmp_path)).model)
    assert b'"amount":%s,"order.id":%s,' % (amount, number) in reply


def test_only_an_interval_reads_the_tables_and_close_checkpoints_share_them(tmp_path, monkeypatch):
    def interval():
        follower.refresh()
        model = follower.model
        return model.score(model.decode_rows([row]), Outputs(level=0.9)).means

    row, reads, read_learner = b'{"x": 0.25, "group": "c"}', [], StoredScorer.read_learner
    monkeypatch.setattr(StoredScorer, "read_learner", lambda self: reads.append(1) or read_learner(self))
    store, follower = writer(tmp_path, 8), Follower(str(tmp_path))
    client_of(tmp_path).post("/predict?explain&quantiles=0.5", content=row).raise_for_status()
    command("export", tmp_path)
    assert not reads

    first = interval()
    store.commit(replace(after(8), learner=absorb(after(8).learner, draw(99, rows=30))))
    close = interval()
    assert len(reads) == 1
    assert close["prediction"] != first["prediction"]
    assert close["upper"] - close["prediction"] == pytest.approx(first["upper"] - first["prediction"])

    store.commit(after(12))
    later = interval()
    assert later["upper"] - later["lower"] < 0.95 * (first["upper"] - first["lower"])
    command("rollback", tmp_path, 1, "--replay")
    assert interval() == first


def saved_by_hour(store, **options):
    """A model whose response is the hour on a clock in Berlin, in winter."""
    times = pd.date_range("2026-01-05", periods=24 * 14, freq="h", tz="Europe/Berlin")
    rows = pd.DataFrame({"t": times if options else times.tz_localize(None), "y": times.hour})
    ogam.save(ogam.OnlineGAM("y ~ C(hour(t))", **options).fit(rows), store)


def test_a_time_is_read_in_the_models_zone_everywhere(tmp_path):
    saved_by_hour(tmp_path / "store", timezone="Europe/Berlin")
    rows = [{"t": "2026-02-02T08:30"}, {"t": "2026-02-02T07:30Z"}, {"t": 1_770_017_400_000}]
    file, request, topic = every_way(tmp_path / "store", rows, {})
    assert file["prediction"] == pytest.approx([8, 8, 8], abs=0.1)
    assert file["prediction"] == request["prediction"] == [each["prediction"] for each in topic]
    client = client_of(tmp_path / "store")
    assert [client.post("/predict", json=row).json()["prediction"][0] for row in rows] == pytest.approx(
        file["prediction"]
    )


def test_predict_warns_of_zoned_times_for_a_model_that_learned_without_a_zone(tmp_path, caplog):
    saved_by_hour(tmp_path / "store")
    every_way(tmp_path / "store", [{"t": "2026-02-02T08:30"}], {})
    assert "--timezone" not in caplog.text
    every_way(tmp_path / "store", [{"t": "2026-02-02T08:30+01:00"}], {})
    assert "--timezone" in caplog.text
