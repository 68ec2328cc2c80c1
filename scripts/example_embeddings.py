"""An encoder's embeddings as covariates, with the layer refitted as the encoder learns.

2,000 subjects answer only 20 items. Each also has 64 features, in which the memberships are mixed non-linearly with 8
stronger factors that have nothing to do with them. The encoder learns, without labels, to predict a subject's answers
from those features. Prints the error of the memberships of 2,000 new subjects.
"""

from collections.abc import Iterator

import lightning
import pandas as pd
import torch
from example_support import options, report, train
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchgom

N_SUBJECTS, N_ITEMS, N_FEATURES, N_PROFILES = 2000, 20, 64, 3


class Network(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(N_FEATURES, 32), nn.Tanh(), nn.Linear(32, 4))
        self.layer = torchgom.MembershipLayer(torchgom.GoM(N_PROFILES)).requires_grad_(False)

    def forward(self, responses: Tensor, features: Tensor) -> Tensor:
        return self.layer(responses, self.encoder(features))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        responses, features = batch
        hidden = torch.full_like(responses, torch.nan)  # so that the memberships must come from the embeddings
        return self.layer.reconstruction_loss(responses, self(hidden, features))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.encoder.parameters(), lr=0.003)


def compare(seed: int, epochs: int) -> Iterator[dict]:
    torch.manual_seed(seed)
    data = torchgom.simulate(2 * N_SUBJECTS, N_ITEMS, 0, N_PROFILES, seed=seed)
    factors = torch.cat([2 * data.memberships, torch.randn(2 * N_SUBJECTS, 8)], dim=1)
    features = (factors @ torch.randn(factors.shape[1], N_FEATURES) / 3).tanh()
    features += 0.2 * torch.randn_like(features)
    (responses, new_responses), (features, new_features) = data.responses.chunk(2), features.chunk(2)

    def result(covariates: str, scores: Tensor) -> dict:
        return {"covariates": covariates, "membership MAE": torchgom.metrics.mae(scores, data.memberships[N_SUBJECTS:])}

    yield result("none", torchgom.GoM(N_PROFILES).fit(responses)(new_responses))
    yield result("raw features", torchgom.GoM(N_PROFILES).fit(responses, features)(new_responses, new_features))
    network, subjects = Network(), TensorDataset(responses, features)
    network.layer.refit(responses, network.encoder(features))
    yield result("untrained encoder", network(new_responses, new_features))
    refits = torchgom.RefitCallback(network.layer, network.encoder, subjects, every_n_epochs=4)
    train(network, DataLoader(subjects, 125, shuffle=True), epochs, refits)
    yield result("trained encoder", network(new_responses, new_features))


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    chosen = options(__doc__, arguments)
    epochs = 5 if chosen.quick else 21
    return report((row for seed in range(chosen.seeds) for row in compare(seed, epochs)), ["covariates"])


if __name__ == "__main__":
    main()
