"""Layers inside a LightningModule: checkpoints, and refits during training. Run as a script, it trains under DDP."""

import os
import subprocess
import sys
from pathlib import Path

import lightning
import pytest
import torch
from layer_cases import close
from samples import ROOT
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchgom
from torchgom import GoM, InputError, MembershipLayer, RefitCallback

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
DATA = torchgom.simulate(201, 30, 6, concentration=0.3)
SUBJECTS = TensorDataset(DATA.responses, DATA.covariates, DATA.memberships.argmax(1))


class Network(lightning.LightningModule):
    def __init__(self, trainable=True):
        super().__init__()
        self.save_hyperparameters()
        torch.manual_seed(0)
        self.encoder = nn.Sequential(nn.Linear(6, 5), nn.BatchNorm1d(5), nn.Dropout(0.2), nn.Identity().eval())
        self.layer, self.head = MembershipLayer(GoM(3, 0.5)) if trainable else GoM(3, 0.5), nn.Linear(3, 3)

    def forward(self, responses, inputs):
        return self.head(self.layer(responses, self.encoder(inputs)))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(*batch[:2]), batch[2])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def train(network, *callbacks, epochs=2, resume=None, loader=None, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=list(callbacks), **quiet | options)
    trainer.fit(network, loader or DataLoader(SUBJECTS, 70), ckpt_path=resume)
    return trainer


def refits(network, **options):
    loader = DataLoader(SUBJECTS, 64, shuffle=True, drop_last=True)
    return RefitCallback(network.layer, network.encoder, loader, **options)


class Watch(lightning.Callback):
    """Notes the epochs at whose start the layer is the fit to the encoder's embeddings."""

    def __init__(self):
        self.current = []

    def on_train_epoch_start(self, trainer, network):
        assert [module.training for module in network.encoder] == [True, True, True, False]
        assert network.encoder[1].num_batches_tracked == trainer.global_step
        with torch.no_grad():
            embeddings = network.encoder[1].eval()(network.encoder[0](DATA.covariates))
        network.encoder[1].train()
        fresh = GoM(3, 0.5).fit(DATA.responses, embeddings)(DATA.responses, embeddings)
        if torchgom.metrics.mae(network.layer(DATA.responses, embeddings), fresh) < 1e-5:
            self.current.append(trainer.current_epoch)


@pytest.mark.filterwarnings("error::torchgom.GoMWarning")
def test_the_layer_is_refitted_on_schedule_from_the_encoder_in_eval_mode():
    network, watch = Network(), Watch()
    network.layer.requires_grad_(False)
    train(network, refits(network, every_n_epochs=2), watch, epochs=5)
    assert watch.current == [0, 2, 4]


@pytest.mark.parametrize("trainable", [True, False], ids=["MembershipLayer", "GoM"])
def test_a_checkpoint_restores_and_resumes_without_a_fit(trainable, tmp_path):
    def started():
        network = Network(trainable)
        if trainable:
            return network, refits(network)
        network.layer.fit(DATA.responses, network.encoder[0](DATA.covariates))
        return (network,)

    stopped, whole, resumed = started(), started(), Network(trainable)
    for network in (stopped[0], whole[0], resumed):
        network.encoder[2].p = 0
    train(*stopped).save_checkpoint(path := tmp_path / "last.ckpt")
    data = DATA.responses, DATA.covariates
    close(Network.load_from_checkpoint(path, weights_only=True).eval()(*data), stopped[0].eval()(*data), atol=0)

    train(*whole, epochs=3)
    train(resumed, *([refits(resumed)] if trainable else []), epochs=3, resume=path)
    close(resumed.eval()(*data), whole[0].eval()(*data))


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_training_goes_on_after_a_refit_in_any_precision(precision):
    network = Network()
    trainer = train(network, refits(network), precision=precision)
    assert trainer.optimizers[0].state[network.layer.weight]["step"] == 6
    assert network.layer.weight.dtype == network.head.weight.dtype
    assert all(parameter.isfinite().all() for parameter in network.parameters())


class Unsupervised(lightning.LightningModule):
    """Learns to predict a subject's answers from the embeddings alone."""

    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 4))
        self.layer = MembershipLayer(GoM(3)).requires_grad_(False)

    def training_step(self, batch):
        responses, features = batch
        return self.layer.reconstruction_loss(responses, self.layer(responses * torch.nan, self.encoder(features)))

    def configure_optimizers(self):
        return torch.optim.Adam(self.encoder.parameters(), lr=0.003)


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_training_the_encoder_without_labels_sharpens_the_memberships():
    torch.manual_seed(0)
    data = torchgom.simulate(2000, 20, 0)
    features = (torch.cat([2 * data.memberships, torch.randn(2000, 8)], dim=1) @ torch.randn(11, 64) / 3).tanh()
    features += 0.2 * torch.randn_like(features)
    network, subjects = Unsupervised(), TensorDataset(data.responses, features)

    def error():
        return torchgom.metrics.mae(network.layer(data.responses, network.encoder(features)), data.memberships)

    network.layer.refit(data.responses, network.encoder(features))
    untrained, refit = error(), RefitCallback(network.layer, network.encoder, subjects, every_n_epochs=4)
    train(network, refit, epochs=5, loader=DataLoader(subjects, 125, shuffle=True))
    assert error() < min(untrained, torchgom.metrics.mae(GoM(3).fit(data.responses).memberships_, data.memberships))


def test_two_processes_keep_the_same_layer(tmp_path):
    loopback = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT / "tests")}
    subprocess.run([sys.executable, __file__, tmp_path], check=True, timeout=300, env=os.environ | loopback)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    close(first, second, atol=0)
    assert first["weight"].any()


def test_mistakes_are_named():
    network = Network()
    layer, encoder = network.layer, network.encoder
    for message, call in {
        r"Put MembershipLayer\(model\)": lambda: RefitCallback(GoM(3), encoder, SUBJECTS),
        "must be an nn.Module": lambda: RefitCallback(layer, torch.tanh, SUBJECTS),
        "must be a Dataset": lambda: RefitCallback(layer, encoder, DATA.responses),
        "at least 1": lambda: refits(network, every_n_epochs=0),
        "no part of the module": lambda: train(network, refits(Network())),
        "responses alone": lambda: train(network, RefitCallback(layer, encoder, TensorDataset(DATA.responses))),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
    assert encoder.training


class Save(lightning.Callback):
    def on_train_epoch_start(self, trainer, network):
        """Before the first batch, at which DDP would make the buffers agree."""
        torch.save(network.layer.state_dict(), Path(sys.argv[1]) / f"{trainer.global_rank}.pt")


if __name__ == "__main__":
    module = Network()
    train(
        module, refits(module), Save(), epochs=3, devices=2, strategy="ddp_fork" if sys.platform == "linux" else "ddp"
    )
