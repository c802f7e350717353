"""The tutorial's code runs, and prints about what the page shows.

With OGAM_TEST_PICTURES set to a folder, its pictures are copied there.
"""

import io
import os
import re
import shlex
import shutil
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

import httpx
import matplotlib
import pandas as pd
import pytest

import ogam
from benchmarks.processes import OGAM, PATIENCE, LocalBroker, Process, free_port
from tests.pipeline.stores import command

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text()
NUMBER = re.compile(r"-?\d+\.?\d*")


class Reader:
    """Someone who types each block, with servers on other ports than the page's."""

    def __init__(self, broker, stack):
        self.ports = {"localhost:9092": broker.address, "127.0.0.1:8000": f"127.0.0.1:{free_port()}"}
        self.names, self.stack = {}, stack

    def python(self, code):
        with redirect_stdout(io.StringIO()) as printed:
            exec(code, self.names)
        return printed.getvalue()

    def sh(self, lines):
        for shown, own in self.ports.items():
            lines = lines.replace(shown, own)
        return "".join(self._line(shlex.split(line)) for line in lines.replace("\\\n", "").splitlines())

    def _line(self, words):
        match words:
            case ["pip", "install", *_]:
                pass
            case ["ogam", *arguments, ">", file]:
                Path(file).write_text(command(*arguments))
            case ["ogam", *arguments, "&"]:
                self.server = self.stack.enter_context(Process([*OGAM, *arguments], Path.cwd()))
            case ["ogam", *arguments]:
                return command(*arguments)
            case ["curl", *_, url, "-d", body]:
                self.server.until(lambda: _is_ready(url.replace("/predict", "/readyz")))
                return httpx.post(url, content=body, trust_env=False, timeout=PATIENCE).text
            case _:
                pytest.fail(f"The test cannot run {words}")
        return ""


def _is_ready(url):
    try:
        return httpx.get(url, trust_env=False, timeout=PATIENCE).is_success
    except httpx.TransportError:
        return False


def assert_alike(printed, shown):
    """The same words, and figures that differ by no more than two in the last place shown."""
    printed, shown = (re.sub(r'"checkpoint":\d+', "", each.strip()) for each in (printed, shown))
    assert NUMBER.sub("#", printed) == NUMBER.sub("#", shown)
    for found, wanted in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        places = len(wanted.partition(".")[2])
        assert float(found) == pytest.approx(float(wanted), abs=2.01 * 10**-places), printed


def test_the_tutorial_runs_as_written(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        broker = stack.enter_context(LocalBroker(tmp_path))
        for topic in ("flights", "chances"):
            broker.topic(1, topic)
        reader, printed = Reader(broker, stack), ""
        for language, block in re.findall(r"```(\w+)\n(.*?)```", PAGE, re.S):
            if language == "text":
                assert_alike(printed, block)
            else:
                printed = getattr(reader, language)(block)
    flights = pd.read_csv("flights.csv")
    assert ogam.load("flights.zarr").n_samples_seen_ == (flights.time < "2013-07-02").sum()
    assert pd.read_csv("chances.csv").prediction.between(0, 1).sum() == len(pd.read_csv("tomorrow.csv"))
    if folder := os.environ.get("OGAM_TEST_PICTURES"):
        for name in ("effects", "backtest"):
            shutil.copy(f"{name}.png", Path(folder, f"tutorial-{name}.png"))


def test_every_term_offered_to_users_of_mgcv_is_a_formula():
    lines = PAGE.partition("## Coming from")[2].partition("| Smoothness")[0].splitlines()
    terms = [term for line in lines[5:] for term in re.findall("`(.+?)`", line.split("|")[-2])]
    rows = pd.DataFrame({"x": range(300)}).eval("z = x * 7 % 31").eval("g = x % 3").eval("y = x + z + g")
    assert len(terms) == 8
    for term in terms:
        assert ogam.OnlineGAM(f"y ~ {term}").fit(rows).n_samples_seen_ == 300
