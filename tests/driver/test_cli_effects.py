"""Effects, survey designs and the report's doubt, from the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
from cli_support import QUICK, names, run, survey, workspace  # noqa: F401

import torchgom
from torchgom import _tuning as tuning

DESIGN = "--data.predictors '[x0,arm]' --data.strata_column zone --data.cluster_column school"


def designed():
    data, rows = survey(), np.arange(121)
    data = data.assign(arm=np.where(rows % 2, "treated", "control"), zone=rows // 61, school=rows // 5)
    data.to_csv("survey.csv")
    return data


def test_the_tables_are_those_of_the_python_api_and_the_report_shows_them(monkeypatch):
    monkeypatch.setattr(tuning, "EFFECT_REPLICATES", 4)
    data = designed()
    flags = "--model.method bayes --bootstrap 5 --stability 1 --trainer.logger false"
    run(f"{QUICK} {DESIGN} {flags} --out run", draw=True).succeeded()
    model, given = torchgom.load("run/model.safetensors"), (data.filter(like="q"), data.filter(like="x"))
    design = {"strata": data["zone"], "clusters": data["school"]}
    wanted = model.effects(*given, predictors=data[["x0", "arm"]], **design)
    pd.testing.assert_frame_equal(pd.read_csv("run/effects.csv"), wanted, check_dtype=False)
    wanted = model.bootstrap(*given, n_replicates=5, **design)
    pd.testing.assert_frame_equal(pd.read_csv("run/bootstrap.csv"), wanted, check_dtype=False)
    wanted = model.stability(*given, n_splits=1, clusters=data["zone"] * 100 + data["school"])
    pd.testing.assert_frame_equal(pd.read_csv("run/stability.csv", index_col=0), wanted, check_dtype=False)
    assert {"effects.svg", "item_intervals.svg", "subject_intervals.svg"} <= names("run/figures")
    page = Path("run/report.html").read_text(encoding="utf-8")
    for phrase in (
        "arm=treated",
        "5 bootstrap replicates",
        "strata and clusters",
        "Knowing them changed",
        "predict badly",
    ):
        assert phrase in page

    run(f"{QUICK} --data.responses 'q*' --out run --overwrite").succeeded()
    assert not {"figures", "effects.csv"} & names("run")


def test_a_useless_predictor_is_refused_before_the_fit():
    designed().assign(arm="same").to_csv("survey.csv")
    ended = run(f"{QUICK} {DESIGN} --out run")
    assert "arm" in ended.message()
    assert not ended.out
