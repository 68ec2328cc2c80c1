import io
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torchgom
from torchgom import GoM, InputError, plots

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::torchgom.GoMWarning")

DATA = torchgom.simulate(150, 30, 6, 3, concentration=0.2, seed=1)


@pytest.fixture(scope="module")
def model():
    fitted = GoM("auto").fit(DATA.responses, DATA.covariates)
    assert fitted.n_profiles_ == 3
    return fitted


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()


def rows_of(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


def points_of(ax):
    return np.vstack([collection.get_offsets() for collection in ax.collections])


def bar_widths(ax):
    return np.array([[bar.get_width() for bar in bars] for bars in ax.containers]).T


@pytest.mark.parametrize("name", plots.__all__)
def test_a_plot_draws_on_the_given_axes_and_changes_nothing_else(model, ax, name):
    before, size = dict.copy(matplotlib.rcParams), ax.figure.get_size_inches().tolist()
    assert getattr(plots, name)(model, ax=ax) is ax
    assert ax.has_data()
    assert dict.copy(matplotlib.rcParams) == before
    assert ax.figure.get_size_inches().tolist() == size
    with pytest.raises(InputError, match="not fitted"):
        getattr(plots, name)(GoM(3), ax=ax)


def test_pyplot_is_loaded_only_for_a_plot_without_axes():
    code = (
        "import sys, torchgom, torchgom.report.page as page\n"
        "model = torchgom.GoM(3).fit(torchgom.simulate().responses)\n"
        "page.figures(model, page.Study())\n"
        "assert 'matplotlib.pyplot' not in sys.modules\n"
        "import matplotlib; matplotlib.use('agg')\n"
        "assert torchgom.plots.scree(model).figure.number == 1"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_cv_curve_is_on_the_true_alpha_axis(model, ax):
    plots.cv_curve(model, ax=ax)
    assert ax.get_xscale() == "log"
    np.testing.assert_allclose(line(ax, "Smoothed").get_data(), [model.cv_.alphas[1:], model.cv_.smoothed[1:]])
    assert line(ax, "Chosen").get_xdata()[0] == model.alpha_
    assert line(ax, "α = 0").get_ydata()[0] == pytest.approx(float(model.cv_.mae[:, 0].mean()))


def test_an_even_grid_gets_a_linear_axis_that_includes_zero(ax):
    plots.cv_curve(GoM(3, [0, 0.5, 1, 1.5]).fit(DATA.responses, DATA.covariates), ax=ax)
    assert ax.get_xscale() == "linear"
    assert line(ax, "Mean").get_xdata().tolist() == [0, 0.5, 1, 1.5]


def test_the_choice_is_marked_on_the_score_above_the_mae(model, ax):
    plots.cv_curve(model, ax=ax)
    _, score = ax.figure.axes
    np.testing.assert_allclose(line(score, "Smoothed").get_ydata(), model.cv_.smoothed_score[1:])
    assert line(score, "Lowest").get_xydata().tolist() == [[model.alpha_, float(model.cv_.smoothed_score.min())]]
    assert "Lowest" not in [one.get_label() for one in ax.lines]


@pytest.mark.parametrize(("distill", "curve", "n_panels"), [("auto", "smoothed", 1), (True, "smoothed_score", 2)])
def test_the_choice_from_a_list_is_marked_on_the_curve_that_made_it(distill, curve, n_panels, ax):
    fitted = GoM(3, [0.01, 0.3, 30], distill=distill, n_folds=2).fit(DATA.responses, DATA.covariates)
    plots.cv_curve(fitted, ax=ax)
    assert len(ax.figure.axes) == n_panels
    ring = line(ax.figure.axes[-1], "Lowest").get_xydata().tolist()
    assert ring == [[fitted.alpha_, float(getattr(fitted.cv_, curve).min())]]


def test_an_alpha_of_zero_that_the_curve_did_not_choose_is_explained(model, ax):
    plots.cv_curve(GoM(3).adopt(replace(model.fitted, alpha=0.0)), ax=ax)
    assert "test of relevance" in ax.figure.axes[1].get_title("right")
    assert legend_of(ax.figure.axes[1])[-1] == "Chosen: α = 0"


@pytest.mark.parametrize("place", [lambda x: x.add_subplot(2, 2, 1), lambda x: x.add_axes((0.1, 0.2, 0.3, 0.4))])
def test_both_cv_panels_stay_within_the_given_axes(model, place):
    given = place(Figure())
    space = given.get_position().frozen()
    lower, upper = (one.get_position() for one in plots.cv_curve(model, ax=given).figure.axes)
    assert lower.y1 < upper.y0
    np.testing.assert_allclose(lower.union([lower, upper]).bounds, space.bounds)


def test_the_scree_plot_shows_the_parallel_analysis(model, ax):
    analysis = model.diagnostics()["parallel_analysis"]
    plots.scree(model, ax=ax)
    assert list(line(ax, "Observed").get_ydata()) == analysis["eigenvalues"]
    assert list(line(ax, "Chance").get_ydata()) == analysis["thresholds"]


@pytest.mark.parametrize(
    ("plot", "remedy"),
    [
        (plots.cv_curve, 'alpha="auto"'),
        (plots.error_by_k, 'n_profiles="auto"'),
        (plots.covariate_means, "covariates"),
        (plots.mean_scores, "plots.item_probs"),
    ],
)
def test_a_plot_of_what_was_not_fitted_names_the_remedy(plot, remedy, ax):
    with pytest.raises(InputError, match=remedy):
        plot(GoM(3).fit(DATA.responses), ax=ax)


def test_the_heat_map_holds_theta_under_its_labels(model, ax):
    plots.item_probs(model, labels={"item_2": "Fractions"}, ax=ax)
    np.testing.assert_array_equal(ax.images[0].get_array(), model.item_probs_)
    assert rows_of(ax)[:3] == ["item_1", "item_2: Fractions", "item_3"]


def test_of_many_items_those_that_differ_most_are_shown(model, ax):
    plots.item_probs(model, top=5, ax=ax)
    table = model.to_frames()["item_probs"]
    assert set(rows_of(ax)) == set((table.max(axis=1) - table.min(axis=1)).nlargest(5).index)
    np.testing.assert_array_equal(ax.images[0].get_array(), table.loc[rows_of(ax)])
    assert "5 of 30" in ax.get_title("right")


def test_a_thousand_rows_get_a_legible_number_of_labels(ax):
    plots.item_probs(GoM(3).fit(torchgom.simulate(60, 1000, 0).responses), top=1000, ax=ax)
    assert len(ax.images[0].get_array()) == 1000
    assert len(rows_of(ax)) <= 80


def test_levels_are_named_and_labels_are_drawn_as_written(ax):
    names = ["$\\frac$", "a<b \\ $5", "数学", "long " * 200 + "end"]
    answers = torchgom.simulate(100, 4, 0, 2, n_levels=3).responses.numpy()
    plots.item_probs(GoM(2).fit(pd.DataFrame(answers, columns=names)), ax=ax)
    assert rows_of(ax)[:9] == [f"{name} = {level}" for name in names[:3] for level in range(3)]
    assert rows_of(ax)[-1].endswith("end = 2")
    assert len(rows_of(ax)[-1]) <= 44
    ax.figure.savefig(io.BytesIO())  # would fail on the mathematics, or warn of missing letters


def test_mean_scores_are_drawn_in_the_items_own_codes(ax):
    answers = pd.DataFrame(2 * torchgom.simulate(100, 4, 0, 2, n_levels=3).responses.numpy()).add_prefix("q")
    fitted = GoM(2).fit(answers)
    plots.mean_scores(fitted, labels={"q1": "Sleep"}, ax=ax)
    assert rows_of(ax) == ["q0", "q1: Sleep", "q2", "q3"]
    assert ax.get_xticks().tolist() == [0, 2, 4]
    expected = fitted.item_probs_[:, 1].reshape(4, 3).numpy() @ [0, 2, 4]
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], expected, atol=1e-5)

    ax = plots.mean_scores(fitted, observed=True, ax=Figure().add_subplot())
    expected = answers[fitted.memberships_.argmax(1).numpy() == 1].mean()
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], expected, atol=1e-5)
    with pytest.raises(InputError, match="saved without"):
        plots.mean_scores(fitted.adopt(fitted.fitted.anonymous()), observed=True, ax=ax)


def test_different_scales_share_an_axis_and_name_their_ends(ax):
    answers = pd.DataFrame(torchgom.simulate(100, 4, 0, 2, n_levels=3).responses.numpy()).add_prefix("q")
    fitted = GoM(2).fit(answers.assign(q0=np.array(["Never", "Sometimes", "Always"])[answers["q0"].astype(int)]))
    plots.mean_scores(fitted, ax=ax)
    assert rows_of(ax)[:2] == ["q0\n1 = Never to 3 = Always", "q1\n0 to 2"]
    expected = fitted.item_probs_[:, 1].reshape(4, 3).numpy() @ [0, 0.5, 1]
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], expected, atol=1e-5)


def test_a_forest_plot_bears_missing_and_very_wide_intervals(ax):
    table = pd.DataFrame(
        {
            "predictor": np.repeat(["age", "treated", "site=b", "site=c"], 2),
            "profile": ["profile_1", "profile_2"] * 4,
            "estimate": [-0.01, 0.01, -0.2, 0.2, -0.3, 0.3, -0.1, 0.1],
        }
    )
    margins = np.repeat([0.002, 0.05, np.nan, 40], 2)
    table = table.assign(lower=table["estimate"] - margins, upper=table["estimate"] + margins)
    table.attrs["steps"] = {"age": 10.0}
    plots.effects(table, ax=ax)
    assert rows_of(ax) == ["age (+10)", "treated", "site=b\nno interval", "site=c"]
    hollow, filled = ax.collections[-2:]
    np.testing.assert_allclose(filled.get_offsets()[:, 0], [0.1, 0.2, 0.1])
    assert (hollow.get_offsets()[0, 0], hollow.get_facecolor().tolist()) == (0.3, [[1, 1, 1, 1]])
    assert 0.3 < ax.get_xlim()[1] < 1.2
    assert {"<", ">"} <= {one.get_marker() for one in ax.lines}


@pytest.mark.parametrize("standardize", [True, False])
def test_covariate_means_are_in_standard_deviations(standardize, ax):
    covariates = 3 * DATA.covariates + 2
    fitted = GoM(3, 0.5, standardize=standardize).fit(DATA.responses, covariates)
    plots.covariate_means(fitted, ax=ax)
    expected = (fitted.covariate_means_[:, 2] - covariates.mean(0)) / covariates.std(0)
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], expected, atol=0.05)


def test_pure_subjects_lie_at_their_own_named_corners(model, ax):
    plots.memberships(model, np.arange(150.0), ax=ax)
    drawn, corners = ax.collections[0], {text.get_text(): text.xy for text in ax.texts if hasattr(text, "xy")}
    for profile, row in enumerate(model.pure_subjects_.tolist()):
        point = drawn.get_offsets()[drawn.get_array() == row][0]
        np.testing.assert_allclose(point, corners[f"Profile {profile + 1}"], atol=1e-4)


def test_categories_get_a_legend_in_natural_order_and_every_subject_a_point(model, ax):
    plots.memberships(model, ["high", "low", None] * 50, ax=ax)
    assert legend_of(ax) == ["low", "high", "(missing)"]
    assert len(points_of(ax)) == 150


def test_rare_categories_are_pooled(model, ax):
    plots.memberships(model, ["_$\\x$"] * 100 + [f"town {number}" for number in range(50)], ax=ax)
    assert [legend_of(ax)[0], legend_of(ax)[-1]] == ["_$\\x$", "45 others"]
    ax.figure.savefig(io.BytesIO())


@pytest.mark.parametrize("k", [2, 4, 14])
@pytest.mark.parametrize("color", [DATA.covariates[:, 0], DATA.covariates[:, :1] > 0, np.full(150, np.nan)])
def test_any_number_of_profiles_has_a_view(k, color, ax):
    plots.memberships(GoM(k).fit(DATA.responses), color, ax=ax)
    assert len(points_of(ax)) == 150


def test_two_profiles_without_colour_give_a_histogram_of_the_scored_subjects(ax):
    responses = DATA.responses.clone()
    responses[7] = torch.nan
    plots.memberships(GoM(2).fit(responses), ax=ax)
    assert sum(bar.get_height() for bar in ax.patches) == 149


def test_many_subjects_are_sampled_and_the_plot_says_so(ax):
    plots.memberships(GoM(3).fit(torchgom.simulate(6000, 10, 0).responses), ax=ax)
    assert len(points_of(ax)) == 5000
    assert "5,000 of 6,000" in ax.get_title("right")


def test_bars_are_weighted_group_means_matched_by_id(ax):
    ids = pd.Index([f"s{number}" for number in range(150)])
    fitted = GoM(3).fit(pd.DataFrame(DATA.responses.numpy(), ids))
    groups, weights = pd.Series(["a"] * 50 + ["b"] * 100, ids), np.linspace(1, 9, 150)
    plots.membership_bars(fitted, groups[::-1], sample_weight=weights, ax=ax)
    expected = [np.average(fitted.memberships_.numpy()[at], 0, weights[at]) for at in (slice(50), slice(50, None))]
    np.testing.assert_allclose(bar_widths(ax), expected, rtol=1e-5)
    assert rows_of(ax) == ["a (n = 50)", "b (n = 100)"]


def test_a_measurement_is_cut_into_fifths(model, ax):
    plots.membership_bars(model, torch.arange(150), ax=ax)
    np.testing.assert_allclose(bar_widths(ax), model.memberships_.reshape(5, 30, 3).mean(1), rtol=1e-5)
    assert rows_of(ax)[0] == "0 to 29.8 (n = 30)"


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plots.memberships, {"color": "age"}, "color must hold a value for each of the 150 subjects.*'age'"),
        (plots.membership_bars, {"by": DATA.covariates}, r"by must hold.*\(150, 6\)"),
        (plots.membership_bars, {"sample_weight": -np.ones(150)}, "none negative"),
        (plots.item_probs, {"top": 0}, "top must be"),
        (plots.item_probs, {"labels": ["a"]}, "labels must be a dictionary"),
    ],
)
def test_a_wrong_argument_is_named(model, ax, plot, options, message):
    with pytest.raises(InputError, match=message):
        plot(model, ax=ax, **options)
