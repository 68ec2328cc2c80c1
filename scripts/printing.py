"""What the benchmarks that make tables share."""

import time
from collections.abc import Callable, Iterable
from typing import Any

Row = dict[str, Any]


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Its result, and the seconds that it took."""
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def print_table(title: str | None, rows: Iterable[Row]) -> None:
    """In Markdown, a row as soon as it is known."""
    print(f"\n{title}\n")
    for count, row in enumerate(rows):
        if not count:
            print(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
        cells = (f"{value:.4f}" if isinstance(value, float) else str(value) for value in row.values())
        print(f"| {' | '.join(cells)} |", flush=True)
