"""Finding a factor's levels by name, where one value may have several spellings."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain

from ogam_core.data.levels import TRUTH_NUMBERS, identity_of, is_padded, is_version, value_of


class LevelIndex:
    """Finds a level by its name, or by another spelling of its value if only one level has that value.

    If the levels were learned from strings (`is_text`), then 1.1 and 1.10 are two levels. So a string that is
    being learned (`exactly`) must spell such a level as it stands.
    """

    def __init__(self, levels: Iterable[str], is_text: bool = False) -> None:
        self.places, self._is_text = {level: at for at, level in enumerate(levels)}, is_text

    def find(self, name: str, exactly: bool = False) -> str | None:
        """The level that `name` stands for, or None if there is none or there are several."""
        if name in self.places:
            return name
        fitting = [] if exactly and self._is_text and is_version(name) else self._fitting(name)
        return fitting[0] if len(fitting) == 1 else None

    def places_of(self, names: Sequence[str], exactly: bool = False) -> list[int]:
        """The place of each name's level, or -1."""
        places = [self.places.get(name, -1) for name in names]
        absent = [name for name, at in zip(names, places, strict=True) if at < 0 and name]
        if absent and (in_doubt := self._in_doubt(absent)):
            for at, name in enumerate(names):
                if name in in_doubt and (level := self.find(name, exactly)) is not None:
                    places[at] = self.places[level]
        return places

    def extended(self, met: Iterable[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The levels after meeting these names, and the first two spellings of a number that became one.

        A new level keeps the spelling in which it first comes.
        """
        new = [name for name in met if name not in self.places]
        # True is 1 in a column of truth values. Among other levels, both may be meant as they are written.
        holds_truth = all(value_of(name) in ("0", "1", "") for name in chain(self.places, new))
        added: dict[str, str] = {}  # by identity
        merged: tuple[str, ...] = ()
        in_doubt = self._in_doubt(new)
        for name in new:
            level = self.find(name, exactly=True) if name in in_doubt else None
            if name not in in_doubt or (not holds_truth and {name, level} & TRUTH_NUMBERS.keys()):
                added[name] = added.get(name, name)
                continue
            level = level or added.setdefault(identity_of(name, self._is_text), name)
            merged = merged or ((level, name) if _differ_by_zeros(level, name) else ())
        return (*self.places, *added.values()), merged

    def second_spellings(self, names: Sequence[str]) -> Iterator[str]:
        """Those of the names that would be learned as a level which writes the same number otherwise."""
        absent = [name for name in names if name not in self.places]
        for name in sorted(self._in_doubt(absent).intersection(absent)) if absent else ():
            if (level := self.find(name, exactly=True)) and _differ_by_zeros(level, name):
                yield name

    def plain_names(self) -> list[str]:
        """Each level without the zeros that pad it, unless it needs them to differ from another."""
        return [
            value_of(level) if is_padded(level) and len(self._fitting(level)) == 1 else level
            for level in self.places
        ]

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        return _other_spellings(self.places)

    def _fitting(self, name: str) -> list[str]:
        """The levels that have the same value as `name`. For a number, the level 1 goes before true."""
        value = value_of(name)
        found = [value] * (value in self.places) + self._spellings.get(value, [])
        return [level for level in found if level not in TRUTH_NUMBERS] or found

    def _in_doubt(self, names: Iterable[str]) -> set[str]:
        """A set that holds each of these names that shares its value with a level or with another name."""
        others = _other_spellings(names)
        return {*self._spellings, *others, *chain.from_iterable(others.values())}


def _other_spellings(names: Iterable[str]) -> dict[str, list[str]]:
    """The names that are not spelled as their values are, by value."""
    found: dict[str, list[str]] = {}
    for name in names:
        may_differ = "." in name or "," in name or name in TRUTH_NUMBERS  # quick, for millions of ids
        if may_differ and (value := value_of(name)) != name:
            found.setdefault(value, []).append(name)
    return found


def _differ_by_zeros(level: str, name: str) -> bool:
    return level != name and level[-1:].isdigit() and "." in level + name
