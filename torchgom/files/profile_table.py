"""A file of profiles: a row a feature and a column a profile, as item_probs.csv has them, or the other way round."""

from typing import Any

import pandas as pd

from torchgom._messages import InputError, listing
from torchgom.files.arrays import as_frame
from torchgom.files.column_names import ALLELE_COLUMNS, as_written
from torchgom.files.formats import open_file
from torchgom.files.source import NeedsOptionError, Options


def read_profiles(path: str, item_names: list[str]) -> Any:
    """What `GoM.fit` takes as `profiles`. The rows are named by the file's row names, or by its column of text.

    A first column of numbers names them too if it holds some of the `item_names`, as genes' numbers would.
    """
    if path.endswith(".P"):
        raise InputError(f"{path} names neither its markers nor their alleles. Give the fit's item_probs.csv.")
    try:
        contents = open_file(path, Options())
    except NeedsOptionError as error:
        raise InputError(f"{error} A file of profiles takes no options, so save it as a plain CSV file.") from None
    frame = as_frame(contents.take(contents.columns, slice(None)), contents.columns).reset_index(drop=True)
    alleles = frame[[name for name in ALLELE_COLUMNS if name in frame]]
    frame = frame.drop(columns=alleles.columns)
    if len(words := [name for name, kind in frame.dtypes.items() if kind.kind not in "iufb"]) == 1:
        frame = frame[[*words, *frame.columns.drop(words)]]
    first, names = frame.iloc[:, 0], contents.row_names(slice(None))
    is_numbered = (
        first.dtype.kind in "iu" and first.is_unique and 2 * first.astype(str).isin(item_names).sum() > len(first)
    )
    if first.dtype.kind not in "iufb" or is_numbered:
        frame, names = frame.iloc[:, 1:], pd.Index(first.astype(object))
    if text := [name for name, kind in frame.dtypes.items() if kind.kind not in "iuf"]:
        raise InputError(
            f"In {contents.path.name}, {listing(text)} must be numbers. A file of profiles has one column of names, "
            "and then a column for each profile."
        )
    frame.columns = pd.Index(map(as_written, frame.columns)) if contents.is_named else pd.RangeIndex(frame.shape[1])
    frame = frame.join(alleles) if alleles.shape[1] else frame
    return frame if names is None else frame.set_axis(names)
