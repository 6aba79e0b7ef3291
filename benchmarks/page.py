"""The tables of docs/benchmarks.md, which give the figures of one run without their targets."""

import re
from pathlib import Path

from benchmarks.report import Row

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def write(environment: str, tables: dict[str, list[tuple[str, Row]]]) -> None:
    """Each part replaces what stands between `<!-- name -->` and `<!-- end -->`."""
    parts = {"environment": environment} | {name: _table(rows) for name, rows in tables.items()}
    text = PAGE.read_text(encoding="utf-8")
    for name, part in parts.items():
        found = re.search(rf"<!-- {name} -->(.*?)<!-- end -->", text, re.DOTALL)
        text = f"{text[: found.start(1)]}\n\n{part}\n\n{text[found.end(1) :]}"
    PAGE.write_text(text, encoding="utf-8")


def _table(rows: list[tuple[str, Row]]) -> str:
    lines = [
        f"| {name} | {row.case} | {row.ours} | {row.other} | {row.text} |" for name, row in rows
    ]
    return "\n".join(["| section | case | cfilt | other | figure |", "|---" * 5 + "|", *lines])
