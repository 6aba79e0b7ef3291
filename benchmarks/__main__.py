"""Time cfilt beside its peers, and print each figure with its target."""

import argparse
import os
from importlib import import_module

from benchmarks import page, problems, report
from benchmarks.sections import SECTIONS, inertial


def _imports(package: str) -> bool:
    """A peer may be installed, and yet not import on the newest JAX."""
    try:
        import_module(package)
    except ImportError:
        return False
    return True


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)}; default: all"
    )
    parser.add_argument(
        "--missing",
        action="store_true",
        help="drop a tenth of cfilt's values, so that no covariance settles; peers keep theirs",
    )
    parser.add_argument(
        "--walk",
        metavar="DIR",
        help="the recording that examples/inertial.py reads, for `inertial`",
    )
    parser.add_argument(
        "--page", action="store_true", help="write the figures of a whole run to docs/benchmarks.md"
    )
    arguments = parser.parse_args()
    if arguments.page and (arguments.sections or arguments.missing):
        parser.error("--page needs a whole run, with no section and without --missing")
    if arguments.walk is not None:
        os.environ[inertial.WALK_FLAG] = arguments.walk
    names = arguments.sections or list(SECTIONS)
    if arguments.missing:
        os.environ[problems.MISSING_FLAG] = "1"
    for name in names:
        if name not in SECTIONS:
            parser.error(f"there is no section {name!r}; choose from {', '.join(SECTIONS)}")

    print(report.environment(), report.HEADER, sep="\n\n")
    tables = {"peers": [], "options": []}
    for name in names:
        section = SECTIONS[name]
        if section.peer and not _imports(section.peer):
            print(report.skipped(name, section.peer))
            continue
        for row in section.run():
            tables["peers" if section.peer else "options"].append((name, row))
            print(report.line(name, row), flush=True)
    rows = [row for table in tables.values() for _, row in table]
    print(f"\n{report.summary(rows)}")
    if arguments.page:
        page.write(report.environment(), tables)


if __name__ == "__main__":
    main()
