"""The options of s()."""

from dataclasses import dataclass, replace
from typing import Any

from ogam_core.data.variables import Variable
from ogam_core.errors import InputError, unknown
from ogam_core.terms.kernels import NARROWEST
from ogam_core.terms.specs import TermSpec

DEFAULT_GRID = 65
GRID_LIMITS = (17, 257)
DIRECTIONS = {None: 0, "increasing": 1, "decreasing": -1}
# mgcv's bases that are simply a smooth curve, and those whose ends join.
_PLAIN_BASES, _CYCLIC_BASES = ("tp", "ts", "cr", "cs", "ps", "bs", "ad", "gp", "ds"), ("cc", "cp")


@dataclass(frozen=True)
class SmoothSpec(TermSpec):
    range: tuple[float, float] | None = None
    cyclic: bool = False
    bandwidth: float | None = None
    grid: int = DEFAULT_GRID
    monotone: str | None = None
    takes_first_cycle: bool = False  # bs="cc": `range` is filled in from the first rows

    def open_cycle(self) -> InputError:
        """The error for bs="cc" where the rows do not show the cycle's ends."""
        return InputError(
            f"{self} needs its period, which the first rows do not show. Write s({self.variable}, "
            "cyclic=(0, 24)), with your own ends."
        )

    @property
    def is_constrained(self) -> bool:
        return self.monotone is not None

    def with_bandwidth(self, bandwidth: float) -> "SmoothSpec":
        checked = smooth_spec(self.variable, {"bandwidth": bandwidth, "grid": self.grid})
        return replace(self, bandwidth=checked.bandwidth)

    def __str__(self) -> str:
        parts = [str(self.variable)]
        if self.takes_first_cycle:
            parts.append("bs='cc'")
        elif self.range and not (self.cyclic and self.range == self.variable.period):
            low, high = (repr(float(end)).removesuffix(".0") for end in self.range)
            parts.append(f"{'cyclic' if self.cyclic else 'range'}=({low}, {high})")
        if self.bandwidth is not None:
            parts.append(f"bandwidth={self.bandwidth!r}")
        if self.grid != DEFAULT_GRID:
            parts.append(f"grid={self.grid}")
        if self.monotone:
            parts.append(f"monotone={self.monotone!r}")
        return f"s({', '.join(parts)})"


def smooth_spec(variable: Variable, options: dict[str, Any]) -> SmoothSpec:
    """The term s(variable, **options), with its options checked."""
    where = f"In s({variable}), "
    is_joined = options.get("bs") in _CYCLIC_BASES
    options = _without_mgcv_spellings(variable, options)
    known = ("range", "cyclic", "bandwidth", "grid", "monotone", "by")
    for name in options:
        if name not in known:
            raise unknown("option of s() called", name, known)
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
    narrowest = NARROWEST / ((GRID_LIMITS[1] if grid == DEFAULT_GRID else grid) - 1)
    if bandwidth is not None and bandwidth < narrowest:
        raise InputError(where + f"a bandwidth below {narrowest:.4f} needs a larger grid than it can have.")
    cyclic, monotone = is_joined or (ends is not None and "range" not in options), options.get("monotone")
    if not isinstance(monotone, str | None) or monotone not in DIRECTIONS:
        raise InputError(where + "write monotone='increasing' or monotone='decreasing'.")
    if monotone and cyclic:
        raise InputError(where + "a curve whose ends join cannot be monotone. Give it a range= instead.")
    bandwidth, is_open = bandwidth and float(bandwidth), cyclic and ends is None
    term = SmoothSpec("smooth", variable, "s", ends, cyclic, bandwidth, grid, monotone, is_open)
    if is_open and not variable.is_plain:
        raise term.open_cycle()
    return term


def _without_mgcv_spellings(variable: Variable, options: dict[str, Any]) -> dict[str, Any]:
    """The options without `bs` and `k`. In mgcv, k only caps the detail; here nodes are added as needed."""
    where, basis = f"In s({variable}), ", options.get("bs", "tp")
    for name in options.keys() & {"df", "sp", "fx", "lam"}:
        raise InputError(
            f"{where}leave out {name}=: ogam learns how smooth the curve is, so write s({variable}). "
            f"To fix it, write s({variable}, bandwidth=0.1); for more nodes, s({variable}, grid=129)."
        )
    if basis not in _PLAIN_BASES + _CYCLIC_BASES:
        raise InputError(
            f"{where}there is no bs={basis!r}. Write s({variable}) for a curve, s({variable}):C(g) for "
            f"one in each level, and s({variable}, monotone='increasing') for one that only rises."
        )
    return {name: value for name, value in options.items() if name not in ("bs", "k", "n_splines")}


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e30
