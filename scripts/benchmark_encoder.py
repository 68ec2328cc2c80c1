"""Training an encoder on the model's likelihood, and serving a model.

python scripts/benchmark_encoder.py digits step export
"""

import argparse
import logging
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import designs
import numpy as np
import pandas as pd
import torch
from launches import Waits
from printing import Row, print_table, timed
from torch import Tensor, nn

import torchgom

BATCH = 256


def mlp(n_inputs: int, n_outputs: int) -> nn.Module:
    hidden = [nn.Sequential(nn.Linear(n, 256), nn.ReLU(), nn.Dropout(0.3)) for n in (n_inputs, 256)]
    return nn.Sequential(nn.Dropout(0.05), *hidden, nn.Linear(256, n_outputs))


def stepper(
    encoder: nn.Module, decoder: nn.Module, loss: Callable[..., Tensor], n_steps: int = 0
) -> Callable[..., None]:
    """With `n_steps`, the rates fall to 0 over that many, along a cosine."""
    groups = [{"params": encoder.parameters()}, {"params": decoder.parameters(), "lr": 0.03}]
    optimizer = torch.optim.AdamW(groups, lr=0.003, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, n_steps) if n_steps else None

    def step(*batch: Tensor) -> None:
        optimizer.zero_grad()
        loss(*batch).backward()
        optimizer.step()
        if schedule:
            schedule.step()

    return step


def minus_log_prob(layer: torchgom.MembershipLayer, encoder: nn.Module, inputs: Tensor, responses: Tensor) -> Tensor:
    return -layer.log_prob(responses, prior_logits=encoder(inputs)).mean()


def hide(responses: Tensor, share_kept: Tensor | float) -> Tensor:
    return responses.masked_fill(torch.rand(responses.shape) >= share_kept, torch.nan)


def digits_once(seed: int, steps: int, sizes: list[int]) -> Iterator[Row]:
    from sklearn.linear_model import RidgeCV

    torch.manual_seed(seed)
    inputs, responses, new_inputs, truth = designs.digits(seed)
    nothing, some = hide(truth, 0), hide(truth, 0.3)

    def scored(name: str, predict: Callable[[Tensor], Tensor], **further: float) -> Row:
        with torch.no_grad():
            alone, helped = (float((predict(x) - truth)[x.isnan()].square().mean()) for x in (nothing, some))
        return {"model": name, "input alone": alone, "with 30% of the answers": helped, "least share": np.nan} | further

    def train(step: Callable[..., None]) -> None:
        for rows in torch.randint(len(inputs), (steps, BATCH)):
            step(inputs[rows], responses[rows])

    ridge = RidgeCV(np.logspace(-2, 3, 11)).fit(inputs, responses)
    expected, residuals = torch.tensor(ridge.predict(new_inputs)), responses - torch.tensor(ridge.predict(inputs))

    def conditioned(given: Tensor) -> Tensor:
        """The Gaussian mean of the residuals, given those that were seen."""
        covariance, seen = residuals.T.cov(), (~given.isnan()).to(residuals)
        among_seen = covariance * seen[:, None] * seen[..., None] + (1 - seen).diag_embed()
        return (expected + torch.linalg.solve(among_seen, (given - expected).nan_to_num()) @ covariance).clamp(0, 1)

    yield scored("Ridge regression, with Gaussian conditioning", conditioned)
    model = torchgom.GoM(6, method="bayes", link="logit", device="cpu").fit(responses, inputs)
    yield scored("K = 6, the input as covariates", partial(model.predict_proba, covariates=new_inputs))

    for k in sizes:
        layer = torchgom.MembershipLayer(torchgom.GoM(k, method="bayes", link="logit", device="cpu").fit(responses))
        encoder = mlp(inputs.shape[1], k)
        train(stepper(encoder, layer, partial(minus_log_prob, layer, encoder), steps))
        logits = encoder.eval()(new_inputs).detach()
        least = {"least share": float(layer(None, prior_logits=logits).detach().mean(0).min())}
        yield scored(f"K = {k}, prior_logits", partial(layer.predict_proba, prior_logits=logits), **least)

    network = mlp(inputs.shape[1] + responses.shape[1], responses.shape[1])

    def masked(inputs: Tensor, given: Tensor) -> Tensor:
        return network(torch.cat([inputs, (2 * given - 1).nan_to_num()], dim=1))

    def masked_loss(inputs: Tensor, responses: Tensor) -> Tensor:
        given = hide(responses, torch.rand(len(responses), 1) - 0.3)  # three in ten keep no answer
        return nn.functional.binary_cross_entropy_with_logits(masked(inputs, given), responses, given.isnan().float())

    train(stepper(network, nn.Identity(), masked_loss, steps))
    network.eval()
    yield scored("A masked MLP", lambda given: masked(new_inputs, given).sigmoid())


def digits(options: argparse.Namespace) -> Iterator[Row]:
    """The Brier score of new digits' hidden pixels, and the least of the profiles' mean memberships."""
    seeds, steps, sizes = ([0], 20, [3]) if options.quick else (range(10, 15), 2000, [6, 12, 20])
    rows = pd.DataFrame([row for seed in seeds for row in digits_once(seed, steps, sizes)])
    groups = rows.groupby("model", sort=False)
    summary = groups.mean().assign(**{"least share": groups["least share"].min(), "worst": groups["input alone"].max()})
    yield from summary.reset_index().to_dict("records")


def decoder_loss(encoder: nn.Module, decoder: nn.Module, is_counts: bool, inputs: Tensor, responses: Tensor) -> Tensor:
    """The peer: memberships by a softmax, then a linear map to the logits of every level. A gap adds nothing."""
    logits = decoder(encoder(inputs).softmax(1))
    if is_counts:
        return nn.functional.cross_entropy(logits, responses)
    by_item = logits.view(responses.numel(), -1)
    return nn.functional.cross_entropy(by_item, responses.nan_to_num(-100).long().flatten())


def step(options: argparse.Namespace) -> Iterator[Row]:
    """The milliseconds of a step at batch 256, and that over a linear softmax decoder's with the same encoder."""
    inputs, pixels = designs.digits()[:2]
    likert, counts = torch.tensor(designs.likert(2000)[0]), designs.counts(600, 2000, 6, depth=2000).responses
    cases = {
        "Digits, K = 6": (6, {"link": "logit"}, pixels),
        "Digits, K = 12": (12, {"link": "logit"}, pixels),
        "Digits, K = 6, identity link": (6, {}, pixels),
        "40 items of 5 levels, K = 4": (4, {}, likert),
        "2,000 counts of 2,000 features, K = 6": (6, {"family": "counts"}, torch.tensor(counts).float()),
    }
    for name, (k, settings, responses) in list(cases.items())[: 1 if options.quick else None]:
        model = torchgom.GoM(k, method="bayes", device="cpu", **settings).fit(responses)
        layer, batch, row = torchgom.MembershipLayer(model), (inputs[:BATCH], responses[:BATCH]), {"case": name}
        is_counts = "family" in settings
        n_logits = responses.shape[1] * (1 if is_counts else int(responses.nan_to_num().max()) + 1)
        for kind, encoder in {"MLP": mlp(32, k), "linear": nn.Linear(32, k)}.items():
            decoder = nn.Linear(k, n_logits)
            ours = stepper(encoder, layer, partial(minus_log_prob, layer, encoder))
            peer = stepper(encoder, decoder, partial(decoder_loss, encoder, decoder, is_counts))
            n_rounds = 1 if options.quick or is_counts else 10
            rounds = [
                [statistics.median(timed(x, *batch)[1] for _ in range(20)) for x in (ours, peer)]
                for _ in range(n_rounds)
            ]
            own, other = np.median(rounds, axis=0)
            row |= {f"{kind}: ms": f"{1000 * own:.1f}", f"{kind}: ratio": f"{own / other:.1f}"}
        with Waits() as waits:
            minus_log_prob(layer, encoder, *batch).backward()
        yield row | {"waits": len(waits.calls)}


def export(options: argparse.Namespace) -> Iterator[Row]:
    """The seconds that `forward` and `predict_proba` take to export together, and ONNX Runtime's largest error."""
    from serving import Served, by_onnx_runtime, exported

    logging.getLogger("onnxscript").setLevel(logging.ERROR)
    short, wide = (torchgom.simulate(500, *shape, n_levels=3, missing=0.1) for shape in ((20, 5), (1000, 384)))
    cases = {
        "spectral": (short, {}),
        "spectral, 1,000 items and 384 covariates": (wide, {}),
        "bayes": (short, {"method": "bayes"}),
        "Logit": (short, {"method": "bayes", "link": "logit"}),
        "bayes by EP, 1,000 items and 384 covariates": (wide, {"method": "bayes"}),
    }
    for name, (data, settings) in list(cases.items())[: 1 if options.quick else None]:
        given = data.responses, data.covariates
        model = torchgom.GoM(3, 0.5, device="cpu", **settings).fit(*given)
        assert ("EP" in name) == (model.fitted.choices.get("quadrature") is False)
        network = Served(model).eval()
        program, first = timed(exported, network, [part[:4] for part in given])
        run, second = timed(by_onnx_runtime, program)
        error = max(float((own - other).abs().max()) for own, other in zip(run(*given), network(*given), strict=True))
        yield {"model": name, "torch.export": round(first), "ONNX": round(second), "error": f"{error:.0e}"}


BENCHMARKS = {benchmark.__name__: benchmark for benchmark in (digits, step, export)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmarks", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that the script runs")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", message="(?!.*converge)", category=torchgom.GoMWarning)
    for name in options.benchmarks:
        print_table(BENCHMARKS[name].__doc__, BENCHMARKS[name](options))


if __name__ == "__main__":
    main()
