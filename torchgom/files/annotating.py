"""Writing results into a copy of an AnnData file."""

import shutil
from pathlib import Path

import pandas as pd

from torchgom.files.column_names import made_unique
from torchgom.files.optional_imports import require


def annotate(original: Path, copy: Path, memberships: pd.DataFrame, item_probs: pd.DataFrame) -> None:
    """Memberships go in obsm["X_gom"] and profiles in varm["gom"], with NaN for a feature that has no row."""
    io = require("anndata.io", "anndata", original)
    shutil.copyfile(original, copy)
    with require("h5py", "anndata", original).File(copy, "r+") as file:
        features = made_unique(list(map(str, io.read_elem(file["var"]).index)))
        for group, key, values in (("obsm", "X_gom", memberships), ("varm", "gom", item_probs.reindex(features))):
            if group not in file:
                io.write_elem(file, group, {})
            io.write_elem(file[group], key, values.to_numpy())
