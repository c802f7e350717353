"""Between a store and an estimator in Python: what `ogam.load` and `ogam.save` do."""

from dataclasses import replace
from typing import Any

import numpy as np

from ogam_core.errors import InputError
from ogam_core.estimator import OnlineGAM
from ogam_core.scikit import GAMClassifier, GAMRegressor

from .backend import Url
from .checkpoint import Checkpoint
from .merging import joined
from .reader import read_checkpoint
from .writer import Store

_WRAPPERS: dict[str, type[OnlineGAM]] = {"classifier": GAMClassifier, "regressor": GAMRegressor}


def load_estimator(url: Url, checkpoint: int | str | None = None) -> OnlineGAM:
    stored = read_checkpoint(url, checkpoint)
    model = OnlineGAM._from_learner(stored.learner, stored.rejected)
    if stored.wrapper:
        model = _wrapped(model, stored.wrapper)
    # Plain values, so that the model can still be pickled and used where only ogam_core is imported.
    model._origins = (stored.attributes(),)
    return model


def save_estimator(model: OnlineGAM, url: Url, overwrite: bool = False) -> None:
    checkpoint = _as_checkpoint(model)
    store = Store.open(url)
    _require_nothing_lost(store, checkpoint, overwrite)
    store.claim()
    _require_nothing_lost(store, checkpoint, overwrite)
    if store.checkpoint and not (model._origins and store.checkpoint.position == checkpoint.position):
        store.forget_history()
    store.commit(checkpoint)


def _as_checkpoint(model: OnlineGAM) -> Checkpoint:
    if not isinstance(model, OnlineGAM):
        raise InputError(
            f"ogam.save takes an OnlineGAM, GAMRegressor or GAMClassifier and then the store, not a "
            f"{type(model).__name__}. From a search, give its best_estimator_. A store cannot hold the "
            "other steps of a pipeline."
        )
    if not model.__sklearn_is_fitted__():
        raise InputError("The model has learned nothing yet. Call fit or partial_fit, and then save it.")
    model.catch_up()  # so that it predicts as the stored one will
    learner = model._learner
    learner.spec.to_dict()  # refuses what cannot be stored, before the store is touched
    origins = [Checkpoint(learner, **each) for each in model._origins]
    return replace(
        joined({f"model {n}": each for n, each in enumerate(origins, 1)}, learner, allow_overlap=True),
        rejected=dict(model._rejected),
        wrapper=_described(model),
    )


def _require_nothing_lost(store: Store, checkpoint: Checkpoint, overwrite: bool) -> None:
    held = store.checkpoint
    if held and any(held.position.values()) and held.position != checkpoint.position and not overwrite:
        raise InputError(
            f"The store at {store.url} has learned from files or a topic that this model was not loaded "
            "with, and saving would drop those rows. Save to a new store, load this one again, or pass "
            "overwrite=True."
        )


def _described(model: OnlineGAM) -> dict[str, Any]:
    kind = next((kind for kind, wrapper in _WRAPPERS.items() if isinstance(model, wrapper)), None)
    if kind is None:
        return {}
    arrays = {name: getattr(model, f"{name}_", None) for name in ("classes", "feature_names_in")}
    lists = {name: values.tolist() for name, values in arrays.items() if values is not None}
    if "classes" in lists:
        lists["classes"] = [
            each.item() if isinstance(each, np.generic) else each for each in lists["classes"]
        ]
        if not all(isinstance(each, str | int | float) for each in lists["classes"]):
            raise InputError("Only classes that are text, numbers or truth values can be stored.")
    return {"kind": kind, "features": getattr(model, "n_features_in_", None), **lists}


def _wrapped(plain: OnlineGAM, described: dict[str, Any]) -> OnlineGAM:
    wrapper = _WRAPPERS[described["kind"]]
    options = plain.get_params()
    model = wrapper(**{name: options[name] for name in wrapper._get_param_names()})
    model._adopt(plain._learner, plain._rejected)
    if described["features"] is not None:
        model.n_features_in_ = described["features"]
    if "feature_names_in" in described:
        model.feature_names_in_ = np.array(described["feature_names_in"], object)
    if "classes" in described:
        model.classes_ = np.array(described["classes"])
    return model
