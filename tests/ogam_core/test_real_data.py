"""Real rows in their published order, against mgcv's batch fit. Every fifth row is held out."""

import json

import numpy as np
import pandas as pd
import pytest

from ogam_core import OnlineGAM


@pytest.mark.parametrize(("method", "limit"), [("candidates", 1.02), ("tables", 1.015)])
@pytest.mark.parametrize("name", ["airline", "flights", "weather", "diamonds", "murders", "wages"])
@pytest.mark.slow
def test_held_out_deviance_is_near_mgcv(reference_data, name, method, limit):
    case = json.loads((reference_data / "cases.json").read_text())[name]
    frame = pd.read_csv(reference_data / f"{name}.csv.gz")
    held_out = np.arange(len(frame)) % 5 == 4
    model = OnlineGAM(case["formula"], case["family"], method=method).partial_fit(frame[~held_out])
    spec, test = model._learner.spec, frame[held_out]
    deviance = spec.distribution.deviance(
        test[spec.parsed.response.column].to_numpy(float), model.predict(test)
    )
    assert deviance.mean() <= limit * case["mgcv_deviance"]
