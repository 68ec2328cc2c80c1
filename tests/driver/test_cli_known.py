"""A file of profiles, a label column, a batch column and an earlier model."""

from pathlib import Path

import designs
import numpy as np
import pandas as pd
import pytest
from cli_support import run, table, workspace  # noqa: F401

import torchgom
from torchgom import GoM, InputError, plots
from torchgom.files.profile_table import read_profiles

DATA = designs.batches(150, 60)
COUNTS = pd.DataFrame(DATA.responses.astype(int)).add_prefix("g").add_prefix("s", axis=0).rename_axis("spot")
REFERENCE = pd.DataFrame(DATA.item_probs[5:, :2], COUNTS.columns[5:].rename("gene"), ["T <cell>", "_$B$"])
SPOTS = pd.DataFrame({"kind": np.where(DATA.memberships[:, 2] > 0.85, "glia", None), "slide": DATA.batch}, COUNTS.index)
NAMES = [*REFERENCE, "glia", "profile_4"]
FIT = "fit --data.path counts.csv --data.id_column spot --model.family counts --model.n_profiles 4 --stability 1"


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_the_commands_fit_and_score_as_the_model_does_under_the_profiles_names():
    COUNTS.to_csv("counts.csv")
    SPOTS[::-1].to_csv("spots.csv")
    REFERENCE.to_csv("reference.csv")
    known = "--data.covariates_path spots.csv --data.batch_column slide --model.method bayes"
    ended = run(
        f"{FIT} {known} --data.profiles_path reference.csv --data.label_column kind --out first", draw=True
    ).succeeded()
    assert "55 features in common" in ended.err
    model = GoM(4, family="counts", method="bayes")
    model.fit(COUNTS, profiles=REFERENCE, labels=SPOTS["kind"], batch=SPOTS["slide"])
    pd.testing.assert_frame_equal(
        table("first/memberships.csv"), model.to_frames()["memberships"], atol=1e-4, check_dtype=False
    )
    assert list(table("first/item_probs.csv")) == list(table("first/stability.csv").index) == NAMES
    assert list(table("first/membership_intervals.csv"))[::2] == [f"{name}_lower" for name in NAMES]
    page = " ".join(Path("first/report.html").read_text().split())
    assert "<h3>T &lt;cell&gt;</h3> <p><b>Given, and held fixed.</b></p>" in page
    assert "<h3>Profile 4</h3> <p><b>Learned.</b></p>" in page

    COUNTS.join(SPOTS).to_csv("new.csv")
    run("predict --model_path first/model.safetensors --data.path new.csv --intervals --out scores.csv").succeeded()
    np.testing.assert_allclose(table("scores.csv")[NAMES], model.transform(COUNTS, batch=DATA.batch), atol=1e-4)
    assert "slide" in run("predict --model_path first/model.safetensors --data.path counts.csv --out x.csv").message()

    run(f"{FIT} {known} --data.init_path first/model.safetensors --out second", draw=True).succeeded()
    assert table("second/memberships.csv").corrwith(table("first/memberships.csv"))[NAMES].min() > 0.95
    assert "An earlier model" in Path("second/report.html").read_text()


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_figures_carry_the_names():
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    model = GoM(3, 0, family="counts").fit(COUNTS, DATA.covariates, REFERENCE)
    effects = pd.DataFrame({"predictor": "x", "profile": model.fitted.names, "estimate": 0.1, "lower": 0, "upper": 1})
    for plot, *given in [
        *((x, model) for x in (plots.memberships, plots.membership_bars, plots.item_probs, plots.covariate_means)),
        (plots.membership_map, model, DATA.covariates[:, :2]),
        (plots.effects, effects),
    ]:
        texts = {x.get_text().strip(): x for x in plot(*given, ax=Figure().add_subplot()).findobj(Text)}
        assert "T <cell>" in texts
        assert not texts["_$B$"].get_parse_math()
    with pytest.raises(InputError, match="no eigenvalues"):
        plots.scree(GoM(2, family="counts").fit(COUNTS, profiles=REFERENCE))


def test_a_file_of_profiles_is_read_however_its_rows_are_named():
    numbered = REFERENCE.set_axis(pd.Index(range(100, 155), name="entrez"))
    REFERENCE.rename_axis(None).to_csv("bare.csv", sep=";", decimal=",")
    numbered.to_csv("numbered.csv")
    np.save("array.npy", DATA.item_probs)
    pd.testing.assert_frame_equal(read_profiles("bare.csv", []), REFERENCE, check_names=False, check_index_type=False)
    assert list(read_profiles("numbered.csv", list(map(str, range(200)))).index) == list(numbered.index)
    np.testing.assert_allclose(read_profiles("array.npy", []), DATA.item_probs)
    REFERENCE.reset_index().iloc[:, ::-1].to_csv("last.csv", index=False)
    assert list(read_profiles("last.csv", []).index) == list(REFERENCE.index)
    REFERENCE.assign(note="a marker").to_csv("noted.csv")
    with pytest.raises(torchgom.InputError, match="'note' must be numbers"):
        read_profiles("noted.csv", [])
