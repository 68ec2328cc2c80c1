"""The words and numbers by which surveys say "no" or record that no answer was given. Labels come in lower case."""

import re

NO_CALL = -127
"""How `bed-reader` marks a missing genotype in an array of int8."""

_NEGATION = re.compile(
    r"(no|non|not|none|never|nein|nee|nej|nei|ne|nie|n[aã]o)\b|un(checked|selected|marked|vaccinated|employed)"
)
_NO_ANSWER = re.compile(
    r"(web )?refus(ed|al|e)( to \w+)?|declined?( to \w+)?|(i )?(do not|don'?t|did not|didn'?t) "
    r"(know|remember|recall|(wish|want) to \w+)( .*)?|dk(na)?|not sure|unsure|(can'?t|cannot|can not) (say|choose|tell)"
    r"|no (opinion|answer|response|data)|(not |in)applicable( .*)?|n\.?a\.?|nap|iap|(does not|doesn'?t) apply( to me)?"
    r"|(i )?(would |'d )?(prefer|rather) not (to )?\w+|(legitimate |valid )?skip(ped)?( on web)?|omitted( or invalid)?"
    r"|not (asked|answered|reached|administered|stated|ascertained|available)|unanswered|missing( .*)?|unknown"
    r"|wei(ss|ß) nicht|keine angabe|verweigert|ne sai[st] pas|refus|no sabe|no contesta|nan|null|[.?-]"
)
_CODE = re.compile(r"^[(\[]?-?\d+[)\]]?[\s.:=)-]*|\s*[(\[]-?\d+[)\]]$|[(\[]vol\w*\.?[)\]]")


def is_no_answer(label: str) -> bool:
    """Refused, Don't know, Not applicable and their like, also after a code or joined by a slash."""
    label = label.replace("\u2019", "'")
    text = _CODE.sub("", label.replace("n/a", "na")).strip(" ()") if label.strip(".?-") else label
    return bool(text) and all(_NO_ANSWER.fullmatch(part.strip()) for part in re.split(r"[/,;]", text))


def is_missing_code(value: float) -> bool:
    """Whether surveys often use this number for a missing answer: 9, 98, 999, -1, -77 and the like."""
    return value.is_integer() and bool(re.fullmatch(r"-1|-?(9*[789]|9+6|77+|88+|66+)", str(int(value))))


def is_negation(label: str) -> bool:
    """No, Not mentioned, Unchecked and their like."""
    return bool(_NEGATION.match(label))
