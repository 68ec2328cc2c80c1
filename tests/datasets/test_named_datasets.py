import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest

from torchgom._messages import InputError
from torchgom.datasets import named as datasets
from torchgom.datasets.named import fetch
from torchgom.datasets.simulation import simulate
from torchgom.driver.survey import Source, load_survey

SHA256 = hashlib.sha256(b"right").hexdigest()


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that a server on loopback offers at `datasets.TIMSS_URL`."""
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(datasets, "TIMSS_URL", f"http://127.0.0.1:{server.server_port}/TIMSS11.RData")
    monkeypatch.setenv("TORCHGOM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield tmp_path / "TIMSS11.RData"
    server.shutdown()
    server.server_close()


def test_a_download_is_cached_and_a_damaged_copy_replaced(served):
    served.write_bytes(b"right")
    fetch(datasets.TIMSS_URL, SHA256).write_bytes(b"rig")
    fetch(datasets.TIMSS_URL, SHA256)
    served.unlink()
    assert fetch(datasets.TIMSS_URL, SHA256).read_bytes() == b"right"


def test_a_download_with_the_wrong_hash_is_not_kept(served):
    served.write_bytes(b"wrong")
    with pytest.raises(InputError, match="wrong SHA-256"):
        load_survey(Source(dataset="timss2011"))
    assert not list((served.parent / "cache").iterdir())


def test_a_failed_download_says_how_to_supply_the_file(served):
    with pytest.raises(InputError, match="could not be downloaded.*save it as .*cache.TIMSS11.RData"):
        load_survey(Source(dataset="timss2011"))


def test_timss_has_the_papers_items_and_covariates(served, real_data):
    served.symlink_to(real_data / "timss2011" / "TIMSS11.RData")
    survey = load_survey(Source(dataset="timss2011"))
    students = pd.read_csv(real_data / "timss2011" / "students.csv", index_col="student")
    assert (survey.responses.shape, survey.covariates.shape, len(survey.item_labels)) == ((620, 26), (620, 8), 26)
    for part in (survey.responses, survey.covariates):
        pd.testing.assert_frame_equal(part, students[part.columns])


def test_simulated_is_the_seeded_simulation():
    survey, drawn = load_survey(Source(dataset="simulated")), simulate(1000, 100, 50, 3, seed=0)
    np.testing.assert_array_equal(survey.responses, drawn.responses.numpy())
    np.testing.assert_array_equal(survey.covariates, drawn.covariates.numpy())
    assert load_survey(Source(dataset="simulated", covariates=[])).covariates is None


def test_an_unknown_data_set_offers_the_nearest():
    with pytest.raises(InputError, match="'timss2011'"):
        load_survey(Source(dataset="timss"))
