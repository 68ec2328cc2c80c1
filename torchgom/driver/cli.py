"""The flags and the YAML configs, as a LightningCLI."""

import sys
from argparse import ArgumentError
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchgom._messages import InputError
from torchgom._version import __version__
from torchgom.driver import hardware
from torchgom.driver.datamodule import SurveyData
from torchgom.driver.module import GoMModule
from torchgom.driver.trainer import GoMTrainer
from torchgom.driver.usage import explain

_EXAMPLES = {
    "fit": "torchgom fit --data.dataset simulated --model.n_profiles 3 --out run",
    "predict": "torchgom predict --model_path run/model.safetensors --data.path new.csv --out scores.csv",
}
_OUT = {"fit": "The folder for the results.", "predict": "The CSV file for the memberships."}
_ONLY_FOR_FIT = {"devices", "num_nodes", "strategy", "callbacks", "logger"}


class GoMCLI(LightningCLI):
    """Parses `sys.argv` and runs the command."""

    def __init__(self) -> None:
        commands = {
            name: {"usage": f"torchgom {name} [options]", "epilog": f"Example: {example}"}
            for name, example in _EXAMPLES.items()
        }
        super().__init__(
            GoMModule,
            SurveyData,
            trainer_class=GoMTrainer,
            parser_kwargs={
                "prog": "torchgom",
                "description": "Grade-of-membership models, sharpened by covariates.",
                "epilog": f"Try: {_EXAMPLES['fit']}",
                "version": __version__,
                **commands,
            },
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        """Each command, with those of its method's arguments that do not become flags as they stand."""
        return {name: {"model", "datamodule", "config", "out", "overwrite"} for name in _EXAMPLES}

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        return super().init_parser(
            **kwargs, dump_header=[f"torchgom {__version__}"], allow_abbrev=False, exit_on_error=False
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        words = sys.argv[1:] or ["--help"]
        try:
            self.config = parser.parse_args(words)
        except UnicodeDecodeError as error:
            raise InputError("The config file is not UTF-8 text. Save it as YAML in UTF-8.") from error
        except ArgumentError as error:
            command = words[0] if words[0] in _EXAMPLES else None
            flags = [f"--{key}" for key in self._parser(command).get_defaults().keys()] if command else []  # noqa: SIM118
            raise InputError(explain(str(error), command, flags)) from error

    def _prepare_subcommand_parser(self, klass: type, subcommand: str, **kwargs: Any) -> LightningArgumentParser:
        """Lightning would give `predict` the flags of a model, and both commands a second seed."""
        parser = self.init_parser(**kwargs)
        parser.add_argument("--out", type=str, required=True, help=_OUT[subcommand])
        parser.add_argument(
            "--overwrite", type=bool, nargs="?", const=True, default=False, help="Replace earlier results at --out."
        )
        added = parser.add_method_arguments(klass, subcommand, skip={*self.subcommands()[subcommand]}, as_group=False)
        self._subcommand_method_arguments[subcommand] = [*added, "out", "overwrite"]
        parser.add_lightning_class_args(SurveyData, "data")
        if subcommand == "fit":
            parser.add_lightning_class_args(GoMModule, "model")
        skipped = set() if subcommand == "fit" else _ONLY_FOR_FIT
        parser.add_class_arguments(klass, "trainer", skip={*skipped}, instantiate=False, sub_configs=True)
        return parser

    def _set_seed(self) -> None:
        """`--model.seed` is the only seed, and the global generators are left alone."""

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        if self.subcommand == "fit":
            given = self.config["fit"]
            chosen = hardware.agree(given.model.device, given.trainer.accelerator, given.trainer.devices)
            kwargs["accelerator"], kwargs["devices"] = chosen
        return super().instantiate_trainer(**kwargs)

    def _prepare_subcommand_kwargs(self, subcommand: str) -> dict[str, Any]:
        kwargs = super()._prepare_subcommand_kwargs(subcommand)
        if subcommand == "fit":
            return kwargs | {"config": self._rerun_config()}
        del kwargs["model"]
        return kwargs

    def _rerun_config(self) -> str:
        """YAML that repeats this fit from any folder, but does not carry the permission to overwrite."""
        config = self.config["fit"].clone()
        config["overwrite"] = False
        for key in ("out", "data.path", "data.covariates_path"):
            if config[key] is not None:
                config[key] = str(Path(config[key]).expanduser().absolute())
        return self._parser("fit").dump(config)
