"""The memberships' intervals as a table, laid out alike by both commands."""

import pandas as pd
from torch import Tensor

from torchgom.fitted.tables import by_profile


def interval_table(ends: tuple[Tensor, Tensor], ids: pd.Index, names: list[str]) -> pd.DataFrame:
    """The columns profile_1_lower, profile_1_upper, profile_2_lower and so on."""
    lower, upper = (by_profile(end, ids, names) for end in ends)
    named = {f"{name}_{end}": x[name].to_numpy() for name in lower for end, x in (("lower", lower), ("upper", upper))}
    return pd.DataFrame(named, index=ids)
