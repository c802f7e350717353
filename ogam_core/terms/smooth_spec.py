"""The options of s()."""

from dataclasses import dataclass, replace
from typing import Any

from ogam_core.data.variables import Variable
from ogam_core.errors import InputError, unknown
from ogam_core.terms.kernels import NARROWEST
from ogam_core.terms.specs import TermSpec

DEFAULT_GRID = 65
GRID_LIMITS = (17, 257)


@dataclass(frozen=True)
class SmoothSpec(TermSpec):
    range: tuple[float, float] | None = None
    cyclic: bool = False
    bandwidth: float | None = None
    grid: int = DEFAULT_GRID

    def with_bandwidth(self, bandwidth: float) -> "SmoothSpec":
        checked = smooth_spec(self.variable, {"bandwidth": bandwidth, "grid": self.grid})
        return replace(self, bandwidth=checked.bandwidth)

    def __str__(self) -> str:
        parts = [str(self.variable)]
        if self.range and not (self.cyclic and self.range == self.variable.period):
            low, high = (repr(float(end)).removesuffix(".0") for end in self.range)
            parts.append(f"{'cyclic' if self.cyclic else 'range'}=({low}, {high})")
        if self.bandwidth is not None:
            parts.append(f"bandwidth={self.bandwidth!r}")
        if self.grid != DEFAULT_GRID:
            parts.append(f"grid={self.grid}")
        return f"s({', '.join(parts)})"


def smooth_spec(variable: Variable, options: dict[str, Any]) -> SmoothSpec:
    """The term s(variable, **options), with its options checked."""
    known = ("range", "cyclic", "bandwidth", "grid")
    for name in options:
        if name not in known:
            raise unknown("option of s() called", name, known)
    where = f"In s({variable}), "
    if "range" in options and "cyclic" in options:
        raise InputError(where + "give range or cyclic, not both.")
    ends = options.get("range", options.get("cyclic", variable.period))
    if ends is not None:
        is_pair = isinstance(ends, tuple | list) and len(ends) == 2 and all(map(_is_number, ends))
        if not (is_pair and float(ends[0]) < float(ends[1])):
            raise InputError(where + "the ends must be two numbers, the lower first, as in (0, 24).")
        ends = (float(ends[0]), float(ends[1]))
    grid = options.get("grid", DEFAULT_GRID)
    if not (isinstance(grid, int) and GRID_LIMITS[0] <= grid <= GRID_LIMITS[1]):
        raise InputError(where + "grid must be a whole number from {} to {}.".format(*GRID_LIMITS))
    bandwidth = options.get("bandwidth")
    if bandwidth is not None and not (_is_number(bandwidth) and 0 < bandwidth <= 1):
        raise InputError(where + "the bandwidth is a fraction of the axis: above 0 and at most 1.")
    if bandwidth is not None and bandwidth < NARROWEST / (grid - 1):
        raise InputError(where + f"a bandwidth below {NARROWEST / (grid - 1):.4f} needs a larger grid=.")
    cyclic = ends is not None and "range" not in options
    return SmoothSpec("smooth", variable, "s", ends, cyclic, bandwidth and float(bandwidth), grid)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e30
