import numpy as np
import pandas as pd
import pytest

from ogam_core import OnlineGAM

DAYS = pd.date_range("2024-01-01", periods=3).repeat(20)
FORMS = {
    "dates": DAYS,
    "text": list(DAYS.strftime("%F")),
    "s": DAYS.as_unit("s").asi8,
    "ms": DAYS.as_unit("ms").asi8,
}
Y = np.repeat([0.0, 5.0, 10.0], 20) + np.resize([0.1, -0.1], 60)


@pytest.mark.parametrize(("first", "later"), [("dates", "ms"), ("text", "s"), ("ms", "dates"), ("s", "text")])
def test_a_date_and_its_count_since_1970_are_one_level(first, later):
    model = (
        OnlineGAM("y ~ C(day)").fit({"day": FORMS[first], "y": Y}).partial_fit({"day": FORMS[later], "y": Y})
    )
    assert len(model.summary().coefficients) == len(
        OnlineGAM("y ~ C(day)").fit({"day": DAYS, "y": Y}).summary().coefficients
    )
    np.testing.assert_allclose(model.predict({"day": FORMS[later][::20]}), [0, 5, 10], atol=0.05)
