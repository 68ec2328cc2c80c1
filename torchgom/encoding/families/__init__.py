"""The response families, by name."""

from torchgom.encoding.families.categorical import Categorical
from torchgom.encoding.families.family import Family

FAMILIES: dict[str, Family] = {"categorical": Categorical()}

__all__ = ["FAMILIES", "Family"]
