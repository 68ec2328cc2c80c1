"""New subjects' raw values, read through a fit's codebook."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError, warn
from torchgom._progress import progress
from torchgom._runtime import unmapped
from torchgom.encoding.batches import unbatched
from torchgom.encoding.encoder import Unseen, joined, report_unseen
from torchgom.encoding.observations import Observations, warn_of_blank_rows
from torchgom.encoding.preparation import check_shapes, weighted
from torchgom.encoding.scanning import through_codebook
from torchgom.encoding.table import Table, as_table, check_same_rows, is_sparse, view
from torchgom.estimators.memory import size_work
from torchgom.fitted.fit import Fit
from torchgom.fitted.new_batches import InBatches, read_batches
from torchgom.fitted.new_features import in_fitted_columns
from torchgom.linalg.sparse import Compressed, spans_of
from torchgom.linalg.subjects import Subjects, together


class Encoded(NamedTuple):
    """Subjects in the columns of the fit, with NaN for what is missing. The tensors have the same leading shape."""

    responses: Tensor
    covariates: Tensor | None = None
    logits: Tensor | None = None
    """(..., K): the subject's prior density is multiplied by exp(logits·π). Each subject's largest is 0."""
    is_unanswered: bool = False
    """Whether the host knows that all the responses are missing."""
    batch: InBatches | None = None
    measured: Tensor | None = None
    """(D,): 0 for each feature that counts did not measure, if there is any."""

    def as_rows(self) -> "Encoded":
        """As matrices."""
        if self.responses.ndim == 2:
            return self
        covariates, logits = (None if x is None else x.reshape(-1, x.shape[-1]) for x in (self.covariates, self.logits))
        return self._replace(
            responses=self.responses.reshape(-1, self.responses.shape[-1]), covariates=covariates, logits=logits
        )

    def shaped(self, by_row: Tensor) -> Tensor:
        """A result for `as_rows`, with the subjects' leading shape."""
        return by_row.reshape((*self.responses.shape[:-1], *by_row.shape[1:]))

    def blank(self) -> Tensor:
        """Whether nothing at all is known of each subject."""
        responses, covariates, logits, *_ = self
        if is_sparse(responses) or logits is not None:
            return torch.zeros(responses.shape[:-1], dtype=torch.bool, device=responses.device)
        silent = responses.isnan().all(-1)
        return silent if covariates is None else silent & covariates.isnan().all(-1)


class Reader:
    """Checks new subjects' values, and turns them into the columns of a fit."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.estimator, self.family = fit, fit.estimator, fit.family
        self.items, self.covariates = fit.items, fit.covariates
        self.has_covariates = fit.covariates is not None and fit.covariates.n_cols > 0
        self.needs_covariates = self.has_covariates and self.estimator.needs_covariates(fit.alpha)

    @property
    def device(self) -> torch.device:
        return self.items.source.device

    @property
    def dtype(self) -> torch.dtype:
        return self.fit.item_probs.dtype

    def encode(
        self,
        responses: Any,
        covariates: Any = None,
        logits: Any = None,
        batch: Any = None,
        warn_of_blanks: bool = False,
    ) -> Encoded:
        """Differentiable. Responses that are None are all gaps."""
        dtype = self._precision(responses, covariates, logits)
        responses = in_fitted_columns(self.fit, responses)
        given = self._given(self._unanswered(covariates, logits) if responses is None else responses, covariates)
        subjects = self._encode(given, logits, dtype, warn_of_blanks)._replace(is_unanswered=responses is None)
        needs_no_batch = responses is None and batch is None
        return subjects if needs_no_batch else subjects._replace(batch=read_batches(self.fit, given[0], batch))

    def without_covariates(self, responses: Any, batch: Any = None) -> Encoded:
        """`encode`, for a call that takes none."""
        dtype, responses = self._precision(responses), in_fitted_columns(self.fit, responses)
        subjects = self._encode([responses], None, dtype)
        return subjects._replace(covariates=None, batch=read_batches(self.fit, responses, batch))

    def measured(self, responses: Any) -> Tensor | None:
        """That of `Encoded`, for responses that are `in_fitted_columns`."""
        marks = responses.measured if isinstance(responses, Table) else None
        return None if marks is None else torch.tensor(marks, dtype=torch.float32, device=self.device)

    def _encode(self, given: list[Any], logits: Any, dtype: torch.dtype, warn_of_blanks: bool = False) -> Encoded:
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
        raw = self._shaped(raw)
        logits = self._logits(logits, raw[0].shape[:-1], dtype)
        with given[0].naming_rows(0) if isinstance(given[0], Table) else nullcontext():
            subjects, n_blank = self._encoded(raw, logits, dtype, unseen)
        if not torch.compiler.is_compiling():
            report_unseen(unseen)
            warn_of_blank_rows(n_blank if warn_of_blanks else 0)
        return subjects._replace(measured=self.measured(given[0]))

    @torch.no_grad()
    def in_batches(
        self, responses: Any, covariates: Any, work: Callable[[Encoded], Tensor], logits: Any = None, batch: Any = None
    ) -> Tensor:
        """The results (..., n) of `work` on encoded subjects, for input of any size and kind."""
        responses, covariates = unbatched(responses, covariates)
        if responses is None:
            unanswered = self._unanswered(covariates, logits)
            codes = None if batch is None else read_batches(self.fit, unanswered, batch)
            return self._in_batches(
                unanswered, covariates, lambda x: work(x._replace(is_unanswered=True)), logits, codes
            )
        responses = in_fitted_columns(self.fit, responses)
        return self._in_batches(responses, covariates, work, logits, read_batches(self.fit, responses, batch))

    def _in_batches(
        self, responses: Any, covariates: Any, work: Callable[[Encoded], Tensor], logits: Any, batch: InBatches | None
    ) -> Tensor:
        given = self._given(responses, covariates)
        if getattr(responses, "ndim", 2) != 2:
            given = self._joined(given, Unseen())
        dtype, unseen = self._precision(responses, covariates, logits), Unseen()
        if all(isinstance(value, Tensor | np.ndarray) for value in given) and responses.ndim != 2:
            first, *rest = self._shaped([_as_tensor(value) for value in given])
            raw = Encoded(first, rest[0] if rest else None, self._logits(logits, first.shape[:-1], dtype))
            responses, covariates, logits, *_ = raw.as_rows()
            return raw.shaped(self._in_batches(responses, covariates, work, logits, batch))
        tables = self.tables(responses, covariates, unseen)
        logits, measured = self._logits(logits, (tables[0].n,), dtype), self.measured(responses)
        size_work(self.device, sharded=False)
        if self.family.keeps_sparse and tables[0].is_sparse:
            chunks = spans_of(tables[0].values.indptr, self.device, a_line=self.fit.n_profiles**2)
        else:
            chunks = list(
                Subjects(tables[0].n, self.device).chunks(max(self.items.n_cols, self.fit.n_profiles**2), least=4)
            ) or [slice(0, 0)]

        def of_rows(rows: slice) -> Tensor:
            own = None if logits is None else logits[rows]
            with tables[0].naming_rows(rows.start):
                subjects = self._encoded(self._raw(tables, rows), own, dtype, unseen)[0]
            return work(subjects._replace(batch=batch and batch._replace(codes=batch.codes[rows]), measured=measured))

        scores = torch.cat([of_rows(rows) for rows in progress(chunks, "Scoring")])
        report_unseen(unseen)
        warn_of_blank_rows(int(scores[:, 0].isnan().sum()))
        return scores

    def observations(
        self, responses: Any, covariates: Any, sample_weight: Any, sharded: bool, *, to_refit: bool = True
    ) -> Observations:
        """Data read through the codebook. Only a refit needs covariates that the memberships do not.

        Responses that are not `to_refit` must be `in_fitted_columns` already.
        """
        responses, covariates = unbatched(responses, covariates, sharded)
        dtype, unseen = self._precision(responses, covariates), Unseen()

        def read() -> list[Table]:
            own = in_fitted_columns(self.fit, responses, were_fitted=True) if to_refit else responses
            tables = self.tables(own, covariates, unseen)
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
            may_be_logits = isinstance(covariates, Tensor) and covariates.shape[-1:] == (self.fit.n_profiles,)
            raise InputError(
                "The model was fitted without covariates. Leave them out, or fit it again with them."
                + (" If these are an encoder's logits, pass them by name, as prior_logits." if may_be_logits else "")
            )
        return [responses, covariates] if covariates is not None and self.has_covariates else [responses]

    def _joined(self, given: list[Any], unseen: Unseen) -> list[Any]:
        """With a dictionary of views as one tensor."""
        if self.covariates is None or not isinstance(given[-1], Mapping) or len(given) == 1:
            return given
        lead = tuple(given[0].shape[:-1] if hasattr(given[0], "shape") else np.shape(given[0])[:-1])
        return [given[0], joined(given[1], self.covariates.columns, lead, self.device, unseen)]

    def _unanswered(self, covariates: Any, logits: Any) -> Tensor:
        """Raw responses (..., J) that say nothing, for the subjects of these `covariates` or `logits`."""
        dtype, views = self._precision(covariates, logits), self.covariates.columns.views if self.covariates else []
        if isinstance(covariates, Mapping):
            widths = {view.name: view.stop - view.start for view in views}
            name = next((name for name, value in covariates.items() if value is not None), None)
            covariates, width = covariates.get(name), widths.get(name or "", 0)
        else:
            width = self.covariates.width if self.covariates else 0
        if isinstance(covariates, Tensor | np.ndarray):
            is_vector = width == 1 and (covariates.ndim <= 1 or covariates.shape[-1] != 1)
            lead = covariates.shape if is_vector else covariates.shape[:-1]
        elif covariates is not None:
            lead = (as_table(covariates, "covariates").n,)
        elif logits is not None:
            lead = _as_logits(logits).shape[:-1]
        else:
            raise InputError(
                "responses is None, so nothing says who the subjects are. Pass covariates or prior_logits."
            )
        nothing = torch.nan if self.family.display.can_have_gaps else 0.0
        return torch.full((), nothing, dtype=dtype, device=self.device).expand(*lead, self.items.width)

    def _logits(self, logits: Any, lead: tuple[int, ...], dtype: torch.dtype) -> Tensor | None:
        """As (*lead, K). One vector may stand for all the subjects."""
        if logits is None:
            return None
        logits, shape = _as_logits(logits), (*lead, self.fit.n_profiles)
        if logits.ndim not in (1, len(shape)) or tuple(logits.shape) != shape[-logits.ndim :]:
            has_k = logits.shape[-1:] == shape[-1:]
            remedy = "Give the encoder the same subjects" if has_k else f"Give the encoder {shape[-1]} outputs"
            raise InputError(
                f"prior_logits must have the shape {shape}, with a number for each subject and profile, or be one "
                f"vector for all; got {tuple(logits.shape)}. {remedy}."
            )
        return logits.to(self.device, dtype).expand(shape)

    def _precision(self, *given: Any) -> torch.dtype:
        """Floating-point tensors are scored in their own precision, anything else in the model's."""
        kinds = [x.dtype for x in tensors_in(*given) if x.is_floating_point()]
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
        self, raw: list[Tensor], logits: Tensor | None, dtype: torch.dtype, unseen: Unseen
    ) -> tuple[Encoded, int]:
        """The columns, and how many subjects have no value. The host waits once, unless a value is suspect."""
        alarms: list[Tensor] = []
        encoders = [partial(self.family.encode, self.items), self.covariates]
        pairs = [(encoder, value) for encoder, value in zip(encoders, raw, strict=False) if encoder]
        responses, *rest = (encoder(value, dtype, alarms=alarms) for encoder, value in pairs)
        if self.covariates and self.has_covariates and not rest:
            shape = (*responses.shape[:-1], self.covariates.n_cols)
            rest = [torch.full(shape, torch.nan, dtype=dtype, device=self.device)]
        if logits is not None:  # only differences matter, and large numbers would take float32's digits
            lowered = logits - logits.detach().amax(-1, keepdim=True)
            alarms += [(0 * logits.detach()).sum().isnan(), (lowered < tuning.LEAST_LOGIT).any()]
            logits = lowered.clamp(min=tuning.LEAST_LOGIT)
        subjects = Encoded(responses, rest[0] if rest else None, logits)
        if torch.compiler.is_compiling():
            return subjects, 0
        counts = [subjects.blank().sum(), *alarms]
        n_blank, *suspect = unmapped(torch.stack(counts)).reshape(-1, len(counts)).sum(0).tolist()
        if logits is not None:
            *suspect, not_finite, far_apart = suspect
            _report_logits(not_finite, far_apart)
        for encoder, value in pairs if any(suspect) else ():
            encoder(value if is_sparse(value) else unmapped(value), dtype, unseen=unseen)
        return subjects, n_blank


def answered(responses: Any) -> Any:
    """The responses of a call that is about them."""
    if responses is None:
        raise InputError("log_prob is the probability of the responses, so it needs them. Mark gaps with NaN.")
    return responses


def _as_tensor(value: Any) -> Any:
    """A plain NumPy array that is not a matrix, as a tensor: only tensors may have other leading dimensions."""
    return view(value.copy()) if type(value) is np.ndarray and value.ndim != 2 else value


def _as_logits(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        return torch.tensor(np.ascontiguousarray(value, np.float64), device="cpu")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"prior_logits must be a tensor of numbers; got {type(value).__name__}. Pass the encoder's output tensor."
        ) from error


def _report_logits(not_finite: bool, far_apart: bool) -> None:
    if not_finite:
        raise InputError(
            "prior_logits holds NaN or infinite values. Look for gaps in the encoder's input, or lower its learning "
            "rate. To make a profile unlikely, give it about -30."
        )
    if far_apart:
        warn(
            f"A subject's prior_logits differ by more than {-tuning.LEAST_LOGIT}, and were cut off there. Such a prior "
            "cannot be integrated well, and is no mask: it favours pure subjects. To make a profile unlikely, give it "
            "about -30. If an encoder gave these, lower its learning rate."
        )


def tensors_in(*given: Any) -> list[Tensor]:
    """Those among the arguments, and in any dictionary of views."""
    values = [x for value in given for x in (value.values() if isinstance(value, Mapping) else [value])]
    return [x for x in values if isinstance(x, Tensor)]
