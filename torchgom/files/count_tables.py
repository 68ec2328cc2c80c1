"""Tables of counts: what the tools that write them add to the counts, and turning one that has a row a feature."""

import re

import pandas as pd

from torchgom._messages import InputError, either, listing, warn
from torchgom.files.arrays import ArrayContents, as_texts, with_features
from torchgom.files.contents import Contents
from torchgom.files.source import NeedsOptionError

_HTSEQ = ("no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique")
_FEATURECOUNTS = "featureCounts' annotation"
_COUNTERS = [
    ("HTSeq's counters", [f"{prefix}{name}" for prefix in ("__", "X__") for name in _HTSEQ], 1),  # R adds the X
    ("HTSeq's counters", [f"--{name.replace('_', '-')}" for name in _HTSEQ], 1),  # as Seurat renames them
    ("HTSeq's counters", _HTSEQ, 2),  # as older versions wrote them, of which one alone may be a word
    ("STAR's counters", ("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"), 1),
    ("mothur's own columns", ("label", "numOtus"), 2),
    (_FEATURECOUNTS, ("Chr", "Start", "End", "Strand", "Length"), 5),
]
"""What a tool adds, under which names, and how many of those a table must have to be that tool's."""
_FEATURE_ID = re.compile(
    r"#?((ncbi|ensembl|entrez|gene|feature|otu|asv|tax|taxonomy|transcript|probe)[ _.]?)*id|entrez\w*|gene",
    re.IGNORECASE,
)
_SYMBOL = re.compile(r"(gene|hgnc|mgi)?[ _.]?symbol|(external_)?gene[ _.]?name", re.IGNORECASE)
_CHROMOSOME = re.compile(r"#?(chr|chrom|chromosome|seqnames?|contig)(_name)?", re.IGNORECASE)
_ENDS = re.compile(r"(chrom|gene_)?(start|end|stop)(_position)?", re.IGNORECASE)


def mark_counters(contents: Contents) -> None:
    names, first = set(contents.measured), contents.columns[0]
    for what, own, least in _COUNTERS:
        if len(present := [name for name in own if name in names]) >= least:
            contents.leave_out(present, what)
    if "numOtus" in contents.left_out and "Group" in names:
        contents.id_column = "Group"
    if first == "N_unmapped" and len(contents.left_out) == 1 and contents.columns[-1].isdigit():
        raise NeedsOptionError(f"{contents.path.name} starts with STAR's counters. Give 0 as the header_row option.")


def warn_if_not_transposed(contents: Contents) -> None:
    """Of a table that is read with a row a subject."""
    if _FEATURECOUNTS in contents.left_out.values():
        remedy = either("Read it with transpose=True", "Add --data.transpose true")
        warn(f"{contents.path.name} is from featureCounts, so its rows are genes and not subjects. {remedy}.")


def transposed(contents: Contents, id_column: str | None) -> ArrayContents:
    """The columns' names become the ids. The rows are named by their row names, or else by the first column of text."""
    subjects, file = contents.measured, contents.path.name
    values, names = contents.take(subjects, slice(None)), contents.row_names(slice(None))
    described = pd.DataFrame()
    contents.warn_of_left_out()
    if isinstance(values, pd.DataFrame):
        described = values[_describing_columns(values, names, file)]
        values = values.drop(columns=described.columns)
        subjects, values = list(values.columns), values.to_numpy()
        _warn_if_header_is_data(subjects, file)
    side = pd.DataFrame(index=pd.Index(subjects, name=id_column) if contents.is_named else range(len(subjects)))
    matrix = values.T.tocsr() if hasattr(values, "tocsr") else values.T.copy()
    if names is None and not described.shape[1]:
        return ArrayContents(contents.path, matrix, None, side)
    turned = with_features(contents.path, matrix, _features(described, names, file), side)
    mark_counters(turned)
    return turned


def _warn_if_header_is_data(subjects: list[str], file: str) -> None:
    if all(map(str.isdigit, subjects)) and subjects != sorted(subjects, key=int):
        warn(
            f"The subjects of {file} are named {listing(subjects, 3)}, which look like counts. If it has no header, "
            "give 0 as the header_row option."
        )


def _describing_columns(table: pd.DataFrame, names: pd.Index | None, file: str) -> list[str]:
    """Those that are no subjects: text, numbers under a name such as GeneID, and places on a chromosome."""
    patterns = [_FEATURE_ID, _CHROMOSOME] + [_ENDS] * any(map(_CHROMOSOME.fullmatch, table))
    named = {name for name in table if any(pattern.fullmatch(name) for pattern in patterns)}
    described = [name for name, kind in table.dtypes.items() if kind.kind not in "biuf" or name in named]
    if names is None and not described:
        raise InputError(
            f"No column of text names the rows of {file}. Add the features' names as the first or, if "
            f"{table.columns[0]!r} holds their numbers, call it id."
        )
    names, rest = (table[described[0]], described[1:]) if names is None else (names, described)
    for name in (name for name in rest if name not in named):
        is_word = pd.to_numeric(table[name].astype(object), errors="coerce").isna() & table[name].notna()
        if is_word.sum() < table[name].count() / 2:
            is_word = is_word if is_word.any() else table[name].astype(str).str.match(r"0\d|\d{16}")
            row = int(is_word.argmax())
            raise InputError(
                f"The column {name!r} of {file} has {listing(table[name][is_word].unique(), 3)} among its numbers, "
                f"first in its row {row + 1:,} ({list(names)[row]!r}). Correct it."
            )
    return described


def _features(described: pd.DataFrame, names: pd.Index | None, file: str) -> pd.DataFrame:
    """As `with_features` takes them, from the columns that describe them and any row `names`."""
    if described.shape[1] > (names is None):
        warn(f"The columns {listing(described)} of {file} describe the features, and are not read as subjects.")
    texts = {name: as_texts(column) for name, column in described.items()}
    features = {"name": as_texts(_names(described) if names is None else names)}
    for name, own in texts.items():
        if own != features["name"] and _FEATURE_ID.fullmatch(name) and described[name].is_unique:
            features.setdefault("id", own)
        elif own != features["name"] and _SYMBOL.fullmatch(name):
            features.setdefault("symbol", own)
    if n_nameless := features["name"].count(""):
        warn(f"{n_nameless:,} row(s) of {file} have no name. They are kept, under their ids or as 'nan'.")
        pairs = zip(features["name"], features.get("id", features["name"]), strict=True)
        features["name"] = [name or own or "nan" for name, own in pairs]
    return pd.DataFrame(features)


def _names(described: pd.DataFrame) -> pd.Series:
    """The first column of text that tells most features apart, or else their ids, or else their places: chr1:10-20."""
    ends = [name for name in described if _ENDS.fullmatch(name)]
    chromosomes = [name for name in described if _CHROMOSOME.fullmatch(name)]
    others = described.drop(columns=[*chromosomes, *ends])
    distinct = [name for name, column in others.items() if 2 * column.nunique() > len(column)]
    if distinct:
        return others[next((name for name in distinct if others[name].dtype.kind not in "biuf"), distinct[0])]
    if len(ends) < 2:
        return described.iloc[:, 0]
    chromosome, start, end = (described[name].astype(str) for name in (chromosomes[0], *ends[:2]))
    return chromosome + ":" + start + "-" + end
