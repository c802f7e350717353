"""Which checkpoints a store keeps."""

from collections.abc import Sequence

from pipeline.store.root import Entry

# One to use, one to fall back on, and one for a reader that began two commits ago.
NEWEST = 3
# Bad data may be noticed after minutes or after days: ten minutes, an hour, a day and a week, in seconds.
PERIODS = (600, 3600, 86_400, 604_800)
# With only one, every older checkpoint would be lost at once when the periods end together.
PER_PERIOD = 2


def retained(entries: Sequence[Entry]) -> tuple[Entry, ...]:
    """The newest few, the last of an earlier run, and the last of some earlier periods: at most 12."""
    good = [entry for entry in entries if entry.state == "good"]
    earlier_runs = [entry for entry in good if entry.epoch != good[-1].epoch]
    keep = {*good[-NEWEST:], *earlier_runs[-1:]}
    for period in PERIODS:
        last_in_period = {entry.time // period: entry for entry in good}
        keep.update(list(last_in_period.values())[-PER_PERIOD - 1 :])
    return tuple(entry for entry in good if entry in keep)
