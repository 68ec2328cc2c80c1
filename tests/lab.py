"""Made-up counts and genotypes, written as their tools write them."""

import gzip
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
from bed_reader import to_bed
from designs import counts, genotypes
from scipy import io, sparse

COUNTS = counts(60, 80, depth=300).responses.astype(int)
CELLS, GENES, IDS = ([f"{stem}{n}" for n in range(size)] for stem, size in (("cell", 60), ("g", 80), ("ENSG0", 80)))
TABLE = pd.DataFrame(COUNTS, CELLS, GENES)
COPIES = genotypes(62, 120, drift=0.3, missing=0.03).responses
PEOPLE, MARKERS = [f"p{n}" for n in range(62)], [f"rs{n}" for n in range(120)]
POSITIONS = pd.DataFrame(
    {"in_tissue": 1, "array_row": np.arange(60) // 8, "array_col": np.arange(60) % 8}, pd.Index(CELLS, name="barcode")
).assign(pxl_row_in_fullres=lambda x: 900 + 100 * x.array_row, pxl_col_in_fullres=lambda x: 70 + 100 * x.array_col)


def cells(values=COUNTS, names=GENES, **var):
    matrix = sparse.csr_matrix(values.astype(np.float32))
    return anndata.AnnData(matrix, pd.DataFrame(index=CELLS), pd.DataFrame(var, index=names))


def bed(path, copies=COPIES, alleles="AG", **properties):
    """`alleles` is one pair for all the markers, or a list of pairs."""
    first, second = zip(*[alleles] * copies.shape[1] if isinstance(alleles, str) else alleles, strict=True)
    own = {"iid": PEOPLE[: len(copies)], "sid": MARKERS[: copies.shape[1]], "allele_1": first, "allele_2": second}
    to_bed(path, copies, own | properties)
    return Path(path)


def raw(path, copies=COPIES, ending="_A", sep=" ", **pedigree):
    own = {"FID": 0, "IID": PEOPLE, "PAT": 0, "MAT": 0, "SEX": 2, "PHENOTYPE": -9} | pedigree
    markers = pd.DataFrame(copies, columns=[name + ending for name in MARKERS]).astype("Int64")
    pd.DataFrame(own).join(markers).to_csv(path, sep=sep, index=False, na_rep="NA")
    return Path(path)


def ten_x(folder, prefix=""):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with gzip.open(folder / f"{prefix}matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, sparse.coo_matrix(COUNTS.T))
    features = pd.DataFrame({"name": GENES, "kind": "Gene Expression"}, IDS)
    features.to_csv(folder / f"{prefix}features.tsv.gz", sep="\t", header=False)
    (folder / f"{prefix}barcodes.tsv").write_text("\n".join(CELLS))
    return folder


def ten_x_h5(path, genomes=()):
    """With two antibodies or, as Cell Ranger 2 wrote it, with a group for each of the `genomes`."""
    matrix = sparse.csr_matrix(COUNTS if genomes else np.column_stack([COUNTS, np.full((60, 2), 900)]))
    names = {"genes": IDS, "gene_names": GENES}
    if not genomes:
        kinds = ["Gene Expression"] * 80 + ["Antibody Capture"] * 2
        names = {"id": [*IDS, "CD3", "CD4"], "name": [*GENES, "CD3", "CD4"], "feature_type": kinds}
        names = {f"features/{key}": value for key, value in names.items()}
    with h5py.File(path, "w") as file:
        for group in map(file.create_group, genomes or ["matrix"]):
            group.update({key: np.array(value, "S") for key, value in (names | {"barcodes": CELLS}).items()})
            group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr, shape=matrix.shape[::-1])
    return Path(path)


def mtx(folder, text):
    """Two features and three barcodes. `text` follows the format's name in the first line."""
    Path(folder).mkdir(exist_ok=True)
    for name, own in {
        "matrix.mtx": f"%%MatrixMarket matrix {text}",
        "genes.tsv": "a\nb",
        "barcodes.tsv": "x\ny\nz",
    }.items():
        Path(folder, name).write_text(own)
    return folder
