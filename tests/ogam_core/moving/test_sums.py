"""The faded sums and a block's errors, against their definitions."""

import numpy as np
import pytest

from ogam_core.data.steps import Steps
from ogam_core.moving.errors import MOST_A_STEP, StepErrors
from ogam_core.moving.history import worth_keeping
from ogam_core.moving.sums import FadedSums, Fading, Places
from tests.ogam_core.moving.shops import daily, shops


def test_a_mean_is_that_of_earlier_steps_faded_by_age_and_drawn_towards_the_wider_cell():
    rng, prior, half_lives = np.random.default_rng(0), 0.3, np.array([0.5, 6.0])
    steps = np.sort(rng.integers(30, size=200))
    places = Places(steps, steps + rng.random(200), np.c_[np.zeros(200, int), rng.integers(1, 5, 200)])
    amounts = np.c_[rng.normal(size=200), rng.random(200)]
    fading = Fading(np.tile(half_lives, (2, 1)), np.array([-1, 0]))

    found = FadedSums.zeros(5, 2).walk(fading, prior, places, amounts[:, None], places)[1]

    for row in range(200):
        fade = (steps < steps[row]) * 0.5 ** (
            (places.positions[row] - places.positions) / half_lives[:, None]
        )
        (score, weight), is_own = (fade @ amounts).T, places.cells[:, 1] == places.cells[row, 1]
        level, (own_score, own_weight) = score / (weight + prior), (fade * is_own @ amounts).T
        expected = [level, (own_score + prior * level) / (own_weight + prior)]
        np.testing.assert_allclose(found[0, row], expected, atol=1e-12)
        np.testing.assert_allclose(found[1, row, 1], own_score / (own_weight + prior), atol=1e-12)


def test_errors_are_the_same_however_the_rows_are_shared_out():
    frame = shops(3, 4, 500).eval("y = base + noise").sample(frac=1, random_state=0)
    model = daily(series="shop").fit(frame[:600])
    rows, long_run = model._read_afresh(frame, None)[1].rows, model._learner.long_run

    whole = StepErrors.of(long_run, rows, Steps(86_400))
    parts = [StepErrors.of(long_run, rows[at : at + 2500], Steps(86_400)) for at in (0, 2500, 5000)]
    added = StepErrors.total(parts)

    residuals = (frame.y - long_run.mean(long_run.eta(rows))).groupby(frame.day).sum()
    for errors in (whole, added):
        by_step = np.bincount(errors.by_slot.steps - errors.steps[0], errors.by_slot.amounts[:, 0])
        np.testing.assert_allclose(by_step, residuals)
        np.testing.assert_allclose(errors.by_term.cells[:, 0, :, 0].sum(axis=1), residuals)
        assert len(errors.by_slot.steps) == 3 * 24 * 4
        assert len(errors.sample.steps) == len(frame)


@pytest.mark.parametrize("length", [1000, 100_000])
def test_the_history_stays_short_and_near_every_age(length):
    steps = np.zeros(0, np.int64)
    for part in np.array_split(np.arange(length), 200):
        steps = np.r_[steps, part]
        steps = steps[worth_keeping(steps)]
    assert len(steps) < 250
    assert (np.diff(steps) <= 1 + (length - steps[:-1]) / 4).all()
    assert steps[0] < length / 50


def test_a_long_step_lends_the_terms_a_fair_share_of_its_rows():
    frame = shops(1, 4, 10_000).eval("y = base + noise")
    model = daily().fit(frame[:600])
    rows = model._read_afresh(frame.eval("y = y + 5 * (x > 0.5)"), None)[1].rows
    errors = StepErrors.of(model._learner.long_run, rows, Steps(86_400))
    score, information = errors.by_term.cells[0, 0, :8].T
    assert len(errors.sample.steps) == pytest.approx(MOST_A_STEP, rel=0.02)
    assert (information.sum(), errors.sample.counts.sum()) == pytest.approx((len(frame),) * 2, rel=0.01)
    assert (score / information)[[0, 1, 6, 7]] == pytest.approx([0, 0, 5, 5], abs=0.3)
