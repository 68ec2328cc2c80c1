"""Levels that are one answer written in several ways, or that are several answers in one cell."""

import re
from collections import Counter
from difflib import SequenceMatcher

from torchgom.encoding.labels import Label, answer_key
from torchgom.encoding.scales import known_scale, non_answers

_RARE = 0.2
"""The most that a misspelling is taken to occur, for each time that the right spelling does."""


def merged(counts: Counter[Label]) -> Counter[Label]:
    """The counts under the most common spelling of each answer."""
    chosen: dict[object, Label] = {}
    totals: Counter[Label] = Counter()
    for answer in sorted(counts, key=lambda answer: (-counts[answer], len(str(answer)), str(answer))):
        totals[chosen.setdefault(answer_key(answer), answer)] += counts[answer]
    return totals


def misspelt(counts: Counter[Label]) -> dict[Label, Label]:
    """Each rare level that is nearly a common one, with that one."""
    rest = non_answers(list(counts))
    answers = [level for level in counts if level not in rest]
    if known_scale(answers):
        return {}
    words = {level: str(answer_key(level)).split() for level, _ in counts.most_common() if isinstance(level, str)}
    pairs = ((rare, usual) for usual in list(words)[:30] for rare in words if counts[rare] <= _RARE * counts[usual])
    return {
        rare: usual for rare, usual in list(pairs)[::-1] if rare not in rest and _is_slip(words[rare], words[usual])
    }


def combined(levels: list[Label]) -> Label | None:
    """A level that lists other levels, as the answer to a select-all question does."""
    lists = {level: [answer_key(part) for part in re.split("[,;|]", str(level))] for level in levels}
    firsts = {parts[0] for parts in lists.values()}
    return next((level for level, parts in lists.items() if firsts & set(parts[1:]) - {parts[0]}), None)


def _is_slip(rare: list[str], usual: list[str]) -> bool:
    """A space astray, or a letter or two within one word. A prefix, a digit or a lone letter makes another answer."""
    if "".join(rare).replace("'", "") == "".join(usual).replace("'", ""):
        return True
    differing = [pair for pair in zip(rare, usual, strict=False) if pair[0] != pair[1]]
    if len(rare) != len(usual) or len(differing) != 1:
        return False
    short, long = sorted(differing[0], key=len)
    if len(long) < 3 or not (short + long).isalpha() or (long.endswith(short) and len(long) > len(short) + 1):
        return False
    return sorted(short) == sorted(long) or SequenceMatcher(None, short, long).ratio() >= 0.8
