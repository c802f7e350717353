"""Counting, explaining and passing on rejected rows, and the guard."""

import json

import numpy as np
import pytest

from ogam_core.errors import InputError
from ogam_core.model.spec import Spec
from pipeline.decoding.messages import MessageChunk, Origin
from pipeline.run import guard as module
from pipeline.run.dead_letters import open_dead_letter
from pipeline.run.guard import MostlyRejected, RowGuard
from pipeline.screening.rejections import Rejections, screen

SPEC = Spec("y ~ s(price)", family="poisson")
GOOD, RENAMED = b'{"y": 1, "price": 2}', b'{"y": 1, "prize": 2}'


def block(values, keep_all=False):
    origin = Origin("orders", [(0, range(len(values)))])
    return [screen(MessageChunk(values, origin), SPEC, keep_all)[1]]


def test_each_bad_row_is_counted_once_on_top_of_a_resumed_count():
    values = [GOOD, b"{", b'{"y": -1, "price": 2}', b'{"y": "a", "price": null}', RENAMED, GOOD]
    rows, rejections = screen(MessageChunk(values, Origin("t", [(0, range(6))])), SPEC)
    rejects = RowGuard({"not valid JSON": 10})
    rejects.add([rejections])
    assert (len(rows), rejects.total, len(rejects.counts)) == (2, 14, 4)
    assert {
        "not valid JSON": 11,
        "y is not a number": 1,
        "price is missing": 1,
    }.items() < rejects.counts.items()


def test_the_log_explains_a_reason_once_and_then_only_reminds(caplog, monkeypatch):
    rejects = RowGuard()
    for _ in range(50):
        rejects.add(block([GOOD, GOOD, b"{\n\x1b[2J" + b"x" * 1000]))
    (line,) = caplog.messages
    assert "not valid JSON. The first is orders[0] offset 2 (1,006 characters" in line
    assert len(line) < 300
    monkeypatch.setattr(module, "REMINDER_SECONDS", 0)
    rejects.add(block([GOOD]))
    rejects.add(block([GOOD]))
    assert caplog.messages[1:] == ["Rejected another 49 rows: not valid JSON (49)."]


def test_the_log_shows_only_the_models_columns_and_no_control_character(caplog):
    record = {"email": "ann@example.com", "y": "\x1b[2J\u202e" + "9" * 1000, "price": 2}
    RowGuard().add(block([json.dumps(record).encode(), b'{"y": 1, "price": {"payer": "ann@example.com"}}']))
    assert 'offset 0: y="\\u001b[2J\\u202e999' in caplog.text
    assert "y=1, price={...}" in caplog.text
    assert "ann@" not in caplog.text
    assert max(map(len, caplog.messages)) < 200


@pytest.mark.parametrize("size", [40, 700, 10_000])
def test_an_excuse_covers_one_streak_however_it_is_cut_into_blocks(size):
    values, guard = [GOOD] * 500 + [RENAMED] * 2500 + [GOOD] * 400 + [RENAMED] * 1500, RowGuard(excused=1200)
    with pytest.raises(MostlyRejected) as stop:  # noqa: PT012
        for start in range(0, len(values), size):
            guard.add(block(values[start : start + size]))
    assert stop.value.records > 3400


def test_an_excuse_ends_when_the_run_has_caught_up_and_not_before_its_rows():
    guard = RowGuard(excused=1000)
    guard.caught_up()
    guard.add(block([RENAMED] * 2000))
    guard.caught_up()
    with pytest.raises(MostlyRejected):
        guard.add(block([RENAMED] * 2000))


def test_the_reasons_are_bounded_and_the_total_exact():
    rejects = RowGuard()
    for reason in map(str, range(200)):
        rejects.add([Rejections(9, np.array([0]), {reason: 1}, {reason: "row 1"}, [])])
    assert (len(rejects.counts), rejects.counts["other reasons"], rejects.total) == (51, 150, 200)


@pytest.mark.parametrize(
    "values",
    [[GOOD] * 5000 + [RENAMED] * 501, [RENAMED] * 3000 + [GOOD] * 2000],
    ids=["at the end of a block", "over a whole block"],
)
def test_the_guard_stops_with_the_cause_unless_told_to_go_on(values):
    rejects = RowGuard()
    with pytest.raises(MostlyRejected, match=r"(?s)price is missing.*Did you mean 'prize'.*--keep-going"):
        rejects.add(block(values))
    assert rejects.total == 0
    going = RowGuard(keep_going=True)
    going.add(block(values))
    assert (going.total, going.suspect) == (values.count(RENAMED), False)


@pytest.mark.parametrize("values", [[RENAMED] * 999, [GOOD, RENAMED] * 2000, [RENAMED] * 900 + [GOOD] * 1000])
def test_the_guard_lets_few_rows_or_a_minority_pass(values):
    rejects = RowGuard()
    rejects.add(block(values))
    assert rejects.total == values.count(RENAMED)


def test_a_slow_streak_holds_checkpoints_back_well_before_it_stops_the_run():
    rejects = RowGuard()
    rejects.add(block([GOOD] * 2000))
    suspect = []
    for _ in range(10):
        rejects.add(block([RENAMED] * 50))
        suspect.append(rejects.suspect)
    assert suspect == [False] + [True] * 9
    with pytest.raises(MostlyRejected, match="550 of the last 1,000"):
        rejects.add(block([RENAMED] * 50))


def test_checkpoints_go_on_when_a_streak_ends():
    rejects = RowGuard()
    rejects.add(block([RENAMED] * 200))
    assert rejects.suspect
    rejects.add(block([GOOD] * 150))
    assert not rejects.suspect


def test_dead_letters_are_on_disk_after_a_flush_even_past_a_torn_line(tmp_path):
    path = tmp_path / "dead.jsonl"
    rejects = RowGuard(dead_letter=open_dead_letter(str(path), {}))
    rejects.add(block([GOOD], keep_all=True))
    rejects.flush()
    assert not path.exists()
    path.write_text('{"position":"ord')
    rejects.add(block([GOOD, b"{\n", RENAMED], keep_all=True))
    rejects.flush()
    assert [json.loads(line) for line in path.read_text().splitlines()[1:]] == [
        {"position": "orders[0] offset 1", "reason": "not valid JSON", "record": "{\n"},
        {"position": "orders[0] offset 2", "reason": "price is missing", "record": RENAMED.decode()},
    ]
    rejects.close()


@pytest.mark.parametrize("name", ["data.csv", "no/folder.jsonl", "."])
def test_a_wrong_dead_letter_file_is_refused_at_the_start(tmp_path, name):
    (tmp_path / "data.csv").write_text("x,y\n")
    with pytest.raises(InputError, match="--dead-letter"):
        open_dead_letter(str(tmp_path / name), {})


def test_dead_letters_that_cannot_be_written_are_an_error(tmp_path):
    rejects = RowGuard(dead_letter=open_dead_letter(str(tmp_path / "dead.jsonl"), {}))
    tmp_path.rmdir()
    with pytest.raises(InputError, match="Cannot write the dead letters"):
        rejects.add(block([RENAMED], keep_all=True))
