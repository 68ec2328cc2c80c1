"""The order that a column's answers come in, and whether that order is known or only a convention."""

import re
from collections.abc import Collection, Iterable

from torchgom.encoding import wordings
from torchgom.encoding.labels import Label, answer_key
from torchgom.files.column_names import natural_key
from torchgom.files.no_answers import is_negation, is_no_answer

_READINGS = (wordings.by_list, wordings.by_rate, wordings.by_amount, wordings.by_code, wordings.by_degree)


def non_answers(labels: list[Label]) -> list[Label]:
    """Those such as Refused, Don't know and Not applicable, which have no place on a scale."""
    if all(isinstance(label, str) and re.fullmatch("[A-Z]{2}", label) for label in labels):  # Denmark and Namibia
        return []
    found = [label for label in labels if isinstance(text := answer_key(label), str) and is_no_answer(text)]
    if any(
        re.search(r"\bsure$", str(answer_key(label))) for label in labels if label not in found
    ):  # a scale of sureness
        return [label for label in found if not str(answer_key(label)).endswith("sure")]
    return found


def known_scale(labels: list[Label]) -> list[Label] | None:
    """The labels from low to high, if they are numbers or their wording gives an order."""
    keys = [answer_key(label) for label in labels]
    if all(isinstance(folded, float) for folded in keys):
        return sorted(labels, key=answer_key)
    texts = [str(folded).removesuffix(".0") for folded in keys]
    for read in _READINGS:
        if (places := read(texts)) and len(set(places)) == len(labels):
            return [label for _, label in sorted(zip(places, labels, strict=True))]
    return None


def natural_order(labels: Iterable[Label], misspelt: Collection[Label] = ()) -> list[Label]:
    """Answers on a known scale in its order, and others alphabetically, with the numbers in them by value.

    The `misspelt` and the non-answers come last, unless there are only two labels, of which the second will count as 1.
    """
    labels = sorted(labels, key=_sort_key)
    rest = [*(label for label in labels if label in misspelt), *non_answers(labels)]
    answers = [label for label in labels if label not in rest]
    if scale := known_scale(answers):
        answers = scale
    elif len(answers) == 2 and [is_negation(str(answer_key(label))) for label in answers] == [False, True]:
        answers.reverse()
    return rest + answers if len(labels) == 2 else answers + rest


def _sort_key(label: Label) -> tuple[list[tuple[int, float, str]], str]:
    folded = answer_key(label)
    if isinstance(folded, float):
        return [(0, folded, "")], ""
    return natural_key(folded), folded
