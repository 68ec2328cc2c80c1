"""The `--data.*` flags, and one rank's rows of the data."""

from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule

from torchgom.driver.survey import Source, Survey, load_survey
from torchgom.linalg.subjects import together


class SurveyData(LightningDataModule):
    """The data, and the roles of its columns."""

    survey: Survey

    def __init__(self, **source: Any) -> None:
        super().__init__()
        self.source = Source(**source)
        self.n_steps = 0

    @property
    def files(self) -> list[Path]:
        return [Path(path).expanduser() for path in (self.source.path, self.source.covariates_path) if path]

    def load(self, rank: int, world_size: int) -> Survey:
        self.survey = together(lambda: load_survey(self.source, rank=rank, world_size=world_size), world_size > 1)
        return self.survey

    def val_dataloader(self) -> range:
        """A batch is the number of a step of the sweep. Every rank takes every step, on its own rows."""
        return range(self.n_steps)
