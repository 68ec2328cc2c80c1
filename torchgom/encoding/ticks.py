"""Tick-or-blank columns, in which a blank means no. They are told from constant columns that have gaps."""

from collections.abc import Collection, Mapping

from torchgom.encoding.labels import Label, answer_key
from torchgom.files.no_answers import is_negation, is_no_answer

_YES = {1.0, "x", "y", "yes", "checked", "selected", "ticked", "mentioned", "quoted", "on", "✓", "✔", "√", "☑"}


def find_ticks(lone: Mapping[int, Label], others: Collection[Collection[Label]], *, are_items: bool) -> list[int]:
    """Which of the columns that hold one value and blanks are ticks. `others` has the other columns' levels.

    A word that other items have as an answer is an answer. So is a yes where they have yes and no, unless it stands
    in a run of such columns. Some tools write each option's number, so that a run reads 1, 2, 3.
    """
    answers = {answer_key(level) for levels in others for level in levels}
    binary = {answer_key(level) for levels in others if len(levels) == 2 for level in levels}
    keys = {column: answer_key(value) for column, value in lone.items()}

    def is_tick(column: int, value: str | float) -> bool:
        in_run = column - 1 in keys or column + 1 in keys
        if value in _YES:
            return in_run or value not in binary
        if isinstance(value, float):
            return keys.get(column - 1) == value - 1 and value > 1
        return value not in answers and (in_run or (are_items and not (is_negation(value) or is_no_answer(value))))

    return [column for column, value in keys.items() if is_tick(column, value)]


def tick_value(answer: Label, tick: Label) -> float | None:
    """1 for the tick or another yes, 0 for a no, and None for anything else."""
    folded = answer_key(answer)
    if folded in _YES or folded == answer_key(tick):
        return 1.0
    return 0.0 if folded in (0.0, "n") or is_negation(str(folded)) else None
