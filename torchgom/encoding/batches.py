"""Reading a torch `Dataset` or `DataLoader` into whole matrices, with every subject once and in order."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, Dataset, DistributedSampler, IterableDataset

from torchgom._messages import InputError, warn
from torchgom.linalg.subjects import together

_BATCH_SIZE = 1024
_FORMS = 'responses, a (responses, covariates) pair, or a dictionary with the key "responses" or also "covariates"'


def unbatched(responses: Any, covariates: Any, sharded: bool = False) -> tuple[Any, Any]:
    """The arguments as they are, unless `responses` is a `Dataset` or a `DataLoader`, which is then read."""
    if not isinstance(responses, Dataset | DataLoader):
        return responses, covariates
    in_group = sharded and torch.distributed.is_initialized()
    answers, measures = together(lambda: read_batches(responses, sharded=sharded), in_group)
    if measures is not None and covariates is not None:
        raise InputError("The batches hold covariates already. Leave out the covariates argument.")
    return answers, covariates if measures is None else measures


def _parts(batch: Any) -> list[Any]:
    if isinstance(batch, Mapping):
        if "responses" not in batch:
            raise InputError(f"A batch must be {_FORMS}; got the keys {list(batch)}.")
        return [batch[name] for name in ("responses", "covariates") if name in batch]
    return list(batch) if isinstance(batch, list | tuple) else [batch]


def read_batches(
    source: Dataset | DataLoader, convert: Callable[[list[Any]], list[Any]] = list, *, sharded: bool = False
) -> tuple[Tensor, Tensor | None]:
    """All the responses, and the covariates if there are any. `convert` acts on the parts of each batch."""
    batches: list[list[Tensor]] = []
    with torch.random.fork_rng(devices=[]):  # every pass over a loader draws a seed from the global generator
        for batch in _in_order(source, sharded):
            batches.append(_checked(convert(_parts(batch)), batches[0] if batches else None))
    if not batches:
        raise InputError(f"The {type(source).__name__} is empty: it gave no batch. Pass one that holds subjects.")
    responses, *rest = (torch.cat(pieces) for pieces in zip(*batches, strict=True))
    return responses, rest[0] if rest else None


def _checked(parts: list[Any], first: list[Tensor] | None) -> list[Tensor]:
    if len(parts) not in (1, 2) or not all(isinstance(part, Tensor) for part in parts):
        found = ", ".join(type(part).__name__ for part in parts[:4]) + (", ..." if len(parts) > 4 else "")
        raise InputError(f"A batch must be {_FORMS}, as tensors; got ({found}). Leave out labels and anything else.")
    shapes = [tuple(part.shape) for part in parts]
    if len(shapes[0]) != 2 or shapes[-1][:1] != shapes[0][:1] or len(shapes[-1]) > 2:
        raise InputError(
            f"A batch must hold (B, J) responses and (B, W) covariates; got shapes {shapes}. A Dataset should give "
            "one subject at a time; if it gives whole batches, pass DataLoader(dataset, batch_size=None)."
        )
    if first is not None and [shape[1:] for shape in shapes] != [part.shape[1:] for part in first]:
        raise InputError(
            f"The batches differ in their columns: shapes {[tuple(part.shape) for part in first]}, then {shapes}. "
            "Give every subject the same columns, with NaN for what is missing."
        )
    return [part.detach() for part in parts]


def _in_order(source: Dataset | DataLoader, sharded: bool) -> DataLoader:
    """A loader of the same subjects that neither shuffles nor drops any."""
    if not isinstance(source, DataLoader):
        return DataLoader(source, batch_size=_BATCH_SIZE)
    if isinstance(source.dataset, IterableDataset):  # several workers would interleave the stream, or repeat it
        rows, workers, shuffles = None, 0, False
    else:
        drawn = _drawn(source, sharded)
        rows, workers = sorted(drawn), source.num_workers
        shuffles = rows != drawn
    drops = getattr(source.batch_sampler, "drop_last", False)
    if shuffles or drops:
        warn(
            f"The DataLoader {'shuffles' if shuffles else 'drops its last batch'}, so its subjects were read in the "
            "dataset's own order instead, with none left out. Set shuffle=False and drop_last=False to say so."
        )
    size = None if source.batch_sampler is None else getattr(source.batch_sampler, "batch_size", None) or _BATCH_SIZE
    options: dict[str, Any] = {"collate_fn": source.collate_fn, "worker_init_fn": source.worker_init_fn}
    return DataLoader(source.dataset, size, sampler=rows, num_workers=workers, **options)


def _drawn(loader: DataLoader, sharded: bool) -> list[int]:
    """The positions in the dataset that one pass samples, the last batch included."""
    batches = loader.batch_sampler
    sampler = getattr(batches, "sampler", loader.sampler)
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
