"""From a batch to responses and covariates, for `RefitCallback`: by the user's `embed`, or by calling the encoder."""

import inspect
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Any

from torch import Tensor, nn

from torchgom._messages import InputError, listing, warn

_REMEDY = "Give RefitCallback embed, a function from a batch to (responses, covariates)"


def checked(result: Any) -> list[Any]:
    """What `embed` returned, if it is responses and covariates of the same subjects."""
    is_pair = isinstance(result, list | tuple) and len(result) == 2
    if not (is_pair and _is_matrix(result[0]) and _are_covariates(result[1], len(result[0]))):
        raise InputError(
            f"embed must return (responses, covariates), tensors of shapes (B, J) and (B, W); got {_described(result)}."
            " Return one row a subject in each, pooling over any tokens. The covariates may be a dictionary of views."
        )
    return list(result)


class EncoderCall:
    """Without `embed`: the encoder is called with the second part of each batch, and nothing else."""

    def __init__(self, encoder: nn.Module) -> None:
        self._encoder, self._warned = encoder, False

    def __call__(self, batch: Any, place: Callable[[Any], Any]) -> list[Any]:
        """`place` gives the encoder's input its device and precision."""
        responses, inputs, rest = _split(batch)
        arguments = _arguments(self._encoder)
        if len(required := [one.name for one in arguments if _is_required(one)]) > 1:
            raise InputError(f"The encoder needs {listing(required)}, and would be given only the first. {_REMEDY}.")
        if not self._warned and (unused := _possible_inputs(rest, arguments[1:])):
            self._warned = True
            warn(
                f"RefitCallback calls the encoder with one input, and leaves out {unused}, which the encoder may take "
                f"too. If that is no label but an input, such as an attention mask, the refit is wrong. {_REMEDY}: "
                "it says how to call the encoder, and ends this warning."
            )
        covariates = self._encoded(place(inputs))
        if _is_matrix(responses) and not _are_covariates(covariates, len(responses)):
            raise InputError(
                f"The encoder returned {_described(covariates)}, where the layer needs a tensor of shape "
                f"({len(responses)}, W). {_REMEDY}, that takes one row a subject from the encoder's output."
            )
        return [responses, covariates]

    def _encoded(self, inputs: Any) -> Any:
        try:
            return self._encoder(inputs)
        except (AttributeError, TypeError) as error:
            if isinstance(inputs, Tensor):
                raise
            raise InputError(
                f"The encoder failed on {_described(inputs)}, given as its one argument ({error!r}). {_REMEDY}, "
                "that calls the encoder as training_step does."
            ) from error


def _split(batch: Any) -> tuple[Any, Any, Mapping[str, Any] | list[Any]]:
    """The responses, the encoder's input, and the other parts."""
    if isinstance(batch, Mapping):
        rest = dict(batch)
        if not {"responses", "covariates"} <= rest.keys():
            raise InputError(
                f"RefitCallback cannot tell the responses and the encoder's input among the keys {listing(rest)}. "
                f'{_REMEDY}, such as lambda batch: (batch["responses"], encoder(batch["inputs"])).'
            )
        return rest.pop("responses"), rest.pop("covariates"), rest
    if not isinstance(batch, list | tuple) or len(batch) < 2:
        raise InputError("The RefitCallback's batches hold responses alone. Add the encoder's input to them.")
    return batch[0], batch[1], list(batch[2:])


def _arguments(encoder: nn.Module) -> list[Parameter]:
    """Those of the encoder's `forward`. TorchScript may not tell, and then any are possible."""
    try:
        return list(inspect.signature(getattr(encoder, "_orig_mod", encoder).forward).parameters.values())
    except ValueError:
        return [Parameter("input", Parameter.POSITIONAL_ONLY), Parameter("rest", Parameter.VAR_POSITIONAL)]


def _is_variadic(argument: Parameter) -> bool:
    return argument.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def _is_required(argument: Parameter) -> bool:
    return argument.default is Parameter.empty and not _is_variadic(argument)


def _possible_inputs(rest: Mapping[str, Any] | list[Any], further: list[Parameter]) -> str:
    """Names the other parts of a batch that the encoder's `further` arguments could take. Empty if there are none.

    An argument with a default such as True is a setting. One value a subject may be a length, but is never a mask.
    """
    optional = [one.name for one in further if one.default is None]
    takes_any = any(map(_is_variadic, further))

    def has_several_values(part: Any) -> bool:
        return isinstance(part, Mapping) or (isinstance(part, Tensor) and part.ndim > 1)

    if isinstance(rest, Mapping):
        keys = [key for key, part in rest.items() if key in optional or (takes_any and has_several_values(part))]
        return f"the batch's {listing(keys)}" if keys else ""
    takes_one_value = any("mask" not in name for name in optional)
    for place, part in enumerate(rest, start=2):
        if (has_several_values(part) and (optional or takes_any)) or (isinstance(part, Tensor) and takes_one_value):
            return f"batch[{place}], {_described(part)}"
    return ""


def _is_matrix(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim == 2


def _are_covariates(value: Any, n: int) -> bool:
    """A tensor with a row for each of `n` subjects, or a dictionary of such views."""
    views = list(value.values()) if isinstance(value, Mapping) else [value]
    return bool(views) and all(isinstance(view, Tensor) and view.ndim in (1, 2) and len(view) == n for view in views)


def _described(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"a tensor of shape {tuple(value.shape)}"
    if isinstance(value, Mapping):
        return f"a mapping ({type(value).__name__}) with the keys {listing(value)}"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_described, value[:4]))}{', ...' * (len(value) > 4)})"
    return "None" if value is None else f"a value of type {type(value).__name__}"
