"""A program written against release 0.2.0 keeps working."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.timeout(600)
def test_a_program_that_uses_all_of_release_0_2_0_still_works(tmp_path, own_broker):
    """With OGAM_TEST_RELEASE naming a checkout of 0.2.0, this checks the program instead."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("OGAM_")}
    env["PYTHONPATH"] = os.environ.get("OGAM_TEST_RELEASE", str(Path(__file__).parents[2]))
    command = [sys.executable, Path(__file__).with_name("program.py"), own_broker.address]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "Everything worked.\n"), done.stderr
