"""PLINK's files of genotypes, the commands that convert others into them, and ADMIXTURE's files of results."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing, warn
from torchgom.files import size_limits
from torchgom.files.arrays import ArrayContents, as_frame
from torchgom.files.column_names import Note, as_written, made_unique
from torchgom.files.contents import Contents, FrameContents
from torchgom.files.csv_reading import parse_text
from torchgom.files.decoding import read_utf8
from torchgom.files.libraries import reading, require
from torchgom.files.no_answers import NO_CALL
from torchgom.files.source import Options

_BLOCK_BYTES = 1 << 24
_MARKERS_EXAMINED = 2000
_PEDIGREE = ["FID", "IID", "SID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_VARIANT = ["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT"]
"""The leading columns of a .raw file, and of a .traw file."""
_COUNTED = re.compile(r"(?P<id>.+)_(?P<counted>[^_(]+)(\(/(?P<other>.+)\))?")
"""A column of a .raw file: rs1_A, or rs1_A(/G)."""


# .bed, with its .bim and .fam


class _Genotypes:
    """Copies of each marker's first allele, with -127 for no call. Only the rows that are asked for are read."""

    ndim, dtype = 2, np.dtype(np.int8)

    def __init__(self, bed: Any, path: Path) -> None:
        self.bed, self.path, self.shape = bed, path, bed.shape

    def __getitem__(self, rows: slice) -> np.ndarray:
        n, width = len(range(self.shape[0])[rows]), self.shape[1]
        size_limits.check_memory(n * width, self.path)
        genotypes, step = np.empty((n, width), self.dtype), max(1, _BLOCK_BYTES // max(n, 1))
        with reading(self.path, "PLINK"):
            for markers in (slice(start, start + step) for start in range(0, width, step)):
                genotypes[:, markers] = self.bed.read(np.s_[rows, markers], dtype="int8", order="C")
        return genotypes


class _BedContents(ArrayContents):
    def frame(self, columns: Sequence[str]) -> pd.DataFrame:
        part = self.take(columns, slice(None))
        if isinstance(part, np.ndarray) and (part == NO_CALL).any():
            part = np.where(part == NO_CALL, np.float32("nan"), part)
        return as_frame(part, columns)


def read_bed(path: Path, options: Options, id_column: str | None) -> ArrayContents:
    """`fid`, `sex` and `pheno` are further columns."""
    bim, fam = path.with_suffix(".bim"), path.with_suffix(".fam")
    for other in (bim, fam):
        if not other.is_file():
            raise InputError(f"{path.name} needs {other.name} beside it. Put the three files in one folder.")
    markers, people = _fields(bim, least=5), _fields(fam, least=6)  # a .bim may lack the genetic distance
    _check_sizes(path, [person[1] for person in people], len(markers))
    bed = require("bed_reader", "plink", path).open_bed(path, iid_count=len(people), sid_count=len(markers))

    fid, iid, _, _, sex, pheno, *_ = (pd.Series(column, dtype=object) for column in zip(*people, strict=True))
    side = pd.DataFrame({"fid": fid, "sex": _sexes(sex), "pheno": _phenotypes(pheno, fam, as_levels=True)})
    side.index = _ids(fid, iid).rename("iid")
    ids = [f"{marker[0]}:{marker[-3]}" if marker[1] == "." else marker[1] for marker in markers]
    contents = _BedContents(path, _Genotypes(bed, path), made_unique(ids), side)
    contents.notes = _notes(contents.measured, ids, [f"{marker[-2]}/{marker[-1]}" for marker in markers])
    return contents.on_sheet(options.sheet)


def _fields(path: Path, least: int) -> list[list[str]]:
    """Of each line but comments and a header. Any spaces or tabs separate them."""
    with reading(path, "PLINK"):
        lines = read_utf8(path).decode().splitlines()
    rows: list[list[str]] = []
    for number, fields in enumerate(map(str.split, lines), 1):
        if not fields or fields[0].startswith("#") or fields[:2] == _PEDIGREE[:2]:
            continue
        if len(fields) < least or (rows and len(fields) != len(rows[0])):
            raise InputError(
                f"Line {number:,} of {path.name} has {len(fields)} fields, where {len(rows[0]) if rows else 6} are "
                "expected. Take any space out of its ids, or add the fields that it lacks."
            )
        rows.append(fields)
    return rows


def _check_sizes(path: Path, people: list[str], n_markers: int) -> None:
    """A marker takes a byte for every four subjects. What is left of its last byte is the same for all markers."""
    with path.open("rb") as file:
        start = file.read(3)
    if start[:2] != b"l\x1b":
        raise InputError(f"{path.name} does not start as PLINK's .bed files do. Write it with plink --make-bed.")
    n, by_marker, names = len(people), start[2:] == b"\x01", (f"{path.stem}.fam", f"{path.stem}.bim")
    shape = (n_markers, -(-n // 4)) if by_marker else (n, -(-n_markers // 4))
    remedy = "Use the three files that were written together. To leave subjects out, use plink --remove."
    if not all(shape) or path.stat().st_size != 3 + shape[0] * shape[1]:
        raise InputError(
            f"{path.name} has {path.stat().st_size:,} bytes, but the {n:,} lines of {names[0]} and the {n_markers:,} "
            f"of {names[1]} take {3 + shape[0] * shape[1]:,}. One has lost or gained lines, or is cut short. {remedy}"
        )
    if not by_marker:
        return
    last_bytes = np.memmap(path, np.uint8, "r", 3, shape)[:: 1 + n_markers // _MARKERS_EXAMINED, -1]
    of_last, beyond = (last_bytes.astype(int) >> 2 * ((n - 1) % 4 + step) & 3 for step in (0, 1))
    if (beyond != beyond[0]).any():
        raise InputError(
            f"{path.name} holds more subjects than the {n:,} lines of {names[0]}, so the ids would belong to the wrong "
            f"genotypes. {remedy}"
        )
    if n % 4 != 1 and len(of_last) >= 50 and not of_last.any():
        warn(
            f"The last subject of {path.name}, {people[-1]!r}, has two copies of the first allele at every marker. So "
            f"it seems that {names[0]} has a line too many, and that the ids are shifted. {remedy}"
        )


def _ids(fid: pd.Series, iid: pd.Series) -> pd.Index:
    """A subject's own id need be unique only within its family."""
    return pd.Index(iid) if iid.is_unique or fid.nunique() < 2 else _with_family(fid, iid)


def _with_family(fid: pd.Series, iid: pd.Series) -> pd.Index:
    return pd.Index(fid.astype(str) + "_" + iid.astype(str))


def _sexes(codes: pd.Series) -> pd.Series:
    """1 is male and 2 female. Anything else is unknown."""
    return codes.astype(str).str.upper().str.removesuffix(".0").map({"1": 1, "M": 1, "2": 2, "F": 2})


def _phenotypes(values: pd.Series, path: Path, *, as_levels: bool) -> pd.Series:
    """-9 is missing. So is 0 beside controls (1) and cases (2), which may be `as_levels`. Others are measurements."""
    values = values.mask(values.astype(str).str.upper().isin(["NA", "NAN", "NONE", "."]))
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.count() < values.count():
        return values.mask(numbers.isin([-9, 0]))
    numbers = numbers.mask(numbers == -9)
    if not (present := set(numbers.dropna())) <= {0, 1, 2}:
        return numbers
    if present == {0, 1}:  # PLINK would keep only the 1s, unless it were told --1
        warn(f"The phenotypes of {path.name} are only 0 and 1, so 0 is read as a control, and not as missing.")
    else:
        numbers = numbers.mask(numbers == 0)
    return numbers.map({0: "0", 1: "1", 2: "2"}) if as_levels else numbers


def _notes(names: list[str], ids: list[str], alleles: list[str]) -> dict[str, Note]:
    """Markers that need no id share their notes, since there may be millions."""
    shared = cache(lambda pair: Note(alleles=pair))
    if names == ids:
        return dict(zip(names, map(shared, alleles), strict=True))
    return {name: Note(id=own, alleles=pair) for name, own, pair in zip(names, ids, alleles, strict=True)}


# Text: .raw, .traw, and tables of phenotypes or covariates


def read_raw(path: Path, options: Options, id_column: str | None) -> Contents:
    """A .raw file, or a .traw file, which has a row a marker. Either may be too wide to guess its separator from."""
    data = read_utf8(path, options.encoding)
    if re.match(rb"(#?FID|#IID|CHR)[ \t]", data):
        sep = "\t" if b"\t" in data[:20] else " "
        options = replace(options, sep=options.sep or sep, header_row=options.header_row or 1)
    is_by_marker = data[:200].upper().split()[:6] == [name.encode() for name in _VARIANT]
    table = parse_text(data, path, options, "SNP" if is_by_marker else id_column or "IID")
    if not is_by_marker:
        return table
    chromosome, name, _, position, counted, other = (table.table[name].astype(str) for name in table.columns[:6])
    ids = name.mask(table.table.iloc[:, 1].isna(), chromosome + ":" + position).tolist()
    genotypes, people = table.table.iloc[:, 6:], pd.Index(table.columns[6:], name="iid")
    people = people.str.removeprefix("0_") if people.str.startswith("0_").all() else people  # no family
    if text := [name for name, kind in genotypes.dtypes.items() if kind.kind not in "iuf"]:
        raise InputError(f"The subjects {listing(text)} of {path.name} have text among their genotypes. Correct it.")
    contents = ArrayContents(
        path, genotypes.to_numpy(np.float32).T.copy(), made_unique(ids), pd.DataFrame(index=people)
    )
    contents.notes, contents.is_turned = _notes(contents.measured, ids, (counted + "/" + other).tolist()), True
    return contents


def mark_pedigree(contents: Contents) -> None:
    """A table that starts with FID and IID has its ids there. In a .raw file, the markers' names end in an allele."""
    leading = {}
    for name in contents.columns:
        if (role := name.removeprefix("#").upper()) not in _PEDIGREE:
            break
        leading[role] = name
    if not isinstance(contents, FrameContents) or list(leading)[:2] != _PEDIGREE[:2]:
        return
    frame, is_raw = contents.table, {"PAT", "MAT", "SEX", "PHENOTYPE"} <= leading.keys()
    fid, iid = frame[leading["FID"]], frame[leading["IID"]]
    contents.name_rows(_ids(fid, iid).rename(iid.name), _with_family(fid, iid))
    contents.leave_out(list(leading.values())[: None if is_raw else 2], "PLINK's own columns")
    if not is_raw:
        return
    contents.meanings = {
        leading["SEX"]: _sexes(frame[leading["SEX"]]),
        leading["PHENOTYPE"]: _phenotypes(frame[leading["PHENOTYPE"]], contents.path, as_levels=False),
    }
    contents.leave_out([x for x in contents.measured if as_written(x).endswith("_HET")], "PLINK's heterozygote columns")
    nameless = [name for name in contents.measured if name.startswith("._") or name != as_written(name)]
    if 2 * len(nameless) > len(contents.measured):
        raise InputError(
            f"Most markers of {contents.path.name} have no name of their own, such as {as_written(nameless[0])!r}, and "
            "it has no positions to know them by. Give the .bed file that it was made from."
        )
    contents.leave_out(nameless, "markers with no name of their own (a .bed file would keep them)")
    parts = [_COUNTED.fullmatch(as_written(name)) for name in contents.measured]
    for name, part in zip(contents.measured, parts, strict=True):
        if part:
            contents.notes[name] = Note(id=part["id"], alleles=f"{part['counted']}/{part['other'] or ''}")


# Other formats of genotypes


def refuse_unconverted(path: Path, options: Options) -> None:
    """For formats that PLINK converts. With a `header_row`, one of text is read as any table."""
    stem, _, ending = re.sub(r"\.(gz|bgz|zst)$", "", str(path)).rpartition(".")
    file, prefix, ending = shlex.quote(str(path)), shlex.quote(stem or ending), ending.lower()
    commands = {
        "vcf": f"plink2 --vcf {file} --max-alleles 2",
        "bcf": f"plink2 --bcf {file} --max-alleles 2",
        "pgen": f"plink2 --pfile {prefix} --max-alleles 2",
        "bgen": f"plink2 --bgen {file} ref-first --sample {prefix}.sample",
        "ped": f"plink --file {prefix}",
        "tped": f"plink --tfile {prefix}",
    }
    if ending not in commands and path.is_file():
        with path.open("rb") as opened:
            ending = "vcf" if opened.read(16) == b"##fileformat=VCF" else ending
    if ending in commands and options.header_row is None:
        raise InputError(
            f"{ending.upper()} files are not read. Convert {path.name} with `{commands[ending]} --allow-extra-chr "
            f"--make-bed --out {prefix}`, and give the .bed file that it writes."
        )


def write_admixture(stem: Path, memberships: pd.DataFrame, frequencies: pd.DataFrame) -> None:
    """`stem`.K.Q and `stem`.K.P. The `frequencies` are the counted allele's, and ADMIXTURE gives the other's."""
    for ending, table in (("Q", memberships), ("P", 1 - frequencies)):
        path = stem.with_name(f"{stem.name}.{table.shape[1]}.{ending}")
        table.to_csv(path, sep=" ", header=False, index=False, float_format="%.6f", na_rep="NaN", lineterminator="\n")
