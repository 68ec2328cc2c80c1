"""Reading a torch `Dataset` or `DataLoader` into tables, with every subject once and in order."""

import tempfile
import weakref
from collections.abc import Callable, Mapping
from typing import IO, Any

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
)

from torchgom._messages import InputError, warn
from torchgom.encoding.table import Table
from torchgom.linalg.subjects import together

_BATCH_SIZE = 1024
_FORMS = 'responses, a (responses, covariates) pair, or a dictionary with the key "responses" or also "covariates"'


def unbatched(responses: Any, covariates: Any, sharded: bool = False) -> tuple[Any, Any]:
    """The arguments as they are, unless `responses` is a `Dataset` or a `DataLoader`, which is then read."""
    if not isinstance(responses, Dataset | DataLoader):
        return responses, covariates
    in_group = sharded and torch.distributed.is_initialized()
    answers, batched = together(lambda: read_batches(responses, sharded=sharded), in_group)
    if batched is not None and covariates is not None:
        raise InputError("The batches hold covariates already. Leave out the covariates argument.")
    return answers, covariates if batched is None else batched


def _parts(batch: Any) -> list[Any]:
    if isinstance(batch, Mapping):
        if "responses" not in batch:
            raise InputError(f"A batch must be {_FORMS}; got the keys {list(batch)}.")
        return [batch[name] for name in ("responses", "covariates") if name in batch]
    return list(batch) if isinstance(batch, list | tuple) else [batch]


def read_batches(
    source: Dataset | DataLoader,
    split: Callable[[Any], list[Any]] = _parts,
    *,
    sharded: bool = False,
    may_shuffle: bool = False,
) -> tuple[Any, Any]:
    """All the responses, and the covariates or their views if there are any. `split` finds them in a batch.

    If the loader `may_shuffle`, or drop a batch, there is no warning that it was read whole and in order.
    """
    spools: list[Spool] = []
    with torch.random.fork_rng(devices=[]):  # every pass over a loader draws a seed from the global generator
        for batch in _in_order(source, sharded, may_shuffle):
            parts, views = _flattened(split(batch))
            if not spools:
                spools, first = [Spool(part) for part in parts], (parts, views)
            _check_alike((parts, views), first)
            for spool, part in zip(spools, parts, strict=True):
                spool.append(part.detach())
    if not spools:
        raise InputError(f"The {type(source).__name__} is empty: it gave no batch. Pass one that holds subjects.")
    responses, *rest = (spool.table() for spool in spools)
    return responses, dict(zip(views, rest, strict=True)) if views else rest[0] if rest else None


def _flattened(given: list[Any]) -> tuple[list[Tensor], list[str]]:
    """The responses followed by the covariates or each of their views, and the views' names."""
    views = dict(given[1]) if len(given) == 2 and isinstance(given[1], Mapping) else {}
    parts = [given[0], *views.values()] if views else given
    if len(given) not in (1, 2) or not all(isinstance(part, Tensor) for part in parts):
        kinds = ", ".join(type(part).__name__ for part in parts[:4]) + (", ..." if len(parts) > 4 else "")
        raise InputError(f"A batch must be {_FORMS}, as tensors; got ({kinds}). Leave out labels and anything else.")
    shapes = [tuple(part.shape) for part in parts]
    if len(shapes[0]) != 2 or any(shape[:1] != shapes[0][:1] or len(shape) > 2 for shape in shapes):
        raise InputError(
            f"A batch must hold (B, J) responses and (B, W) covariates; got shapes {shapes}. A Dataset should give "
            "one subject at a time; if it gives whole batches, pass DataLoader(dataset, batch_size=None)."
        )
    return parts, list(views)


def _check_alike(batch: tuple[list[Tensor], list[str]], first: tuple[list[Tensor], list[str]]) -> None:
    ours, theirs = ([*(tuple(part.shape[1:]) for part in parts), *views] for parts, views in (batch, first))
    if ours != theirs:
        raise InputError(
            f"The batches differ in their columns: {theirs}, then {ours}. "
            "Give every subject the same columns, with NaN for what is missing."
        )


def _in_order(source: Dataset | DataLoader, sharded: bool, may_shuffle: bool) -> DataLoader:
    """A loader of the same subjects that neither shuffles nor drops any."""
    if not isinstance(source, DataLoader):
        return DataLoader(source, batch_size=_BATCH_SIZE)
    if isinstance(source.dataset, IterableDataset):  # several workers would interleave the stream, or repeat it
        rows, workers, shuffles = None, 0, False
    elif _takes_all(source):  # which spares a list of all the positions
        rows, workers, shuffles = None, source.num_workers, type(_sampler(source)) is RandomSampler
    else:
        drawn = _drawn(source, sharded)
        rows, workers = sorted(drawn), source.num_workers
        shuffles = rows != drawn
    drops = getattr(source.batch_sampler, "drop_last", False)
    if (shuffles or drops) and not may_shuffle:
        warn(
            f"The DataLoader {'shuffles' if shuffles else 'drops its last batch'}, so its subjects were read in the "
            "dataset's own order instead, with none left out. Set shuffle=False and drop_last=False to say so."
        )
    size = None if source.batch_sampler is None else getattr(source.batch_sampler, "batch_size", None) or _BATCH_SIZE
    options: dict[str, Any] = {"collate_fn": source.collate_fn, "worker_init_fn": source.worker_init_fn}
    return DataLoader(source.dataset, size, sampler=rows, num_workers=workers, **options)


def _sampler(loader: DataLoader) -> Any:
    return getattr(loader.batch_sampler, "sampler", loader.sampler)


def _takes_all(loader: DataLoader) -> bool:
    sampler = _sampler(loader)
    plain = type(sampler) is SequentialSampler or (type(sampler) is RandomSampler and not sampler.replacement)
    usual = loader.batch_sampler is None or type(loader.batch_sampler) is BatchSampler
    return plain and usual and len(sampler) == len(sampler.data_source) == len(loader.dataset)  # type: ignore[arg-type]


def _drawn(loader: DataLoader, sharded: bool) -> list[int]:
    """The positions in the dataset that one pass samples, the last batch included."""
    batches, sampler = loader.batch_sampler, _sampler(loader)
    if isinstance(sampler, DistributedSampler) and sampler.num_replicas > 1:
        if not sharded:
            raise InputError("A DistributedSampler gives this process only some of the subjects. Leave it out.")
        if sampler.total_size != len(sampler.dataset):  # type: ignore[arg-type]
            raise InputError(
                "The DistributedSampler repeats or drops subjects to make the shards equal. Shards may differ in size "
                "here: give each process Subset(dataset, range(rank, len(dataset), world_size))."
            )
    drawn = list(sampler) if batches is None or type(batches) is BatchSampler else [r for b in batches for r in b]
    if any(isinstance(row, list) for row in drawn):
        raise InputError("The DataLoader's sampler gives whole batches. Pass it as batch_sampler, or pass the dataset.")
    drawn = [int(row) if isinstance(row, Tensor) else row for row in drawn]
    if len(set(drawn)) < len(drawn):
        raise InputError(
            "The DataLoader's sampler draws some subjects more than once. Leave the sampler out, and give weights as "
            "sample_weight."
        )
    return drawn


HELD_BYTES = 1 << 25
"""The most of one matrix that is held in memory."""


class Spool:
    """A matrix that arrives in batches, and is kept in a temporary file if it is too large to hold.

    A fit makes dozens of passes over ranges of rows. Reading a loader for each would repeat its decoding, and a loader
    that augments would give other numbers every time.

    `append` the batches, then take the `table`. The file has no name, and goes when this object does.
    """

    def __init__(self, first: Tensor) -> None:
        self.dtype, self.shape = first.dtype, (0, first.shape[1:].numel())
        self._held: list[Tensor] = []
        self._file: IO[bytes] | None = None

    def append(self, batch: Tensor) -> None:
        self.shape = (self.shape[0] + len(batch), self.shape[1])
        self._held.append(batch.clone())  # a source may fill the same tensor again
        if self._file is None:
            self.dtype = torch.promote_types(self.dtype, batch.dtype)
        elif torch.promote_types(self.dtype, batch.dtype) != self.dtype:
            raise InputError(f"The batches change from {self.dtype} to {batch.dtype}. Give them all one dtype.")
        large = self.shape[0] * self.shape[1] * self.dtype.itemsize > HELD_BYTES
        if self._file is not None or (large and batch.layout == torch.strided):
            self._write()

    def table(self) -> Tensor | Table:
        return torch.cat(self._held) if self._file is None else Table(self)

    def __getitem__(self, rows: slice) -> Tensor:
        """Read, not mapped, so that the pages do not count as this process's memory."""
        assert self._file is not None
        start, stop, _ = rows.indices(self.shape[0])
        block = torch.empty(stop - start, self.shape[1], dtype=self.dtype, device="cpu")
        self._file.seek(start * self.shape[1] * self.dtype.itemsize)
        self._file.readinto(block.view(-1).view(torch.uint8).numpy())  # type: ignore[attr-defined]
        return block

    def _write(self) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            while self._held:
                batch = self._held.pop(0).to("cpu", self.dtype).contiguous()
                self._file.write(batch.view(-1).view(torch.uint8).numpy().data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"The batches are too large to hold, and cannot be kept in {tempfile.gettempdir()} ({error.strerror}). "
                "Set TMPDIR to a folder with room for them."
            ) from error
