"""The benchmark's harness, at a tiny size. No time is judged here."""

import json
import shutil

from benchmarks.speed import __main__ as speed
from benchmarks.speed import block, peers


def test_a_trial_without_peers_names_them_and_rewrites_only_its_own_figures(tmp_path, monkeypatch, capsys):
    record = tmp_path / "performance.json"
    shutil.copy(speed.DOCS / record.name, record)
    before = json.loads(record.read_text())
    monkeypatch.setattr(peers, "installed", dict)
    monkeypatch.setattr(block, "on_one_core", lambda function, *arguments: function(*arguments))

    assert speed.main(["--only", "block", "kafka", "--scale", "0.01", "--output", str(tmp_path)]) == 0

    after, said = json.loads(record.read_text()), capsys.readouterr().err
    assert "glum, mgcv, pyGAM, EBM, LightGBM, Apache Kafka" in said
    assert "kafka: skipped" in said
    assert after["block"]["blocks"] == 24
    assert max(after["block"]["errors"]) < 0.05
    assert after | {"block": before["block"]} == before
    page = (tmp_path / "performance.md").read_text(encoding="utf-8")
    assert "24 blocks" in page
    assert all(f"\n## {speed.SECTIONS[name].section(each).title}\n" in page for name, each in after.items())
    assert (tmp_path / "images" / "performance.png").stat().st_size
