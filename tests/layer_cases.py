"""Data and fits that the tests of layers share."""

import copy
import functools
import warnings

import torch

import torchgom

METHODS = ["spectral", "bayes", "jml"]


def awkward(n_subjects):
    """Binary and three-level items, gaps, and an empty last column in each table.

    Subject 0 has no value at all, subject 1 covariates alone and subject 2 responses alone.
    """
    binary, ternary = (
        torchgom.simulate(200, 8, 5, n_levels=n_levels, missing=0.1, concentration=0.5) for n_levels in (2, 3)
    )
    empty = torch.full((200, 1), torch.nan)
    responses = torch.cat([binary.responses, ternary.responses + 1, empty], dim=1)
    covariates = torch.cat([10 + 3 * binary.covariates, empty], dim=1)
    responses[[0, 1]] = covariates[[0, 2]] = torch.nan
    return responses[:n_subjects], covariates[:n_subjects]


def close(first, second, atol=1e-5):
    torch.testing.assert_close(first, second, atol=atol, rtol=0, equal_nan=True)


def quietly(call, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgom.GoMWarning)
        return call(*args)


@functools.cache
def _fit(method):
    return quietly(torchgom.GoM(3, "auto" if method == "jml" else 0.5, method=method).fit, *awkward(200))


def fitted(method):
    """A model of its own for each caller."""
    return copy.deepcopy(_fit(method))
