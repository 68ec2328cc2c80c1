"""Reading PLINK's .bed files, with the .bim and .fam files beside them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchgom._messages import InputError
from torchgom.files import size_limits
from torchgom.files.arrays import ArrayContents
from torchgom.files.column_names import made_unique
from torchgom.files.libraries import reading, require
from torchgom.files.source import Options

_BLOCK_BYTES = 1 << 24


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


def read_bed(path: Path, options: Options, id_column: str | None) -> ArrayContents:
    """Subjects go by their own ids. `fid`, `sex` and `pheno` are further columns."""
    for other in (path.with_suffix(".bim"), path.with_suffix(".fam")):
        if not other.is_file():
            raise InputError(f"{path.name} needs {other.name} beside it. Put the three files in one folder.")
    bed = require("bed_reader", "plink", path).open_bed(path)
    names = bed.sid.tolist()
    if "." in names:
        places = zip(names, bed.chromosome.tolist(), bed.bp_position.tolist(), strict=True)
        names = [f"{chromosome}:{position}" if name == "." else name for name, chromosome, position in places]
    side = pd.DataFrame({"fid": bed.fid, "sex": bed.sex, "pheno": bed.pheno}, index=pd.Index(bed.iid, name="iid"))
    side = side.mask(side.isin({"sex": [0], "pheno": ["-9"]}))
    return ArrayContents(path, _Genotypes(bed, path), made_unique(names), side)
