"""Totals, ids and coordinates among counts and genotypes, and entries that are neither."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from lab import COPIES, COUNTS, MARKERS, TABLE, raw
from samples import encoded
from scipy import sparse

from torchgom import GoM, GoMWarning, InputError, read_table

pytestmark = pytest.mark.filterwarnings("error::torchgom.GoMWarning")
ROWS, TOTALS = np.arange(60), COUNTS.sum(1)
SOME = np.random.default_rng(0).integers(1, 30, 60)


@pytest.mark.parametrize(
    ("name", "values", "what"),
    [
        ("all", TOTALS, "a total"),
        ("before_filtering", 2 * TOTALS, "a total"),
        *((name, SOME, "a total") for name in ("Total", "nFeature_RNA", "library size", "__no_feature")),
        ("NegPrb1", ROWS % 9 == 0, "a negative control"),
        ("subject", ROWS, "an id"),
        *((name, SOME, "an id") for name in ("cell_ID", "Unnamed: 0", "fov")),
        *((name, ROWS // 8, "a coordinate") for name in ("x", "Y", "array_row", "x_centroid", "CenterX_global_px")),
    ],
)
@pytest.mark.parametrize("kind", [int, pd.SparseDtype(int, 0)])
def test_a_suspect_column_is_named(name, values, what, kind):
    with pytest.warns(GoMWarning, match=f"^'{name}' look.* like {what}, but is being fitted as a feature"):
        encoded(TABLE.assign(**{name: values}).astype(kind), family="counts")


@pytest.mark.parametrize(
    ("name", "values", "what"),
    [("pooled", COUNTS.sum(0), "a total"), ("Length", 900, "an annotation"), ("entrez", range(80), "an id")],
)
def test_a_suspect_row_is_named(name, values, what):
    table = TABLE.T.assign(**{name: values}).T
    with pytest.warns(GoMWarning, match=f"^'{name}' look.* like {what}, but is being fitted as a subject"):
        encoded(table, family="counts")


def test_words_and_genes_with_such_names_are_not_suspected():
    rare = SOME * (ROWS % 3 == 0)
    table = TABLE.assign(total=rare, x=rare, id=rare, end=rare, ID2=SOME, Sum1=SOME, Lat2=SOME)
    assert encoded(table, family="counts").items.n_cols == 87


def test_a_pedigree_is_left_out_of_a_raw_file_and_named_in_any_other_table(tmp_path):
    frame = read_table(raw(tmp_path / "a.raw"))
    with pytest.warns(GoMWarning, match="PLINK's own columns.*'PHENOTYPE'"):
        assert (frame.shape[1], encoded(frame, family="dosage").items.n_cols) == (126, 120)
    with pytest.warns(GoMWarning, match="'SEX' look"):
        encoded(pd.DataFrame(COPIES, columns=MARKERS).assign(SEX=1), family="dosage")


@pytest.mark.parametrize(("family", "value"), [*(("counts", x) for x in (-1, 2.5, np.nan, np.inf)), ("dosage", 3)])
def test_a_bad_entry_is_named_by_its_row_and_column(family, value):
    warnings.simplefilter("ignore", GoMWarning)
    good = TABLE.clip(upper=2).astype(float)
    model = GoM(2, family=family).fit(good)
    bad = good.copy()
    bad.iloc[41, 7] = value
    for call in (GoM(2, family=family).fit, model.transform, model.forward, model.score):
        with pytest.raises(InputError, match="the row 'cell41' of the column 'g7'"):
            call(bad)
    for form in (np.asarray, sparse.csr_array, torch.tensor):
        for call in (model.transform, model.forward):
            with pytest.raises(InputError, match=r"row 41 \(counting from 0\) of the column 'g7'"):
                call(form(bad.to_numpy()))


def test_a_word_among_counts_is_named_likewise():
    with pytest.raises(InputError, match="the row 'cell3' of the column 'g5' holds 'many'"):
        encoded(TABLE.assign(g5=TABLE.g5.astype(object).mask(ROWS == 3, "many")), family="counts")
