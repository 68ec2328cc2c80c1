"""Ticks, misspellings, unlinked groups, and the tables of other libraries."""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_same_fit
from samples import arrays
from scipy.sparse.csgraph import connected_components
from torch.testing import assert_close

import torchgom
from torchgom import GoM, GoMWarning
from torchgom.encoding.frame_levels import misspelt
from torchgom.encoding.linkage import _linked

pytestmark = pytest.mark.filterwarnings("error::torchgom.GoMWarning")

SCALE = ["Strongly disagree", "Disagree", "Agree", "Strongly agree"]
TICKED = np.random.default_rng(0).integers(0, 2, (150, 3))


def codes():
    return pd.DataFrame(arrays(150, 12, 0, 2, n_levels=4)[0] + 1).add_prefix("q")


def words():
    return codes().map(lambda code: SCALE[int(code) - 1])


@pytest.mark.parametrize("base", [codes, words])
@pytest.mark.parametrize("marks", [("Bus", "Bike", "None of these"), ("x", "x", "x"), (1, 1, 1), (1, 2, 3)])
def test_a_blank_among_ticks_is_no(base, marks, tmp_path):
    ticks = {f"t{at}": pd.Series(mark, range(150)).where(TICKED[:, at] == 1) for at, mark in enumerate(marks)}
    frame, plain = base().assign(**ticks), base().assign(**dict(zip(ticks, TICKED.T.astype(float), strict=True)))
    with pytest.warns(GoMWarning, match="'t0', 't1', 't2'.*blank was read as no"):
        GoM(2).fit(frame).save(tmp_path / "model.safetensors")
    model, wanted = torchgom.load(tmp_path / "model.safetensors"), GoM(2).fit(plain)
    np.testing.assert_allclose(model.memberships_, wanted.memberships_, atol=1e-4)
    for row in (TICKED.sum(1).argmin(), TICKED.sum(1).argmax()):
        assert_close(model.transform(frame.iloc[[row]]), model.transform(plain)[[row]])
    with pytest.warns(GoMWarning, match="no response"):
        assert model.transform(frame.reindex([-1])).isnan().all()


@pytest.mark.parametrize(("base", "value"), [(words, "Agree"), (words, "No"), (codes, 3), (codes, 0)])
def test_a_constant_answer_with_gaps_is_no_tick(base, value):
    with pytest.warns(GoMWarning, match="constant.*'same'"):
        GoM(2).fit(base().assign(same=pd.Series(value, range(150)).where(TICKED[:, 0] == 1)))


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("spelling", ["Disagree.", "Ｄｉｓａｇｒｅｅ", "\u200bdisagree\u00a0", '"Disagree"'])
def test_what_is_plainly_the_same_answer_is_one_level(spelling, kind):
    frame = words()
    frame.loc[frame.index[frame["q0"] == "Disagree"][0], "q0"] = spelling
    model, clean = GoM(2).fit(frame.astype(kind)), GoM(2).fit(words().astype(kind))
    assert_same_fit(model, clean)
    assert model.fitted.items.columns.orders[0] == SCALE
    assert_close(clean.transform(frame), clean.transform(words()))


@pytest.mark.parametrize("slip", ["Disagre", "Dissagree", "Stronglyagree", "Strongly agere"])
def test_a_rare_level_that_is_nearly_another_is_named_and_spoils_no_order(slip):
    frame = words()
    frame.loc[3, "q0"] = slip
    with pytest.warns(GoMWarning, match=f"'{slip}' in 'q0' .* is nearly"):
        book = GoM(2).fit(frame).fitted.items.columns
    assert (book.levels[0], book.steps(0)) == ([*SCALE, slip], [0, 1, 2, 3, -1])


@pytest.mark.parametrize("pair", ["Male|Female", "Group A|Group B", "Wave 11|Wave 12", "Married|Unmarried", "A+|A-"])
def test_levels_that_differ_on_purpose_are_no_misspellings(pair):
    usual, rare = pair.split("|")
    assert misspelt(Counter({usual: 100, rare: 1, "Other": 50})) == {}


def test_unlinked_groups_are_named_and_one_subject_links_them():
    frame = codes().set_axis([f"s{row}" for row in range(150)])
    frame.iloc[:70, 6:] = frame.iloc[70:, :6] = np.nan
    linked = pd.concat([frame, codes().head(1)])

    def notes(data, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            GoM(2).fit(data, **options)
        return [str(note.message) for note in caught if "unlinked" in str(note.message)]

    (note,) = notes(frame)
    assert "70 subject(s), the first 's0', answered only 'q0', 'q1', 'q2' and 3 more; 80 subject(s)" in note
    assert (notes(linked), len(notes(linked, sample_weight=[1] * 150 + [0]))) == ([], 1)


@given(st.integers(0, 1000))
def test_the_groups_are_the_connected_components(seed):
    answered = np.random.default_rng(seed).random((40, 30)) < 0.04
    group = _linked(_linked(np.arange(30), answered[:25]), answered[25:])
    wanted = connected_components(answered.T @ answered)[1]
    np.testing.assert_array_equal(group[:, None] == group, wanted[:, None] == wanted)


@pytest.mark.parametrize("library", ["polars", "lazy polars", "pyarrow"])
def test_other_libraries_tables_keep_names_categories_and_order(library, monkeypatch):
    order = ["low", "unused", "high", "beyond"]
    frame = words().assign(q0=codes()["q0"].mask(TICKED[:, 0] == 1), yes=TICKED[:, 1] == 1)
    frame["rank"] = pd.Categorical(np.resize(["high", "low", "beyond"], 150), order, ordered=True)
    if library == "pyarrow":
        table = pytest.importorskip("pyarrow").Table.from_pandas(frame)
        column = table.select(["rank"])
    else:
        polars = pytest.importorskip("polars")
        table = polars.DataFrame({name: frame[name].tolist() for name in frame}).fill_nan(None)
        table = table.cast({"rank": polars.Enum(order), "q1": polars.Categorical, "q0": polars.Int8})
        table, column = table.lazy() if library == "lazy polars" else table, table["rank"]
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    model, wanted = GoM(2, 0.1).fit(table, column), GoM(2, 0.1).fit(frame, frame["rank"])
    for name in ("item_probs", "covariate_means"):
        pd.testing.assert_frame_equal(model.to_frames()[name], wanted.to_frames()[name], check_dtype=False, atol=1e-4)
    assert_close(model.transform(table, column), model.transform(frame, frame["rank"]))
