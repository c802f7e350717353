"""The examples in the public docstrings run, and print what they say."""

import doctest
import sys

import pytest

import ogam

CLASSES = [each for name in ogam.__all__ if isinstance(each := getattr(ogam, name), type)]
MODULES = {"ogam", ogam.backtest.__module__, *(base.__module__ for each in CLASSES for base in each.__mro__)}
EXAMPLES = [
    test
    for name in sorted(MODULES)
    if name.startswith("ogam")
    for test in doctest.DocTestFinder().find(sys.modules[name])
    if test.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name)
def test_an_example_prints_what_it_says(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0


def test_the_examples_of_both_packages_are_found():
    assert {"ogam.load", "ogam.save", "ogam_core.estimator.OnlineGAM"} <= {test.name for test in EXAMPLES}
