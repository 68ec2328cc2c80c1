"""Fitting from a Dataset or a DataLoader."""

import functools

import pytest
import torch
from torch.utils import data as loading
from torch.utils.data import DataLoader, TensorDataset

import torchgom
from torchgom import GoM, GoMWarning, InputError
from torchgom.encoding import batches
from torchgom.encoding.batches import read_batches

pytestmark = pytest.mark.filterwarnings("error::torchgom.GoMWarning")
DATA = torchgom.simulate(203, 20, 4, missing=0.05)
R, X = DATA.responses, DATA.covariates
PAIRS = TensorDataset(R, X)


class Stream(loading.IterableDataset):
    def __iter__(self):
        return zip(R.numpy(), X.numpy(), strict=True)


def fit(*data):
    return GoM(3, alpha=0.5).fit(*data)


@functools.cache
def expected():
    return fit(R, X).memberships_


@pytest.mark.parametrize(
    "arguments",
    [
        (PAIRS,),
        (DataLoader(PAIRS, 50),),
        (DataLoader(PAIRS, batch_sampler=[list(range(3)), list(range(3, 203))]),),
        (DataLoader(list(zip(R.split(64), X.split(64), strict=True)), batch_size=None),),
        (loading.StackDataset(covariates=X, responses=R, label=X[:, 0]),),
        (Stream(),),
        (DataLoader(Stream(), 50, num_workers=2),),
        (DataLoader(R, 50), X),
    ],
)
def test_batches_give_the_fit_of_the_whole_matrices(arguments):
    before = torch.get_rng_state()
    assert torch.equal(fit(*arguments).memberships_, expected())
    assert torch.equal(torch.get_rng_state(), before)


def test_responses_alone_and_scoring_from_batches():
    assert torch.equal(GoM(3).fit(TensorDataset(R)).memberships_, GoM(3).fit(R).memberships_)
    model = fit(PAIRS)
    assert torch.equal(model.predict_proba(DataLoader(PAIRS, 50)), model.predict_proba(R, X))


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (DataLoader(PAIRS, 50, shuffle=True), "shuffles"),
        (DataLoader(PAIRS, 50, drop_last=True), "drops its last batch"),
        (DataLoader(Stream(), 50, drop_last=True), "drops its last batch"),
        (DataLoader(PAIRS, batch_sampler=loading.BatchSampler(loading.RandomSampler(PAIRS), 50, True)), "shuffles"),
    ],
)
def test_a_loader_that_shuffles_or_drops_is_read_whole_and_in_order(loader, message):
    before = torch.get_rng_state()
    with pytest.warns(GoMWarning, match=message):
        assert torch.equal(fit(loader).memberships_, expected())
    assert torch.equal(torch.get_rng_state(), before)


def test_a_samplers_subset_is_respected():
    with pytest.warns(GoMWarning, match="shuffles"):
        model = fit(DataLoader(PAIRS, 50, sampler=loading.SubsetRandomSampler(torch.arange(0, 203, 2))))
    assert torch.equal(model.memberships_, fit(R[::2].clone(), X[::2].clone()).memberships_)


def test_a_shard_is_read_only_if_no_subject_is_repeated():
    def shard(processes):
        return DataLoader(PAIRS, 50, sampler=loading.DistributedSampler(PAIRS, processes, 1, shuffle=False))

    torch.testing.assert_close(read_batches(shard(7), sharded=True), (R[1::7], X[1::7]), equal_nan=True)
    with pytest.raises(InputError, match="repeats or drops subjects"):
        read_batches(shard(2), sharded=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((DataLoader(PAIRS, sampler=loading.DistributedSampler(PAIRS, 7, 0)),), "only some of the subjects"),
        ((DataLoader(PAIRS, sampler=loading.WeightedRandomSampler([1] * 203, 300)),), "more than once"),
        ((DataLoader(PAIRS, None, sampler=[[0, 1], [2, 3]]),), "Pass it as batch_sampler"),
        ((TensorDataset(R, X, X[:, 0]),), "Leave out labels"),
        ((loading.StackDataset(answers=R),), r"got the keys \['answers'\]"),
        ((DataLoader([(R[0], "text")]),), "as tensors"),
        ((TensorDataset(R[None]),), "batch_size=None"),
        ((DataLoader([R, R[:, :5]], batch_size=None),), "differ in their columns"),
        ((TensorDataset(R[:0]),), "is empty"),
        ((PAIRS, X), "hold covariates already"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(*arguments)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_batches_too_large_to_hold_are_read_once_and_fitted_from_disk(dtype, monkeypatch):
    monkeypatch.setattr(batches, "HELD_BYTES", 500)
    responses, views = R.to(dtype), {"two": X[:, :2].to(dtype), "one": X[:, 3].to(dtype)}

    def pieces():
        for rows in torch.arange(203).split(50):
            yield responses[rows], {name: view[rows] for name, view in views.items()}

    class Once(loading.IterableDataset):
        stream = pieces()

        def __iter__(self):
            return self.stream

    assert isinstance(read_batches(PAIRS)[0].values, batches.Spool)
    streamed, whole = fit(DataLoader(Once(), batch_size=None)), fit(responses, views)
    torch.testing.assert_close(streamed.memberships_, whole.memberships_)
    scores = streamed.transform(DataLoader(list(pieces()), batch_size=None))
    torch.testing.assert_close(scores, whole.transform(responses, views))


def test_a_source_may_fill_one_tensor_again_and_again():
    class Refilled(loading.IterableDataset):
        def __iter__(self):
            batch = torch.empty(29, 20)
            return (batch.copy_(rows) for rows in R.split(29))

    assert torch.equal(fit(DataLoader(Refilled(), batch_size=None), X).memberships_, expected())


def test_batches_that_cannot_be_kept_are_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(batches, "HELD_BYTES", 500)
    with pytest.raises(InputError, match="one dtype"):
        fit(DataLoader([R, R.double()], batch_size=None))
    monkeypatch.setattr(batches.tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(InputError, match="Set TMPDIR"):
        fit(PAIRS)
