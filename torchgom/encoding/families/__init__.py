"""The response families, by name."""

from torchgom.encoding.families.categorical import Categorical
from torchgom.encoding.families.counts import Counts
from torchgom.encoding.families.dosage import Dosage
from torchgom.encoding.families.family import Family

FAMILIES: dict[str, Family] = {"categorical": Categorical(), "counts": Counts(), "dosage": Dosage()}

__all__ = ["FAMILIES", "Family"]
