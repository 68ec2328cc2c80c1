"""One rank's rows of the data."""

from lightning.pytorch import LightningDataModule

from torchgom.driver.survey import Source, Survey, load_survey
from torchgom.linalg.subjects import together


class SurveyData(LightningDataModule):
    """`whole` is the data, if one process has read them already."""

    survey: Survey

    def __init__(self, source: Source, whole: Survey | None) -> None:
        super().__init__()
        self.source, self._whole, self.n_steps = source, whole, 0

    def load(self, rank: int, world_size: int) -> Survey:
        self.survey = self._whole or together(
            lambda: load_survey(self.source, rank=rank, world_size=world_size), world_size > 1
        )
        return self.survey

    def val_dataloader(self) -> range:
        """A batch is the number of a step of the sweep. Every rank takes every step, on its own rows."""
        return range(self.n_steps)
