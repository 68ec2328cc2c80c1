"""One made-up survey, and the ways to save it."""

import csv
import warnings

import numpy as np
import pandas as pd
import pytest
import rdata

import torchgom

SCALE = {1: "Strongly disagree", 2: "Disagree", 3: "Agree", 4: "Strongly agree"}
ITEMS = [f"q{number}" for number in range(1, 9)]
TEXT_FORMATS = ["csv", "tsv", "xlsx", "xls", "ods"]
TYPED_FORMATS = ["parquet", "sav", "zsav", "dta", "xpt", "rds"]


def coded(n=90):
    drawn = torchgom.simulate(n, len(ITEMS), 1, 2, n_levels=4, seed=1)
    frame = pd.DataFrame(drawn.responses.numpy().astype(int) + 1, columns=ITEMS)
    frame.insert(0, "id", [f"R_{row:03}" for row in range(n)])
    return frame.assign(age=(45 + 5 * drawn.covariates[:, 0].numpy()).round().astype(int))


def worded(n=90):
    frame = coded(n)
    return frame.assign(**{name: frame[name].map(SCALE) for name in ITEMS})


def fitted(frame, items=ITEMS, **options):
    return torchgom.GoM(2, 0.5).fit(frame[items], frame[["age"]], **options)


def scores(model, frame):
    return model.transform(frame, frame)


def notes_from(work):
    """The result of the work, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    return result, [str(note.message) for note in caught if note.category is torchgom.GoMWarning]


def save_rows(path, rows):
    """Rows of cells, the first of which has the names."""
    ending = path.suffix[1:]
    if ending in ("csv", "tsv"):
        with path.open("w", newline="", encoding="utf-8" if ending == "csv" else "utf-16") as file:
            csv.writer(file, delimiter="," if ending == "csv" else "\t").writerows(rows)
    elif ending == "xls":
        book = pytest.importorskip("xlwt").Workbook()
        sheet = book.add_sheet("data")
        for (row, column), cell in np.ndenumerate(np.array(rows, dtype=object)):
            sheet.write(row, column, cell)
        book.save(path)
    elif ending in TEXT_FORMATS:
        pytest.importorskip("odf" if ending == "ods" else "openpyxl")
        pd.DataFrame(rows).to_excel(path, header=False, index=False)
    else:
        save(path, pd.DataFrame(rows[1:], columns=rows[0]).astype(str))
    return path


def rows_of(frame):
    return [list(frame.columns), *frame.astype(object).where(frame.notna(), "").to_numpy().tolist()]


def save(path, frame, **about):
    """`about` goes to pyreadstat."""
    ending = path.suffix[1:]
    if ending in TEXT_FORMATS:
        save_rows(path, rows_of(frame))
    elif ending == "parquet":
        pytest.importorskip("pyarrow")
        frame.to_parquet(path)
    elif ending == "rds":
        rdata.write_rds(path, frame.astype({name: "string" for name in frame if frame[name].dtype.kind == "O"}))
    else:
        writer = {"zsav": "sav", "xpt": "xport"}.get(ending, ending)
        about |= {"compress": True} if ending == "zsav" else {}
        getattr(pytest.importorskip("pyreadstat"), f"write_{writer}")(frame, str(path), **about)
    return path
