import os
from pathlib import Path

import pytest
from hypothesis import settings

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of real data sets and reference values, which is kept outside the repository."""
    folder = os.environ.get("OGAM_TEST_DATA")
    if not (folder and Path(folder).is_dir()):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no reference data: set OGAM_TEST_DATA")
    return Path(folder)
