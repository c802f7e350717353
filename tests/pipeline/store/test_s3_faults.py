"""A store under throttling, conflicts and outages."""

import pytest

from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec
from pipeline.process import s3_client
from pipeline.store import Checkpoint, Store, read_status
from pipeline.store.errors import Fenced, StoreError
from pipeline.store.location import connect
from tests.pipeline.s3_faults import CONFLICT, HANG_UP, MANY, SLOW_DOWN, fail


def claimed(url):
    store = Store.open(url)
    store.claim()
    return store


def commit(store, rejected):
    store.commit(Checkpoint(Learner(Spec("y ~ x")), {}, {"why": rejected}))


def creates(request):
    return "If-None-Match" in request.headers


def swaps(request):
    return "If-Match" in request.headers


@pytest.mark.parametrize(
    ("fault", "where"),
    [
        (SLOW_DOWN, lambda request: request.command == "GET" and "?" not in request.path),
        (SLOW_DOWN, lambda request: "list-type" in request.path),
        (SLOW_DOWN, lambda request: request.command == "PUT" and "/curves/" not in request.path),
        (SLOW_DOWN, lambda request: request.command == "PUT" and "/history/" in request.path),
        (SLOW_DOWN, swaps),
        (CONFLICT, creates),
        (CONFLICT, swaps),
        (HANG_UP, swaps),
    ],
    ids=["get", "list", "create", "put", "swap", "409 on creating", "409 on a swap", "no answer"],
)
def test_a_passing_fault_is_waited_out(front, bucket, fault, where, caplog):
    left = fail(front, fault, where)
    commit(claimed(bucket), 7)
    assert not left
    assert read_status(bucket)["rejected"] == 7
    assert caplog.text.count("Trying again") == 1


def test_a_swap_that_worked_but_was_answered_with_an_error_counts_once(front, bucket):
    store = claimed(bucket)
    commit(store, 1)
    front.passes_on = True
    left = fail(front, SLOW_DOWN, swaps, 1)
    commit(store, 2)
    assert (left, read_status(bucket)["rejected"]) == ([], 2)


def test_a_conflict_with_a_writer_that_won_still_fences(front, bucket):
    loser, winner = claimed(bucket), claimed(bucket)

    def race(request):
        if creates(request):
            front.fault = lambda request: None
            commit(winner, 1)
            return CONFLICT

    front.fault = race
    with pytest.raises(Fenced):
        commit(loser, 2)
    assert read_status(bucket)["rejected"] == 1


def test_throttling_that_lasts_is_named_and_leaves_the_last_checkpoint(front, bucket, monkeypatch):
    store = claimed(bucket)
    commit(store, 1)
    monkeypatch.setattr(s3_client, "PATIENCE_SECONDS", 0.2)
    front.fault = lambda request: SLOW_DOWN if request.command == "PUT" else None
    with pytest.raises(StoreError, match=r"SlowDown.*busy") as error:
        commit(store, 2)
    assert "bucket's name" not in str(error.value)
    assert read_status(bucket)["rejected"] == 1


def test_a_refusal_is_not_tried_again(front, bucket):
    left = fail(front, (403, "AccessDenied"), creates)
    with pytest.raises(StoreError, match="AccessDenied"):
        commit(claimed(bucket), 1)
    assert len(left) == MANY - 1


@pytest.mark.parametrize("header", ["If-Match", "If-None-Match"])
@pytest.mark.parametrize("fault", ["lacks", "ignores"])
def test_a_server_without_conditional_writes_is_named_before_a_checkpoint_is_written(
    front, bucket, header, fault
):
    def without(request):
        if fault == "lacks" and header in request.headers:
            return 501, "NotImplemented"
        del request.headers[header]

    front.fault = without
    with pytest.raises(StoreError, match=f"needs conditional writes .* server {fault} them"):
        commit(claimed(bucket), 1)
    assert connect(bucket).children("checkpoints") == []
