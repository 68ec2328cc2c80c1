"""Layers inside a LightningModule: checkpoints, and refits during training. Run as a script, it trains under DDP."""

import os
import subprocess
import sys
from collections import OrderedDict, UserDict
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
    assert first["layer.weight"].any()
    assert first["likelihood.item_shift"].any()
    assert first["prior.weight"].any()


def test_mistakes_are_named():
    network = Network()
    layer, encoder = network.layer, network.encoder
    for message, call in {
        r"Put MembershipLayer\(model\)": lambda: RefitCallback(GoM(3), encoder, SUBJECTS),
        "must be an nn.Module": lambda: RefitCallback(layer, torch.tanh, SUBJECTS),
        "must be a Dataset": lambda: RefitCallback(layer, encoder, DATA.responses),
        "embed must be a function": lambda: RefitCallback(layer, encoder, SUBJECTS, 2),
        "at least 1": lambda: refits(network, every_n_epochs=0),
        "no part of the module": lambda: train(network, refits(Network())),
        "responses alone": lambda: train(network, RefitCallback(layer, encoder, TensorDataset(DATA.responses))),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
    assert encoder.training


MASK = (torch.rand(201, 6, generator=torch.Generator().manual_seed(0)) < 0.7).float()
LABELS = SUBJECTS.tensors[2]


class Encoding(UserDict):
    """As Hugging Face's BatchEncoding: a Mapping that is not a dict."""


class Masked(nn.Linear):
    def forward(self, inputs, attention_mask=None):
        return super().forward(inputs if attention_mask is None else inputs * attention_mask)


class Padded(nn.Linear):
    def forward(self, inputs, lengths=None):
        return super().forward(inputs)


class Switched(nn.Linear):
    def forward(self, inputs, normalize=False):
        return super().forward(inputs)


class NeedsMask(nn.Linear):
    def forward(self, inputs, attention_mask):
        return super().forward(inputs * attention_mask)


class Transformer(nn.Linear):
    def forward(self, inputs, **options):
        return OrderedDict(last_hidden_state=super().forward(inputs)[:, None])


class Idle(Network):
    """Its encoder stays as it began."""

    def __init__(self, kind=Masked):
        super().__init__()
        self.encoder, self.pooling = kind(6, 5), nn.Dropout(0.5)

    def training_step(self, batch):
        return self.layer.bias.sum() * 0


def refitted(network, batch, *embed, **options):
    """Two refits to one batch: before Lightning has placed the module, and after."""
    callback = RefitCallback(network.layer, network.encoder, DataLoader([batch], None, collate_fn=lambda x: x), *embed)
    train(network, callback, limit_train_batches=1, enable_model_summary=False, **options)


@pytest.mark.filterwarnings("error::torchgom.GoMWarning")
@pytest.mark.parametrize("kind", [tuple, dict, Encoding])
def test_embed_gets_the_whole_batch_and_the_layer_is_fitted_to_what_it_returns(kind):
    network, parts = Idle(), {"answers": DATA.responses, "input_ids": DATA.covariates, "attention_mask": MASK}

    def embed(batch):
        assert type(batch) is kind
        assert not (network.encoder.training)
        assert not (torch.is_grad_enabled())
        responses, *inputs = batch if kind is tuple else batch.values()
        return responses, network.pooling(network.encoder(*inputs))

    refitted(network, tuple(parts.values()) if kind is tuple else kind(parts), embed)
    assert network.encoder.training
    assert network.pooling.training
    data = DATA.responses, network.encoder(DATA.covariates, MASK).detach()
    assert torchgom.metrics.mae(network.layer(*data), GoM(3, 0.5).fit(*data)(*data)) < 1e-5


@pytest.mark.parametrize(
    ("precision", "dtype"), [("bf16-mixed", torch.bfloat16), ("bf16-true", torch.bfloat16), ("64-true", torch.float64)]
)
def test_embed_runs_in_the_trainers_precision_from_the_first_fit(precision, dtype):
    network, seen = Idle(), []

    def embed(batch):
        seen.append(network.encoder(batch[1]))
        return batch[0], seen[-1]

    refitted(network, (DATA.responses, DATA.covariates), embed, precision=precision)
    assert [embeddings.dtype for embeddings in seen] == [dtype] * 2


@pytest.mark.parametrize(
    ("kind", "rest", "unused"),
    [
        (Masked, [MASK], "batch[2], a tensor of shape (201, 6)"),
        (Masked, [LABELS, MASK], "batch[3]"),
        (Masked, {"attention_mask": MASK, "labels": LABELS}, "the batch's 'attention_mask',"),
        (Padded, [LABELS], "batch[2]"),
        (Masked, [LABELS], None),
        (Masked, {"labels": MASK}, None),
        (Switched, [LABELS], None),
        (nn.Linear, [MASK], None),
    ],
)
def test_a_part_that_the_encoder_could_take_is_warned_of_once(kind, rest, unused, recwarn):
    parts = {"responses": DATA.responses, "covariates": DATA.covariates}
    refitted(Idle(kind), parts | rest if isinstance(rest, dict) else (*parts.values(), *rest))
    said = [str(one.message) for one in recwarn if one.category is torchgom.GoMWarning and "embed" in str(one.message)]
    assert [unused in text for text in said] == ([True] if unused else [])


@pytest.mark.parametrize(
    ("kind", "batch", "cause"),
    [
        (Masked, Encoding(responses=DATA.responses, input_ids=MASK), "among the keys 'responses', 'input_ids'"),
        (Masked, {"input_ids": MASK}, "among the keys 'input_ids'"),
        (Masked, (DATA.responses, Encoding(input_ids=MASK)), "failed on a mapping .* the keys 'input_ids'"),
        (NeedsMask, (DATA.responses, MASK, MASK), "needs 'inputs', 'attention_mask'"),
        (Transformer, (DATA.responses, MASK), "returned a mapping .* the keys 'last_hidden_state'"),
        (nn.LSTM, (DATA.responses, MASK), r"returned \(a tensor of shape \(201, 5\), "),
    ],
)
def test_a_batch_or_an_encoder_that_needs_embed_says_so(kind, batch, cause):
    with pytest.raises(InputError, match=f"{cause}.*Give RefitCallback embed"):
        refitted(Idle(kind), batch)


@pytest.mark.parametrize(
    ("result", "got"),
    [
        (None, "None"),
        (MASK, r"a tensor of shape \(201, 6\)"),
        ((DATA.responses, None), ".*, None"),
        ((DATA.responses, MASK, LABELS), r".*\(201,\)"),
        ((DATA.responses, MASK[:, None]), r".*\(201, 1, 6\)"),
        ((DATA.responses, MASK[:9]), r".*\(9, 6\)"),
        ((DATA.responses.numpy(), MASK), ".*ndarray"),
    ],
)
def test_a_wrong_result_of_embed_is_described(result, got):
    with pytest.raises(InputError, match=f"embed must return .*; got {got}"):
        refitted(Idle(), (DATA.responses,), lambda batch: result)


class Save(lightning.Callback):
    def on_train_epoch_start(self, trainer, network):
        """Before the first batch, at which DDP would make the buffers agree."""
        state = {name: value for name, value in network.state_dict().items() if not name.startswith("encoder.")}
        torch.save(state, Path(sys.argv[1]) / f"{trainer.global_rank}.pt")


class WithLikelihood(Network):
    """It also trains an encoder on a second layer's `log_prob`, in which that layer's linear term has no part."""

    def __init__(self):
        super().__init__()
        self.likelihood, self.prior = MembershipLayer(GoM(3, method="bayes").fit(DATA.responses)), nn.Linear(6, 3)
        nn.init.zeros_(self.prior.weight)

    def training_step(self, batch):
        return (
            super().training_step(batch) - self.likelihood.log_prob(batch[0], prior_logits=self.prior(batch[1])).mean()
        )


if __name__ == "__main__":
    module = WithLikelihood()
    train(
        module, refits(module), Save(), epochs=3, devices=2, strategy="ddp_fork" if sys.platform == "linux" else "ddp"
    )
