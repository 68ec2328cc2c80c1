"""An argument parser whose complaints are one plain message."""

import re
from typing import Any, NoReturn

from lightning.pytorch.cli import LightningArgumentParser

from torchgom._messages import InputError


class Parser(LightningArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"allow_abbrev": False})

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(message) from ex
