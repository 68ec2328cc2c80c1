"""Train a pretrained text encoder on the model's own likelihood, with Lightning.

The subjects are the wildlife strike reports of example_text.py. A network reads a report's free remarks, and gives the
logits of its prior. The loss is minus the log probability of its ten closed answers. Beside it, the same network with
an output for every level of every item, an MLP, is trained on their cross entropy.

Each is trained twice: on the frozen encoder's embeddings, and then together with the encoder. Prints the Brier score of
new reports' answers from their text alone, and minus the log probability of a report's answers taken together.

Install with: pip install ".[examples]"
"""

import argparse
import copy
import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import example_text
import lightning
import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchgom


class Network(lightning.LightningModule):
    """An encoder and a head. It keeps the weights of the epoch with the best Brier score on the validation subjects.

    A batch is the answers' codes (B, J), their levels' indicators (B, D), and the inputs.
    """

    def __init__(self, width: int, n_outputs: int) -> None:
        super().__init__()
        self.encoder: nn.Module = nn.Identity()
        layers = [nn.LayerNorm(width), nn.Dropout(0.3), nn.Linear(width, 256), nn.ReLU(), nn.Dropout(0.3)]
        self.head, self.pace = nn.Sequential(*layers, nn.Linear(256, n_outputs)), 1.0
        self.best: tuple[float, dict[str, Tensor]] = (np.inf, {})

    def training_step(self, batch: tuple[Tensor, Tensor, Any]) -> Tensor:
        return -self.log_prob(*batch).mean()

    def validation_step(self, batch: tuple[Tensor, Tensor, Any]) -> None:
        _, chosen, inputs = batch
        errors = (self(inputs) - chosen).square().nansum() / 2
        self.log("brier", errors / chosen.nansum(), batch_size=int(chosen.nansum()))

    def on_validation_end(self) -> None:
        if (brier := float(self.trainer.callback_metrics["brier"])) < self.best[0]:
            self.best = brier, copy.deepcopy(self.state_dict())

    def on_fit_end(self) -> None:
        self.load_state_dict(self.best[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        rates = {"encoder": 5e-5, "head": 1e-3 * self.pace, "layer": 0.03 * self.pace}
        return torch.optim.AdamW([{"params": x.parameters(), "lr": rates[name]} for name, x in self.named_children()])


class ThroughProfiles(Network):
    def __init__(self, width: int, model: torchgom.GoM) -> None:
        super().__init__(width, model.n_profiles_)
        self.layer = torchgom.MembershipLayer(model)

    def log_prob(self, responses: Tensor, chosen: Tensor, inputs: Any) -> Tensor:
        return self.layer.log_prob(responses, prior_logits=self.head(self.encoder(inputs)))

    def forward(self, inputs: Any) -> Tensor:
        return self.layer.predict_proba(None, prior_logits=self.head(self.encoder(inputs)))


class ItemByItem(Network):
    def __init__(self, width: int, n_levels: list[int]) -> None:
        super().__init__(width, sum(n_levels))
        self.n_levels = n_levels

    def by_level(self, inputs: Any) -> Tensor:
        logits = self.head(self.encoder(inputs)).split(self.n_levels, dim=1)
        return torch.cat([item.log_softmax(1) for item in logits], dim=1)

    def log_prob(self, responses: Tensor, chosen: Tensor, inputs: Any) -> Tensor:
        return (chosen.nan_to_num() * self.by_level(inputs)).sum(1)

    def forward(self, inputs: Any) -> Tensor:
        return self.by_level(inputs).exp()


def train(network: Network, subjects: list[tuple], epochs: int) -> None:
    """On nine tenths of the `subjects`. The rest choose the epoch."""
    split, network.best = len(subjects) // 10, (np.inf, {})
    loaders = DataLoader(subjects[split:], batch_size=32, shuffle=True), DataLoader(subjects[:split], batch_size=32)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
        trainer = lightning.Trainer(
            devices=1, max_epochs=epochs, num_sanity_val_steps=0, enable_progress_bar=False, **quiet
        )
        trainer.fit(network.train(), *loaders)


def compare(
    answers: pd.DataFrame,
    texts: Sequence[str],
    make_encoder: Callable[[], nn.Module],
    n_profiles: int,
    epochs: tuple[int, int],
) -> pd.DataFrame:
    """Train on the first two thirds of the subjects, and score the rest from their texts alone."""
    n_old, embeddings = 2 * len(answers) // 3, torch.from_numpy(example_text.embed(list(texts), make_encoder()))
    scores = {name: [x, np.nan] for name, x in example_text.compare(answers, embeddings.numpy(), n_profiles).items()}

    # Batches are tensors, so the model is fitted to the answers' codes. A level that only new subjects chose is a gap.
    levels = {name: pd.CategoricalDtype(list(x[:n_old].dropna().unique())) for name, x in answers.items()}
    answers = answers.astype(object).astype(levels)
    codes = torch.tensor(answers.apply(lambda x: x.cat.codes).replace(-1, np.nan).to_numpy(np.float32))
    chosen = torch.tensor(pd.concat(example_text.indicators(answers), axis=1).to_numpy(np.float32))
    model, width = torchgom.GoM(n_profiles, method="bayes").fit(codes[:n_old]), embeddings.shape[1]

    networks = {
        "MLP": ItemByItem(width, [len(kind.categories) for kind in levels.values()]),
        "prior_logits": ThroughProfiles(width, model),
    }
    for name, network in networks.items():
        for stage, inputs, n_epochs in zip(("frozen", "fine-tuned"), (embeddings, texts), epochs, strict=True):
            if stage == "fine-tuned":
                network.encoder, network.pace = make_encoder(), 0.3
            subjects = list(zip(codes, chosen, inputs, strict=True))
            train(network, subjects[:n_old], n_epochs)
            batches, network = DataLoader(subjects[n_old:], batch_size=250), network.cpu().eval()
            with torch.no_grad():
                probs, logs = map(
                    torch.cat, zip(*((network(x[2]), network.log_prob(*x)) for x in batches), strict=True)
                )
            brier = example_text.brier_score(probs.numpy(), chosen[n_old:].numpy())
            scores[f"{name}, {stage}"] = [brier, -float(logs.mean())]
    return pd.DataFrame(scores, index=["Brier score", "joint log loss"]).T


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--subjects", type=int, default=3000, help="how many reports to use, from 500 to 9,128")
    parser.add_argument("--profiles", type=int, default=12, help="K")
    parser.add_argument("--encoder", default=example_text.ENCODER, help="its name on Hugging Face, or its folder")
    parser.add_argument("--epochs", type=int, nargs=2, default=(25, 3), help="with the encoder frozen, and then not")
    parser.add_argument("--seed", type=int, default=0)
    chosen = parser.parse_args(arguments)
    torch.manual_seed(chosen.seed)
    answers, texts = example_text.reports(chosen.subjects)
    scores = compare(
        answers, texts, lambda: example_text.SentenceEncoder(chosen.encoder), chosen.profiles, chosen.epochs
    )
    print("New subjects' answers, from their text alone; lower is better")
    print(scores.to_string(float_format="{:.4f}".format, na_rep=""))
    return scores


if __name__ == "__main__":
    main()
