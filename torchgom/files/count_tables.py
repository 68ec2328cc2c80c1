"""Tables of counts: what the tools that write them add to the counts, and turning one that has a row a feature."""

import re

import pandas as pd

from torchgom._messages import InputError, either, listing, warn
from torchgom.files.arrays import ArrayContents, with_features
from torchgom.files.contents import Contents

_HTSEQ = ("no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique")
_COUNTERS = [
    ("HTSeq's counters", [f"{prefix}{name}" for prefix in ("__", "X__") for name in _HTSEQ], 1),  # R adds the X
    ("HTSeq's counters", _HTSEQ, 2),  # as older versions wrote them, of which one alone may be a word
    ("STAR's counters", ("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"), 1),
    ("mothur's own columns", ("label", "numOtus"), 2),
    ("featureCounts' annotation", ("Chr", "Start", "End", "Strand", "Length"), 5),
]
"""What a tool adds, under which names, and how many of those a table must have to be that tool's."""
_FEATURE_ID = re.compile(
    r"#?((ncbi|ensembl|entrez|gene|feature|otu|asv|tax|taxonomy|transcript|probe)[ _.]?)*id|entrez\w*|gene",
    re.IGNORECASE,
)
_PLACE = re.compile(r"#?(chr|chrom|chromosome|seqnames?|contig)(_name)?", re.IGNORECASE)


def mark_counters(contents: Contents) -> None:
    names = set(contents.measured)
    for what, own, least in _COUNTERS:
        if len(present := [name for name in own if name in names]) >= least:
            contents.leave_out(present, what)
    if "numOtus" in contents.left_out and "Group" in names:
        contents.id_column = "Group"


def transposed(contents: Contents, id_column: str | None) -> ArrayContents:
    """The columns' names become the ids. The rows are named by their row names, or else by the first column of text."""
    values, names, subjects = contents.take(contents.measured, slice(None)), contents.row_names(slice(None)), None
    features = {} if names is None else {"name": names}
    contents.warn_of_left_out()
    if isinstance(values, pd.DataFrame):
        described = _describing_columns(values, names, contents.path.name)
        features = _features(values[described], names, contents.path.name)
        values = values.drop(columns=described)
        subjects, values = list(values.columns), values.to_numpy()
    subjects = contents.measured if subjects is None else subjects
    side = pd.DataFrame(index=pd.Index(subjects, name=id_column) if contents.is_named else range(len(subjects)))
    matrix = values.T.tocsr() if hasattr(values, "tocsr") else values.T.copy()
    if not features:
        return ArrayContents(contents.path, matrix, None, side)
    texts = {role: ["" if pd.isna(value) else str(value) for value in own] for role, own in features.items()}
    if n_nameless := texts["name"].count(""):
        warn(f"{n_nameless:,} row(s) of {contents.path.name} have no name. They are kept, under their ids or as 'nan'.")
        texts["name"] = [
            name or own or "nan" for name, own in zip(texts["name"], texts.get("id", texts["name"]), strict=True)
        ]
    turned = with_features(contents.path, matrix, pd.DataFrame(texts), side)
    mark_counters(turned)
    return turned


def _describing_columns(table: pd.DataFrame, names: pd.Index | None, file: str) -> list[str]:
    """Those that are no subjects: text, and whole numbers under a name such as GeneID."""
    described = [
        name
        for name, kind in table.dtypes.items()
        if kind.kind not in "biuf" or _PLACE.fullmatch(name) or _FEATURE_ID.fullmatch(name)
    ]
    if names is None and not described:
        first = table.columns[0]
        raise InputError(
            f"No column of text names the rows of {file}. Add the features' names as the first or, if {first!r} holds "
            "their numbers, call it id."
        )
    names, rest = (table[described[0]], described[1:]) if names is None else (names, described)
    for name in (name for name in rest if not (_PLACE.fullmatch(name) or _FEATURE_ID.fullmatch(name))):
        is_word = pd.to_numeric(table[name].astype(object), errors="coerce").isna() & table[name].notna()
        if is_word.sum() < table[name].count() / 2:
            is_word = is_word if is_word.any() else table[name].astype(str).str.match(r"0\d|\d{16}")
            row = int(is_word.argmax())
            raise InputError(
                f"The column {name!r} of {file} has {listing(table[name][is_word].unique(), 3)} among its numbers, "
                f"first in its row {row + 1:,} ({list(names)[row]!r}). Correct it."
            )
    return described


def _features(described: pd.DataFrame, names: pd.Index | None, file: str) -> dict[str, pd.Index]:
    """Their `name`, and their `id` or `symbol` if another column has that."""
    if names is None:
        worded = [name for name, kind in described.dtypes.items() if kind.kind not in "biuf"]
        first = next((name for name in (*worded, *described) if not _PLACE.fullmatch(name)), described.columns[0])
        names, described = pd.Index(described[first]), described.drop(columns=first)
    if described.shape[1]:
        warn(
            f"The columns {listing(described)} of {file} describe the features. They are no subjects, and are left out."
        )
    features = {"name": names}
    for name, column in described.items():
        if _FEATURE_ID.fullmatch(name) and column.is_unique:
            features.setdefault("id", pd.Index(column))
        elif re.fullmatch(r"(gene|hgnc|mgi)?[ _.]?symbol|(external_)?gene[ _.]?name", name, re.IGNORECASE):
            features.setdefault("symbol", pd.Index(column))
    return features


def warn_if_not_transposed(contents: Contents) -> None:
    """Of a table that is read with a row a subject."""
    if "featureCounts' annotation" in contents.left_out.values():
        remedy = either("Read it with transpose=True", "Add --data.transpose true")
        warn(f"{contents.path.name} is from featureCounts, so its rows are genes and not subjects. {remedy}.")
