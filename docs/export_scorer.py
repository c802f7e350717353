"""Scores a row from the JSON of `ogam export`, with only the standard library. Copy it, or port it."""

import bisect
import math
import time

TRANSFORMS = {
    "log": math.log,
    "log1p": math.log1p,
    "sqrt": math.sqrt,
    "hour": lambda t: t % 86400 / 3600,
    "weekday": lambda t: time.gmtime(t).tm_wday,
    "dayofyear": lambda t: time.gmtime(t).tm_yday,
}
MEANS = {
    "identity": lambda eta: eta,
    "log": math.exp,
    "logit": lambda eta: 1 / (1 + math.exp(-eta)),
    "probit": lambda eta: math.erfc(-eta / math.sqrt(2)) / 2,
    "cloglog": lambda eta: -math.expm1(-math.exp(eta)),
    "sqrt": lambda eta: eta**2,
    "inverse": lambda eta: 1 / eta,
    "inverse_squared": lambda eta: eta**-0.5,
}


def read(part, row):
    value = row.get(part["column"])
    return TRANSFORMS[part["transform"]](value) if part["transform"] and value is not None else value


def level(part, value):
    return str(math.floor(value) if part["transform"] == "hour" else value).removesuffix(".0")


def slots(part, value):
    """Places in a table, each with its weight."""
    if value is None:
        return [] if part["missing"] is None else [(part["missing"], 1)]
    if part["kind"] == "linear":
        return [(0, value - part["centre"])]
    if part["kind"] == "factor":
        return [(at, 1) for at, name in enumerate(part["levels"]) if name == level(part, value)]
    if part["period"]:
        low, high = part["period"]
        value = low + (value - low) % (high - low)
    x = part["x"]
    at = bisect.bisect(x, value)
    if at in (0, len(x)):
        return [(max(at - 1, 0), 1)]
    share = (value - x[at - 1]) / (x[at] - x[at - 1])
    return [(at - 1, 1 - share), (at, share)]


def effect(term, row):
    if term["kind"] == "interaction":
        first, second = (slots(margin, read(margin, row)) for margin in term["margins"])
        width = term["margins"][1]["slots"]
        return sum(term["y"][i * width + j] * v * w for i, v in first for j, w in second)
    if (value := read(term, row)) is None:
        return term["missing"]
    if term["kind"] == "linear":
        return term["slope"] * (value - term["centre"])
    if term["kind"] == "smooth":
        return sum(term["y"][at] * weight for at, weight in slots(term, value))
    return dict(zip(term["levels"], term["y"], strict=True)).get(level(term, value), term["other"])


def score(model, row):
    eta = model["intercept"] + sum(read(offset, row) for offset in model["offsets"])
    eta += sum(effect(term, row) for term in model["terms"])
    low, high = model["bounds"]
    eta = min(max(eta, -math.inf if low is None else low), math.inf if high is None else high)
    return MEANS[model["link"]](eta)
