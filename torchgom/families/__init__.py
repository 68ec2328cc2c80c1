"""The response families. Each owns its likelihood, and the rest of the package knows them only as a `Family`."""

from torchgom._messages import InputError, listing, warn
from torchgom.encoding.table import Table
from torchgom.families.categorical import Categorical
from torchgom.families.counts import Counts
from torchgom.families.dosage import Dosage
from torchgom.families.family import Family
from torchgom.families.gaussian import Gaussian
from torchgom.families.ordinal import Ordinal

FAMILIES: list[Family] = [Categorical(), Ordinal(), Counts(), Dosage(), Gaussian()]
"""The first is the default. `GoM`'s arguments `family` and `link` pick one."""

__all__ = ["FAMILIES", "Family", "family_named", "warn_of_another_family"]


def family_named(name: str, link: str, method: str) -> Family:
    """The family that these arguments pick, if the method can fit it."""
    names, links = dict.fromkeys(x.name for x in FAMILIES), {x.link: x for x in FAMILIES if x.name == name}
    if not links:
        raise InputError(f"family must be one of {listing(names)}; got {name!r}.")
    if link not in tuple(links):
        raise InputError(f"link must be one of {listing(links)} for family={name!r}; got {link!r}.")
    family = links[link]
    if method not in family.methods and link != FAMILIES[0].link:
        raise InputError(f'link={link!r} needs method="{family.methods[-1]}"; got {method!r}.')
    if method not in family.methods:
        raise InputError(f'method="{method}" does not take family={name!r}. Use method="{family.methods[-1]}".')
    return family


def warn_of_another_family(chosen: Family, responses: Table) -> None:
    """Any whole numbers pass for the default family's codes. Ask the others whether the first rows look like theirs."""
    if chosen.name == FAMILIES[0].name:
        values = responses.first_numbers()
        if advice := next(filter(None, (family.recognise(values) for family in FAMILIES)), None):
            warn(advice)
