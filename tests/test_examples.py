"""The examples under scripts/, in their quick mode."""

import importlib
from pathlib import Path

import pytest


@pytest.fixture
def run(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return lambda name: importlib.import_module(name).main(["--quick"])


def test_every_classifier_beats_chance(run, capsys):
    accuracy = run("example_classifier")
    assert accuracy.shape == (2, 4)
    assert accuracy.min(axis=None) > 0.4
    assert "fine-tuned" in capsys.readouterr().out


def test_training_the_encoder_sharpens_the_memberships(run):
    errors = run("example_embeddings")["membership MAE"]
    assert errors["trained encoder"] < min(errors["none"], errors["untrained encoder"])
