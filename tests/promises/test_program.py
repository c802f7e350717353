"""A program written against a release keeps working."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("program", ["program.py", "program_0_3_0.py"], ids=["0.2.0", "0.3.0"])
def test_a_program_that_uses_all_of_a_release_still_works(tmp_path, own_broker, program):
    """With OGAM_TEST_RELEASE naming a checkout of that release, this checks the program instead."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("OGAM_")}
    env["PYTHONPATH"] = os.environ.get("OGAM_TEST_RELEASE", str(Path(__file__).parents[2]))
    command = [sys.executable, Path(__file__).with_name(program), own_broker.address]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "Everything worked.\n"), done.stderr
