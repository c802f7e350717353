"""The error and the warning for input that the user can correct."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A formula, option, column or store that cannot be used. The message names the cause and the fix."""


class UnknownField(InputError):
    """A stored model has a part that only a later version knows. The message is a phrase that names it."""


def unknown(kind: str, name: str, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, suggesting the nearest one."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    shown = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return InputError(f"There is no {kind} {name!r}.{hint} The choices are: {shown or 'none'}.")


class FitWarning(UserWarning):
    """Rows were left out, or something in the data makes the fit doubtful."""


class PredictionWarning(FitWarning):
    """Rows that were to be predicted are unlike those learned from, or could not be scored.

    It is a FitWarning, so that one filter covers all of ogam's warnings.
    """
