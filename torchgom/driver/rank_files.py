"""One model from the ranks' own. It goes through files, so that no message between ranks grows with the subjects."""

from pathlib import Path

import torch

from torchgom.fitted import storage
from torchgom.fitted.buffers import pack, unpack
from torchgom.fitted.ids import ids_as_json, ids_from_json
from torchgom.fitted.state import Fit
from torchgom.model import GoM


def write_part(model: GoM, folder: Path, rank: int) -> None:
    model.save(folder / f"{rank}.part")


def join_parts(model: GoM, folder: Path, world_size: int) -> None:
    """Give `model` the ids and memberships of every rank's subjects, in rank order."""
    parts = [storage.read(folder / f"{rank}.part") for rank in range(world_size)]
    by_subject = [name for name in parts[0] if name.startswith(("memberships_", "_per_subject."))]
    joined = {name: torch.cat([part[name] for part in parts]) for name in by_subject}
    first, *rest = (ids_from_json(unpack(part["_ids"])) for part in parts)
    model.adopt(Fit.from_tensors(parts[0] | joined | {"_ids": pack(ids_as_json(first.append(rest)))}))
