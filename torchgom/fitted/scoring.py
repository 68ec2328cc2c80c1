"""Memberships of new subjects, from their raw values."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgom._messages import InputError
from torchgom._progress import progress
from torchgom._runtime import full_precision, unmapped
from torchgom.encoding.batches import unbatched
from torchgom.encoding.encoder import Unseen, joined, report_unseen
from torchgom.encoding.observations import Observations, warn_of_blank_rows
from torchgom.encoding.preparation import check_shapes, weighted
from torchgom.encoding.scanning import through_codebook
from torchgom.encoding.table import Table, as_table, check_same_rows, is_sparse, view
from torchgom.estimators.estimator import Parameters
from torchgom.estimators.memory import size_work
from torchgom.fitted.fit import Fit
from torchgom.linalg.sparse import Compressed, spans_of
from torchgom.linalg.subjects import Subjects, together

_HALF = (torch.float16, torch.bfloat16)


class Scorer:
    """Reads new subjects through a fit's codebook, and scores them with its estimator."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.estimator, self.family = fit, fit.estimator, fit.family
        self.items, self.covariates = fit.items, fit.covariates
        self.has_covariates = fit.covariates is not None and fit.covariates.n_cols > 0
        self.needs_covariates = self.has_covariates and self.estimator.needs_covariates(fit.alpha)

    def moved(self, move: Callable[[Tensor], Tensor]) -> "Scorer":
        return Scorer(self.fit.moved(move))

    @property
    def device(self) -> torch.device:
        return self.items.source.device

    @property
    def dtype(self) -> torch.dtype:
        return self.fit.item_probs.dtype

    def __call__(self, responses: Any, covariates: Any = None) -> Tensor:
        """(..., J) and (..., W) to (..., K)."""
        given = self._given(responses, covariates)
        return self.score(*self._encode(given, self._precision(responses, covariates), warn_of_blanks=True))

    def encode(self, responses: Any, covariates: Any = None) -> tuple[Tensor, Tensor | None]:
        """Raw values to the columns of the fit, with NaN for what is missing. Differentiable."""
        return self._encode(self._given(responses, covariates), self._precision(responses, covariates))

    def encode_responses(self, responses: Any) -> Tensor:
        return self._encode([responses], self._precision(responses, None))[0]

    def _encode(
        self, given: list[Any], dtype: torch.dtype, warn_of_blanks: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        unseen: Unseen = {}
        given = [_as_tensor(value) for value in self._joined(given, unseen)]
        stays_sparse = self.family.keeps_sparse and is_sparse(given[0])
        if all(isinstance(value, Tensor) for value in given) and not stays_sparse:
            raw = [(value if value.layout == torch.strided else value.to_dense()).to(self.device) for value in given]
        else:
            tables = self._tables(given, unseen)
            raw = [
                value.to(self.device) if isinstance(value, Tensor) and not is_sparse(value) else block
                for value, block in zip(given, self._raw(tables, slice(None)), strict=True)
            ]
        parts, n_blank = self._encoded(self._shaped(raw), dtype, unseen)
        if not torch.compiler.is_compiling():
            report_unseen(unseen)
            warn_of_blank_rows(n_blank if warn_of_blanks else 0)
        return parts

    def score(self, responses: Tensor, covariates: Tensor | None) -> Tensor:
        """Memberships from encoded columns: NaN for a subject with no value at all."""
        scores = self.guess(responses, covariates)
        return self.as_output(torch.where(_blank(responses, covariates)[..., None], torch.nan, scores))

    @full_precision
    def guess(self, responses: Tensor, covariates: Tensor | None) -> Tensor:
        """`score` at full precision, with the estimator's best guess for a subject with no value at all."""
        scores = self.estimator.memberships(self.parameters(responses.dtype), *_as_rows(responses, covariates))
        return scores.reshape(*responses.shape[:-1], scores.shape[-1])

    @full_precision
    def predict(self, responses: Tensor, covariates: Tensor | None) -> Tensor:
        """Expected responses (B, D) from encoded columns: NaN for a subject with no value at all."""
        estimator, parameters = self.estimator, self.parameters(responses.dtype)
        means = estimator.expected_responses(parameters, *estimator.posterior(parameters, responses, covariates))
        means = self.items.in_own_units(means.T).T
        return self.as_output(torch.where(_blank(responses, covariates)[:, None], torch.nan, means))

    @full_precision
    def log_prob(self, responses: Tensor, covariates: Tensor | None) -> Tensor:
        """(...,), from encoded columns. A density is in the responses' own units."""
        logs = self.estimator.log_prob(self.parameters(responses.dtype), *_as_rows(responses, covariates))
        return self.items.density_in_own_units(logs.reshape(responses.shape[:-1]), responses)

    def parameters(self, dtype: torch.dtype) -> Parameters:
        return self.fit.parameters.to(dtype)

    def as_output(self, scores: Tensor) -> Tensor:
        """A model in half precision computes in float32, and rounds last."""
        return scores.to(self.dtype) if self.dtype in _HALF else scores

    @torch.no_grad()
    def transform(
        self, responses: Any, covariates: Any = None, work: Callable[[Tensor, Tensor | None], Tensor] | None = None
    ) -> Tensor:
        """`score`, or other `work` on encoded columns, in batches, for input of any size and kind."""
        responses, covariates = unbatched(responses, covariates)
        given = self._given(responses, covariates)
        if getattr(responses, "ndim", 2) != 2:
            given = self._joined(given, Unseen())
        if all(isinstance(value, Tensor | np.ndarray) for value in given) and responses.ndim != 2:
            raw = self._shaped([_as_tensor(value) for value in given])
            flat, *rest = (value.reshape(-1, value.shape[-1]) for value in raw)
            scores = self.transform(flat, rest[0] if rest else None, work)
            return scores.reshape(*responses.shape[:-1], scores.shape[-1])
        dtype, unseen = self._precision(responses, covariates), Unseen()
        tables = self.tables(responses, covariates, unseen)
        size_work(self.device, sharded=False)
        if self.family.keeps_sparse and tables[0].is_sparse:
            chunks = spans_of(tables[0].values.indptr, self.device, a_line=self.fit.n_profiles**2)
        else:
            chunks = list(
                Subjects(tables[0].n, self.device).chunks(max(self.items.n_cols, self.fit.n_profiles**2), least=4)
            ) or [slice(0, 0)]
        batches = (self._raw(tables, rows) for rows in progress(chunks, "Scoring"))
        scores = torch.cat([(work or self.score)(*self._encoded(raw, dtype, unseen)[0]) for raw in batches])
        report_unseen(unseen)
        warn_of_blank_rows(int(scores[:, 0].isnan().sum()))
        return scores

    def observations(
        self, responses: Any, covariates: Any, sample_weight: Any, sharded: bool, *, to_refit: bool = True
    ) -> Observations:
        """Data read through the codebook. Only a refit needs covariates that the memberships do not."""
        responses, covariates = unbatched(responses, covariates, sharded)
        dtype, unseen = self._precision(responses, covariates), Unseen()

        def read() -> list[Table]:
            tables = self.tables(responses, covariates, unseen)
            check_shapes(tables)
            if to_refit and self.has_covariates and len(tables) == 1:
                raise InputError("The model was fitted with covariates. Pass them too.")
            return tables

        tables = together(read, sharded)
        size_work(self.device, sharded)
        subjects = weighted(Subjects(tables[0].n, self.device, sharded=sharded), sample_weight, tables[0], dtype)
        parts = [self.family.read_again(tables[0], self.items, subjects, dtype, unseen)]
        if self.covariates and len(tables) > 1:
            parts.append(through_codebook(tables[1], self.covariates, subjects, dtype, unseen))
        report_unseen(unseen)
        return Observations.of(parts)

    def tables(self, responses: Any, covariates: Any, unseen: Unseen) -> list[Table]:
        """Matrices of numbers whose columns are in the codebook's order."""
        return self._tables(self._given(responses, covariates), unseen)

    def _tables(self, given: list[Any], unseen: Unseen) -> list[Table]:
        tables: list[Table] = []
        for value, encoder in zip(given, (self.items, self.covariates), strict=False):
            assert encoder is not None
            table = as_table(value, encoder.columns.role)
            if tables:
                check_same_rows(tables[0], table, "covariates")
            tables.append(encoder.numbers(table, unseen))
        return tables

    def _raw(self, tables: list[Table], rows: slice) -> list[Tensor]:
        if not (self.family.keeps_sparse and tables[0].is_sparse):
            return [table.block(rows, self.device) for table in tables]
        lines = Compressed.from_scipy(tables[0].values[rows].sorted_indices()).to(self.device)
        return [lines.as_torch(lines.values.dtype), *(table.block(rows, self.device) for table in tables[1:])]

    def _given(self, responses: Any, covariates: Any) -> list[Any]:
        if covariates is None and self.needs_covariates:
            raise InputError(
                "The model was fitted with covariates, so it needs them. To score from responses alone, pass "
                "covariates that are all NaN."
            )
        if covariates is not None and self.covariates is None:
            raise InputError("The model was fitted without covariates. Leave them out, or fit it again with them.")
        return [responses, covariates] if covariates is not None and self.has_covariates else [responses]

    def _joined(self, given: list[Any], unseen: Unseen) -> list[Any]:
        """With a dictionary of views as one tensor."""
        if self.covariates is None or not isinstance(given[-1], Mapping) or len(given) == 1:
            return given
        lead = tuple(given[0].shape[:-1] if hasattr(given[0], "shape") else np.shape(given[0])[:-1])
        return [given[0], joined(given[1], self.covariates.columns, lead, self.device, unseen)]

    def _precision(self, responses: Any, covariates: Any) -> torch.dtype:
        """Floating-point tensors are scored in their own precision, anything else in the model's."""
        given = [responses, *(covariates.values() if isinstance(covariates, Mapping) else [covariates])]
        kinds = [x.dtype for x in given if isinstance(x, Tensor) and x.is_floating_point()]
        return torch.float64 if torch.float64 in (kinds or [self.dtype]) else torch.float32

    def _shaped(self, raw: list[Any]) -> list[Tensor]:
        if len(raw) == 2 and raw[1].ndim == raw[0].ndim - 1 and self.covariates and self.covariates.width == 1:
            raw = [raw[0], raw[1][..., None]]
        if len(raw) == 2 and raw[0].shape[:-1] != raw[1].shape[:-1]:
            raise InputError(
                f"responses and covariates must have the same rows; got shapes {tuple(raw[0].shape)} and "
                f"{tuple(raw[1].shape)}."
            )
        for value, encoder in zip(raw, (self.items, self.covariates), strict=False):
            assert encoder is not None
            encoder.check_width(tuple(value.shape))
        return raw

    def _encoded(
        self, raw: list[Tensor], dtype: torch.dtype, unseen: Unseen
    ) -> tuple[tuple[Tensor, Tensor | None], int]:
        """The columns, and how many subjects have no value. The host waits once, unless a value is suspect."""
        alarms: list[Tensor] = []
        encoders = [partial(self.family.encode, self.items), self.covariates]
        pairs = [(encoder, value) for encoder, value in zip(encoders, raw, strict=False) if encoder]
        responses, *rest = (encoder(value, dtype, alarms=alarms) for encoder, value in pairs)
        if self.covariates and self.has_covariates and not rest:
            shape = (*responses.shape[:-1], self.covariates.n_cols)
            rest = [torch.full(shape, torch.nan, dtype=dtype, device=self.device)]
        parts = responses, rest[0] if rest else None
        if torch.compiler.is_compiling():
            return parts, 0
        n_blank, *suspect = (
            unmapped(torch.stack([_blank(*parts).sum(), *alarms])).reshape(-1, 1 + len(alarms)).sum(0).tolist()
        )
        for encoder, value in pairs if any(suspect) else ():
            encoder(value if is_sparse(value) else unmapped(value), dtype, unseen=unseen)
        return parts, n_blank


def _as_tensor(value: Any) -> Any:
    """A plain NumPy array that is not a matrix, as a tensor: only tensors may have other leading dimensions."""
    return view(value.copy()) if type(value) is np.ndarray and value.ndim != 2 else value


def _as_rows(responses: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """(..., D) and (..., W) as matrices."""
    if responses.ndim == 2:
        return responses, covariates
    rows = responses.reshape(-1, responses.shape[-1])
    return rows, None if covariates is None else covariates.reshape(-1, covariates.shape[-1])


def _blank(responses: Tensor, covariates: Tensor | None) -> Tensor:
    if is_sparse(responses):
        return torch.zeros(len(responses), dtype=torch.bool, device=responses.device)
    silent = responses.isnan().all(-1)
    return silent if covariates is None else silent & covariates.isnan().all(-1)
