"""R's mgcv on the Poisson simulation."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.simulation import NAMES, POINTS, Frame, curve


def version() -> str | None:
    """None if R or mgcv is absent."""
    if not shutil.which("Rscript"):
        return None
    asked = ["Rscript", "-e", 'cat(format(packageVersion("mgcv")))']
    return subprocess.run(asked, capture_output=True, text=True, check=False).stdout or None


def errors(rows: Frame) -> np.ndarray:
    """The authors' measure of error, for both curves."""
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "rows"), Path(folder, "points")
        np.array([rows[name] for name in (*NAMES, "y")]).tofile(files[0])
        POINTS.tofile(files[1])
        printed = subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), *files], text=True)
    curves = np.array(printed.split(), float).reshape(2, -1)
    return np.var(curves - [curve(name, POINTS) for name in NAMES], axis=1, ddof=1)
