"""Refitting a membership layer to a network's embeddings while the network trains."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from torchgom._messages import InputError
from torchgom.driver.embedding import EncoderCall, checked
from torchgom.encoding.batches import read_batches
from torchgom.layer import MembershipLayer
from torchgom.linalg.subjects import together


class RefitCallback(Callback):
    """At the start of an epoch, refit `layer` with `encoder`'s current embeddings as its covariates.

    Parameters
    ----------
    layer, encoder
        Parts of the LightningModule. A layer with no fit yet gets its first before training starts.
    data
        A `Dataset` or `DataLoader` of all the subjects. Without `embed`, a batch is (responses, the encoder's one
        input), and any labels after these are ignored. With several processes the first one reads it and fits, and
        sends the others the result.
    embed
        `embed(batch)` returns (responses, covariates), for any other batch or encoder. It gets the whole batch, on the
        trainer's device and in its precision, with the module in evaluation mode and no gradients.
    every_n_epochs
        Refit at the epochs that this number divides, 0 included.
    """

    def __init__(
        self,
        layer: MembershipLayer,
        encoder: nn.Module,
        data: Dataset | DataLoader,
        embed: Callable[[Any], tuple[Tensor, Any]] | None = None,
        *,
        every_n_epochs: int = 1,
    ) -> None:
        if not isinstance(layer, MembershipLayer):
            raise InputError(
                f"layer must be a MembershipLayer; got {type(layer).__name__}. Put MembershipLayer(model) in the "
                "network, with requires_grad_(False) if only refits are to change it."
            )
        if not isinstance(encoder, nn.Module):
            raise InputError(f"encoder must be an nn.Module; got {type(encoder).__name__}. Wrap it in one.")
        if not isinstance(data, Dataset | DataLoader):
            raise InputError(
                f"data must be a Dataset or a DataLoader; got {type(data).__name__}. "
                "Pass TensorDataset(responses, inputs)."
            )
        if embed is not None and not callable(embed):
            raise InputError(
                f"embed must be a function from a batch to (responses, covariates); got {type(embed).__name__}. "
                "Pass one, or leave it out. every_n_epochs is given by keyword."
            )
        if type(every_n_epochs) is not int or every_n_epochs < 1:
            raise InputError(f"every_n_epochs must be a whole number of at least 1; got {every_n_epochs!r}.")
        self._layer, self._encoder, self._data, self._every = layer, encoder, data, every_n_epochs
        self._embed, self._call_encoder, self._fresh = embed, EncoderCall(encoder), False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """The first fit gives the parameters their shapes, so it comes before the optimizers and DDP see them."""
        self._fresh = stage == "fit" and not self._layer.is_fitted
        if self._fresh:
            trainer.precision_plugin.convert_module(pl_module)  # as Lightning is about to
            self._refit(trainer, pl_module, placed=False)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.current_epoch % self._every == 0 and not (self._fresh and trainer.current_epoch == 0):
            self._refit(trainer, pl_module, placed=True)

    def _refit(self, trainer: Trainer, pl_module: LightningModule, placed: bool) -> None:
        if not any(module is self._layer for module in pl_module.modules()):
            raise InputError("The RefitCallback's layer is no part of the module in training. Pass that module's own.")

        def on_first_process() -> dict[str, Tensor] | None:
            if not trainer.is_global_zero:
                return None
            self._layer.refit(*self._embedded(trainer, pl_module, placed))
            return {name: value.cpu() for name, value in self._layer.state_dict().items()}

        several = trainer.world_size > 1
        state = together(on_first_process, several)
        if several:
            self._layer.load_state_dict(trainer.strategy.broadcast(state))  # type: ignore[arg-type]

    def _embedded(self, trainer: Trainer, pl_module: LightningModule, placed: bool) -> tuple[Any, Any]:
        """Until they are `placed`, the weights are not on the trainer's device, though the module says so."""
        device, precision = trainer.strategy.root_device, trainer.precision_plugin

        def place(values: Any) -> Any:
            return move_data_to_device(precision.convert_input(values), device)

        def split(batch: Any) -> list[Any]:
            with precision.forward_context():
                return self._call_encoder(batch, place) if self._embed is None else checked(self._embed(place(batch)))

        # `embed` may use any part of the module, such as a pooling head.
        networks = [self._encoder] if self._embed is None else [pl_module, self._encoder]
        with ExitStack() as stack:
            for network in networks:
                stack.enter_context(_evaluating(network))
                if not placed:
                    stack.enter_context(_visiting(network, device))
            with torch.no_grad():
                return read_batches(self._data, split, may_shuffle=True)  # the layer keeps no subject's membership


@contextmanager
def _visiting(network: nn.Module, device: torch.device) -> Iterator[None]:
    """On `device`, and then back where it was, for the strategy to place as it likes."""
    home = next((tensor.device for tensor in chain(network.parameters(), network.buffers())), device)
    nn.Module.to(network, device)  # a LightningModule's own `to` would change the `device` that it reports
    try:
        yield
    finally:
        nn.Module.to(network, home)


@contextmanager
def _evaluating(network: nn.Module) -> Iterator[None]:
    """Evaluation mode, and then each submodule back in its own."""
    modes = [(module, module.training) for module in network.modules()]
    network.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training
