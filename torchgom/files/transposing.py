"""Tables of counts with a row a feature and a column a subject."""

import pandas as pd

from torchgom._messages import InputError, listing, warn
from torchgom.files.arrays import ArrayContents
from torchgom.files.column_names import made_unique
from torchgom.files.contents import Contents


def transposed(contents: Contents, id_column: str | None) -> ArrayContents:
    """The columns' names become the ids. The rows are named by their row names, or else by the first column of text."""
    values, names, file = contents.take(contents.measured, slice(None)), contents.row_names(slice(None)), contents.path
    ids = contents.measured
    if isinstance(values, pd.DataFrame):
        text = [name for name, kind in values.dtypes.items() if kind.kind not in "biuf"]
        for name in text[names is None :]:
            is_word = pd.to_numeric(values[name].astype(object), errors="coerce").isna() & values[name].notna()
            if is_word.mean() < 0.5:
                words = listing(values[name][is_word].unique(), 3)
                raise InputError(f"The column {name!r} of {file.name} has {words} among its numbers. Correct it.")
        if names is None and not text:
            raise InputError(f"No column of text names the rows of {file.name}. Add the features' names as the first.")
        if passed := text[names is None :]:
            warn(f"The columns {listing(passed)} of {file.name} hold text, so they are not subjects and are left out.")
        names = pd.Index(values[text[0]]) if names is None else names
        ids, values = [name for name in ids if name not in text], values.drop(columns=text).to_numpy()
    side = pd.DataFrame(index=pd.Index(ids, name=id_column) if contents.is_named else range(len(ids)))
    matrix = values.T.tocsr() if hasattr(values, "tocsr") else values.T.copy()
    return ArrayContents(file, matrix, None if names is None else made_unique(list(map(str, names))), side)
