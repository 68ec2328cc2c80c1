"""The order of a column's answers: from their numbers, or from where their English wordings stand on a scale.

Each `by_*` function takes folded labels, and gives each a place to sort by, or None unless it knows them all.
"""

import re
from collections.abc import Collection, Iterable, Sequence

from torchgom.encoding.labels import Label, answer_key
from torchgom.files.column_names import natural_key
from torchgom.files.no_answers import is_negation, is_no_answer


def non_answers(labels: list[Label]) -> list[Label]:
    """Those such as Refused, Don't know and Not applicable, which have no place on a scale."""
    if all(isinstance(label, str) and re.fullmatch("[A-Z]{2}", label) for label in labels):  # Denmark and Namibia
        return []
    non_answers = [label for label in labels if isinstance(text := answer_key(label), str) and is_no_answer(text)]
    if any(
        re.search(r"\bsure$", str(answer_key(label))) for label in labels if label not in non_answers
    ):  # a scale of sureness
        return [label for label in non_answers if not str(answer_key(label)).endswith("sure")]
    return non_answers


def known_scale(labels: list[Label]) -> list[Label] | None:
    """The labels from low to high, if they are numbers or their wording gives an order."""
    keys = [answer_key(label) for label in labels]
    if all(isinstance(folded, float) for folded in keys):
        return sorted(labels, key=answer_key)
    texts = [str(folded).removesuffix(".0") for folded in keys]
    for read in (by_list, by_rate, by_amount, by_code, by_degree):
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


Places = Sequence[float | tuple[float, float]] | None

_LISTED = [
    "n|no|nay|maybe|perhaps|y|yes|yea",
    "definitely not|no|probably not|might or might not|maybe|possibly|probably|probably yes|very probably|yes"
    "|definitely|definitely yes",
    "definitely will not|probably will not|might or might not|probably will|definitely will",
    "definitely would not|probably would not|might or might not|probably would|definitely would",
    "f|t",
    "incorrect|wrong|no credit|partial|partial credit|partly correct|partially correct|correct|right|full credit",
    "absent|present",
    "fail|pass",
    "off|on",
    "against|for",
    "never|not at all|none of the time|at no time|never or almost never|almost never|hardly ever|very rarely|rarely"
    "|seldom|not often|infrequently|a little of the time|once in a while|occasionally|several days|sometimes"
    "|some of the time|less than half the time|about half the time|more than half the time|more than half the days"
    "|a good bit of the time|fairly often|quite often|often|frequently|usually|very often|very frequently"
    "|most of the time|nearly every day|almost always|nearly always|always or almost always|always|all the time"
    "|all of the time",
    "none|none at all|nothing|not at all|very low|minimal|very mild|hardly any|very little|low|not much|not very much"
    "|little|a little|only a little|a little bit|slight|slightly|few|mild|some|somewhat|mid|middle|medium|moderate"
    "|moderately|a moderate amount|a fair amount|quite a bit|quite a lot|high|many|much|most|a lot|very|very much"
    "|severe|a great deal|very high|very severe|extreme|extremely|completely|all",
    "not at all|to a very small extent|to a small extent|to a little extent|to some extent|to a moderate extent"
    "|to a large extent|to a great extent|to a very large extent|to a very great extent",
    "terrible|awful|very poor|very bad|poor|bad|below average|fair|only fair|acceptable|satisfactory|ok|okay|average"
    "|neutral|above average|good|very good|great|excellent|outstanding",
    "far below average|somewhat below average|below average|slightly below average|average|slightly above average"
    "|above average|somewhat above average|far above average",
    "not a problem|minor problem|moderate problem|major problem|serious problem",
    "far too little|too little|about right|just right|too much|far too much",
    "not at all important|not important|of little importance|slightly important|somewhat important"
    "|of average importance|moderately important|important|very important|essential|absolutely essential",
]
_DEGREES = [  # weakest first; the empty one is a label with no such word
    "not at all",
    "not",
    "not very|not too|not so|not that|not really|hardly|barely",
    "slightly|a little|a little bit|a bit|mildly|only a little",
    "somewhat|partly|partially|tend to|more or less",
    "moderately",
    "fairly|rather|pretty|reasonably|probably",
    "mostly|mainly|generally|largely",
    "",
    "quite",
    "very|highly|much|very much|a lot|greatly",
    "strongly",
    "extremely|very strongly",
    "completely|totally|entirely|absolutely|fully|definitely|exactly",
]
_PLAIN = _DEGREES.index("")
_DEGREE_OF = {words: place for place, row in enumerate(_DEGREES) for words in row.split("|") if words}
_OPPOSITES = (
    "bad good|poor good|poorly well|badly well|false true|difficult easy|hard easy|negative positive|worse better"
    "|oppose support|oppose favor|oppose favour|opposed supportive|less more|lower higher|low high|slow fast|sad happy"
    "|useless useful|weak strong|decreased increased|decrease increase|pessimistic optimistic|liberal conservative"
)
_MIDPOINT = re.compile(
    r"neutral|undecided|neither( .+ n?or .+)?|(about |stayed )?the same|no change|mixed|moderate|middle of the road"
)

_DAYS = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "fortnight": 14, "month": 30, "year": 365}
_UNIT = f"({'|'.join(_DAYS)})"
_TIMES = {"once": 1, "once or twice": 1.5, "twice": 2, "a couple of times": 2, "a few times": 2.5, "several times": 3}
_EVERY = {"daily": "day", "everyday": "day", "weekly": "week", "monthly": "month", "yearly": "year", "annually": "year"}
_BELOW = r"less than|less often than|fewer than|under|below|up to|younger than|<"
_ABOVE = r"more than|over|above|older than|at least|>"
_AMOUNT = re.compile(
    rf"(?:({_BELOW})|({_ABOVE}))? ?[$£€]?(\d[\d,]*(?:\.\d+)?)(k|%)?(?: ?(?:-|to|or) ?[$£€]?\d[\d,.]*(k|%)?)?\+?"
    rf"(?: or (?:more|less))?(?: {_UNIT}s?| times?)?(?: old| ago)?(?: (?:or|and) (\w+))?"
)


def by_list(labels: list[str]) -> Places:
    for scale in (text.split("|") for text in _LISTED):
        if set(labels) <= set(scale):
            return [scale.index(label) for label in labels]
    return None


def by_degree(labels: list[str]) -> Places:
    """One quality in degrees, from "not at all useful" to "extremely useful", or two opposites about a midpoint."""
    split = [None if _MIDPOINT.fullmatch(label) else _degree(label) for label in labels]
    qualities = list(dict.fromkeys(pair[1] for pair in split if pair))
    if len(qualities) == 1 and None not in split:
        return [pair[0] for pair in split if pair]
    low = next((one for one in qualities for other in qualities if _opposes(one, other)), None)
    if len(qualities) != (2 if low else 1):
        return None
    low = low or next((one for one in qualities if one.startswith(("dis", "un"))), None)

    def place(degree: int, quality: str) -> float:
        negated = degree < _DEGREE_OF["slightly"]
        return degree - 3 * _PLAIN if negated and quality != low else -degree if quality == low else degree

    return [place(*pair) if pair else 0 for pair in split]


def by_rate(labels: list[str]) -> Places:
    """How often: never, less than once a month, 2-3 times a week, daily."""
    rates = [_rate(label) for label in labels]
    return None if None in rates else [rate for rate in rates if rate is not None]


def by_amount(labels: list[str]) -> Places:
    """Bands of a quantity: under 18, 18-24, 65 or older; $10,000 to $19,999; 6 months, 2 years."""
    places = []
    for label in labels:
        if not (match := _AMOUNT.fullmatch("0" if label in ("none", "never") else label)):
            return None
        below, above, number, *thousands, unit, side = match.groups()
        value = float(number.replace(",", "")) * (1000 if "k" in thousands else 1) * _DAYS.get(unit, 1)
        places.append((value, -1.0 if below or side in ("less", "under", "younger", "fewer") else float(bool(above))))
    return places


def by_code(labels: list[str]) -> Places:
    """Labels that carry their number, first ("1 Extremely well"), last ("Agree (4)") or as all that differs (CL0)."""
    first = [re.match(rf"[(\[]?([+-]?\d+)(?!\d|[.,]\d|\s*(?:-\s*\d|times?\b|{_UNIT}))", label) for label in labels]
    last = [re.search(r"(?:^|[\s(\[=])([+-]?\d+)[)\]]?$", label) for label in labels]
    only = [re.search(r"(\d+)", label) for label in labels]
    alike = len({re.sub(r"\d+", "", label, count=1) for label in labels}) == 1
    for ends in (first, last, only if alike else [None]):
        if all(ends):
            return [int(match[1]) for match in ends if match]
    return None


def _degree(label: str) -> tuple[int, str]:
    label = re.sub(r"^not (.+) at all$", r"not at all \1", label)
    for words in sorted(_DEGREE_OF, key=len, reverse=True):
        if label.startswith(f"{words} ") or label.endswith(f" {words}"):
            return _DEGREE_OF[words], label.removeprefix(f"{words} ").removesuffix(f" {words}")
    return _PLAIN, label


def _opposes(low: str, high: str) -> bool:
    prefixed = any(low == prefix + high for prefix in ("dis", "un", "in", "im", "ir", "non "))
    return prefixed or f"{low} {high}" in _OPPOSITES.split("|")


def _rate(label: str) -> float | None:
    """Times a day."""
    if label in ("never", "less often", "rarely", "seldom"):
        return 0 if label == "never" else 1e-9
    label = re.sub(r"^(almost|nearly) ", "less than ", re.sub(r"^about | or (more|so)$", "", label))
    for word, unit in _EVERY.items():
        label = label.replace(word, f"every {unit}")
    match = re.fullmatch(
        rf"(?:({_BELOW}) |({_ABOVE}) )?(?:({'|'.join(_TIMES)}) |(\d+)(?: ?(?:-|to|or) ?\d+)? (?:times?|days?) )?"
        rf"(?:a|an|per|every|each) {_UNIT}",
        label,
    )
    if not match:
        return None
    below, above, word, number, unit = match.groups()
    return float(number or _TIMES.get(word, 1)) / _DAYS[unit] * (0.99 if below else 1.01 if above else 1)
