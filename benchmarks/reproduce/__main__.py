"""Run the studies of Yang and Yao's paper, and write their tables and figures as one Markdown page."""

import argparse
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.reproduce import airline, studies

QUICK_REPEATS, FULL_REPEATS = 3, 100


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce", description=__doc__)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--repeats", type=int, default=QUICK_REPEATS, help="about a minute each (default: 3)")
    size.add_argument("--full", action="store_true", help=f"the paper's {FULL_REPEATS} repeats")
    parser.add_argument(
        "--airline",
        type=Path,
        metavar="FILE",
        help="a CSV file with the columns " + ", ".join(airline.COLUMNS),
    )
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FOLDER",
        default=Path(__file__).parents[2] / "docs",
        help="default: docs",
    )
    options = parser.parse_args()
    if options.repeats < 2:
        parser.error("a standard error needs --repeats of 2 or more")
    try:
        flights = airline.read(options.airline) if options.airline else None
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {options.airline}: {error}")
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {options.output}: {error}")

    with threadpool_limits(1):  # idle threads spin, which would count as process time
        results = studies.measure(FULL_REPEATS if options.full else options.repeats, flights)
    found = studies.sections(results)
    print(studies.claims_table(found))
    print(f"Wrote {studies.write_page(results, found, options.output)}", file=sys.stderr)
    return 0 if all(claim.met for section in found.values() for claim in section.claims) else 1


if __name__ == "__main__":
    sys.exit(main())
