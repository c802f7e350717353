"""What files, requests and topics share: new kinds of term, and the count of unfamiliar rows."""

import json
import re

import numpy as np
import pytest

import ogam
from ogam import InputError
from pipeline.decoding.messages import MessageChunk, Origin
from pipeline.predict.following import Follower
from pipeline.predict.http.routes import _extras, _reply
from pipeline.predict.model import Extras
from pipeline.predict.topics.replies import Replies
from pipeline.predict.unfamiliar import WINDOW_ROWS, UnfamiliarWatch
from tests.pipeline.stores import command, writer


def every_way(store, rows, extras, *flags):
    """The answers of `predict` (as columns), `serve` and `score`."""
    records, model = [json.dumps(row).encode() for row in rows], Follower(str(store)).model
    store.with_name("rows.jsonl").write_bytes(b"\n".join(records))
    header, *lines = (
        each.split(",") for each in command("predict", store, store.with_name("rows.jsonl"), *flags).split()
    )
    chunk = MessageChunk(records, Origin("rows", [(0, range(len(rows)))]))
    return (
        dict(zip(header, np.array(lines, float).T.tolist(), strict=True)),
        _reply(model, json.dumps(rows).encode(), extras),
        [json.loads(each) for each in Replies(extras).to(chunk, model)],
    )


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
        tmp_path / "store", rows, Extras((), 0.9, True), "--level", 0.9, "--explain"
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
    file, request, _ = every_way(tmp_path / "store", rows, Extras())
    assert np.isfinite(file["prediction"]).all()
    assert request["unfamiliar"] == {
        "x has a value far outside its range": 1,
        "group has an unseen level": 100,
    }
    said = [
        (each.levelname, each.message.split(".")[0]) for each in caplog.records if " of 200" in each.message
    ]
    warning = ("WARNING", "In 100 of 200 rows, group has an unseen level")
    assert said == [warning, ("INFO", "In 1 of 200 rows, x has a value far outside its range"), warning]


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
    extras = _extras({"quantiles": "0.05,.95"})
    file, request, topic = every_way(tmp_path / "store", rows, extras, "--quantiles", "0.05,.95")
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
