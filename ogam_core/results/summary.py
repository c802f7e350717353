"""A model's summary: figures for programs, and a table for people."""

import heapq
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ogam_core.data.level_index import LevelIndex
from ogam_core.data.levels import written_name
from ogam_core.results.fit_results import FitResults

_MOST_LEVELS = 12


class Coefficients(dict[str, tuple[float, float]]):
    """Estimates and standard errors by name. A level is found in any spelling: g[0.5] finds g[0.50]."""

    def __missing__(self, key: str) -> tuple[float, float]:
        if (found := self._respelled(key)) is None:
            raise KeyError(key)
        return self[found]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or self._respelled(key) is not None

    def get(self, key: str, default: Any = None) -> Any:  # type: ignore[override]
        return self[key] if key in self else default  # noqa: SIM401

    def _respelled(self, key: object) -> str | None:
        """The one key that has the same term, and another spelling of the same level."""
        if not (isinstance(key, str) and key.endswith("]")):
            return None
        for start in (at + 1 for at, each in enumerate(key) if each == "["):
            levels = LevelIndex(each[start:-1] for each in self if each.startswith(key[:start]))
            if (level := levels.find(written_name(key[start:-1], True))) is not None:
                return f"{key[:start]}{level}]"
        return None


@dataclass(frozen=True, repr=False)
class Summary:
    status: dict[str, Any]
    edf: dict[str, float]  # each term's effective degrees of freedom
    coefficients: dict[str, tuple[float, float]]  # "intercept", "x" or "g[a]": (estimate, standard error)
    text: str
    p_values: dict[str, float] = field(default_factory=dict)  # by term, against its having no effect
    standard_deviations: dict[str, float] = field(default_factory=dict)  # of each random effect's levels

    def __repr__(self) -> str:
        return self.text


def summarise(results: FitResults, status: dict[str, Any]) -> Summary:
    inference, terms = results.inference, [term.spec for term in results.layout]
    p_values = {term.name: p for term, p in zip(terms, results.p_values, strict=True)}
    edf = {term.name: freedom for term, freedom in zip(terms, inference.freedom, strict=True)}
    coefficients = {"intercept": (results.intercept, float(np.sqrt(max(inference.covariance[0, 0], 0))))}
    shown, cut = ["intercept"], []
    for j, (term, component) in enumerate(zip(terms, results.components, strict=True)):
        errors, listed = inference.standard_errors(j).tolist(), component.coefficients()
        coefficients |= {name: (value, errors[at]) for name, (at, value) in listed.items()}
        counts = {name: component.sums.counts[at] for name, (at, _) in listed.items()}
        shown += sorted(heapq.nlargest(_MOST_LEVELS, counts, key=counts.__getitem__))
        if len(listed) > _MOST_LEVELS:
            cut.append(f"{term.name} has {len(listed)} levels; summary().coefficients holds them all.")

    width = max(map(len, [*edf, *shown, "coefficient"])) + 2
    lines = [
        status["formula"],
        f"{status['family']} family, {status['link']} link, {status['rows']:,} rows, "
        f"dispersion {status['dispersion']:.4g}, {1 + sum(edf.values()):.1f} effective degrees of freedom",
    ]
    if status["deviance"] is not None:
        lines.append(
            f"recent test-then-train deviance {status['deviance']:.5g}, "
            f"against {status['null_deviance']:.5g} with an intercept alone"
        )
    lines += ["", f"{'term':<{width}}{'kind':<12}{'edf':>8}{'p-value':>10}{'bandwidth':>11}"]
    for term in terms:
        bandwidth = f"{status['bandwidths'][term.name]:.4f}" if term.name in status["bandwidths"] else ""
        floor = " (its floor)" if term.name in status["bandwidths_on_floor"] else ""
        figures = f"{edf[term.name]:>8.1f}{_shown(p_values[term.name]):>10}{bandwidth:>11}{floor}"
        lines.append(f"{term.name:<{width}}{term.kind:<12}{figures}".rstrip())
    deviations = status["standard_deviations"]
    for term in (term for term in terms if term.name in deviations):
        subject = "Over time, the level has" if term.kind == "level" else f"The levels of {term.name} have"
        lines.append(f"{subject} a standard deviation of {deviations[term.name]:.4g}.")
    lines += [each["message"] for each in status["interactions"]]
    if status["shape"] is not None:
        lines.append(f"The negative binomial's shape is {status['shape']:.4g}.")
    lines += ["", f"{'coefficient':<{width}}{'estimate':>12}{'std. error':>12}"]
    lines += [
        f"{name:<{width}}{coefficients[name][0]:>12.5g}{coefficients[name][1]:>12.3g}" for name in shown
    ]
    if notes := [*cut, *status["notes"]]:
        lines += ["", *notes]
    return Summary(status, edf, Coefficients(coefficients), "\n".join(lines), p_values, deviations)


def _shown(p: float) -> str:
    return "" if np.isnan(p) else "< 1e-15" if p < 1e-15 else f"{p:.2g}"
