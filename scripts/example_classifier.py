"""A linear classifier on memberships, frozen and fine-tuned, beside the same one on raw responses.

2,000 subjects answer 100 items, and only some of them have a label. The label is drawn either from the memberships
alone, or also from three answers, of which the memberships know little. Prints the accuracy on 2,000 new subjects.
The last column gives the raw responses a cross-validated penalty, which needs scikit-learn.
"""

import argparse
import logging
import warnings
from collections.abc import Iterator

import lightning
import pandas as pd
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchgom

N_SUBJECTS, N_ITEMS, N_PROFILES = 2000, 100, 3


class Classifier(lightning.LightningModule):
    def __init__(self, features: nn.Module, width: int, unlabelled: Tensor | None = None) -> None:
        super().__init__()
        self.features, self.head, self.unlabelled = features, nn.Linear(width, N_PROFILES), unlabelled

    def forward(self, responses: Tensor) -> Tensor:
        return self.head(self.features(responses))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        responses, labels = batch
        loss = nn.functional.cross_entropy(self(responses), labels, reduction="sum")
        loss = (loss + 0.05 * self.head.weight.square().sum()) / len(labels)
        if self.unlabelled is None:
            return loss
        # The answers of subjects without labels keep the profiles meaningful.
        others = self.unlabelled[torch.randint(len(self.unlabelled), (256,))]
        return loss + 10 * self.features.reconstruction_loss(others, self.features(others))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [{"params": self.head.parameters(), "lr": 0.1}, {"params": self.features.parameters(), "lr": 0.01}]
        return torch.optim.Adam(groups)


def train(classifier: Classifier, batches: DataLoader) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        lightning.Trainer(accelerator="cpu", max_epochs=1, barebones=True).fit(classifier, batches)


def compare(seed: int, sizes: list[int], steps: int) -> Iterator[dict]:
    torch.manual_seed(seed)
    data = torchgom.simulate(2 * N_SUBJECTS, N_ITEMS, 0, N_PROFILES, seed=seed)
    known, new = data.responses.chunk(2)
    model = torchgom.GoM(N_PROFILES, device="cpu").fit(known)
    for source, direct in {"memberships": 0, "memberships and 3 items": 3}.items():
        logits = 8 * data.memberships + direct * data.responses[:, :3]
        labels, truth = torch.distributions.Categorical(logits=logits).sample().chunk(2)
        for n_labels in sizes:
            classifiers = {
                "raw responses": Classifier(nn.Identity(), N_ITEMS),
                "frozen": Classifier(model, N_PROFILES),
                "fine-tuned": Classifier(torchgom.MembershipLayer(model), N_PROFILES, unlabelled=known),
            }
            row = {"label from": source, "labels": n_labels}
            for name, classifier in classifiers.items():
                train(classifier, DataLoader([(known[:n_labels], labels[:n_labels])] * steps, batch_size=None))
                row[name] = float((classifier(new).argmax(1) == truth).float().mean())
            tuned = GridSearchCV(LogisticRegression(max_iter=1000), {"C": [0.01, 0.1, 1, 10]}, cv=KFold(3))
            yield row | {"raw, tuned penalty": tuned.fit(known[:n_labels], labels[:n_labels]).score(new, truth)}


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="how many data sets to average over")
    parser.add_argument("--quick", action="store_true", help="one seed and brief training, to see that it runs")
    chosen = parser.parse_args(arguments)
    seeds, sizes, steps = (1, [30], 30) if chosen.quick else (chosen.seeds, [30, 100, 1000], 150)
    results = pd.DataFrame([row for seed in range(seeds) for row in compare(seed, sizes, steps)])
    groups = results.groupby(["label from", "labels"], sort=False)
    means, spreads = groups.mean(), groups.std(ddof=1)
    print((means.map("{:.3f}".format) + spreads.map(lambda sd: f" ± {sd:.3f}" if sd == sd else "")).to_string())
    return means


if __name__ == "__main__":
    main()
