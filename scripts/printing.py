"""What the benchmarks that make tables share."""

from collections.abc import Iterable
from typing import Any

Row = dict[str, Any]


def print_table(title: str | None, rows: Iterable[Row]) -> None:
    """In Markdown, a row as soon as it is known."""
    print(f"\n{title}\n")
    for count, row in enumerate(rows):
        if not count:
            print(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
        cells = (f"{value:.4f}" if isinstance(value, float) else str(value) for value in row.values())
        print(f"| {' | '.join(cells)} |", flush=True)
