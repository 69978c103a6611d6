"""The quick modes of the scripts in examples/paper."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import pyttb
import reference
from helpers import cells

from dask_cpapr import generate, ingest


@pytest.fixture
def script(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples" / "paper")
    monkeypatch.chdir(tmp_path)
    return import_module


def test_table_1(script, capsys):
    (found,) = script("table1").main(["--quick"]).values()
    scores = {method: pairs[:, 0].mean() for method, pairs in found.items()}
    assert len(scores) == 8
    assert min(scores["apr-8"], scores["search"], scores["apr-true"]) > 0.9
    assert scores["apr"] > max(scores["ls"], scores["als"]) > 0.5
    rows = [line.split("|")[2:4] for line in capsys.readouterr().out.splitlines() if "|" in line]
    printed = {name.strip(): score.strip() for name, score in rows[2:]}
    assert printed == {script("table1").NAMES[m]: f"{score:.3f}" for m, score in scores.items()}


def test_the_compiled_product_is_pyttbs(script):
    tensor = script("least_squares").SparseTensor(generate((7, 6, 5), 3, 200, random_state=0)[0])
    _, factors = script("experiment").random_start(tensor.shape, 3, 0)
    plain = pyttb.sptensor(tensor.subs, tensor.vals, tensor.shape)
    for mode in range(3):
        np.testing.assert_allclose(tensor.mttkrp(factors, mode), plain.mttkrp(factors, mode))


def test_the_scooch_frees_a_zero_in_least_squares(script):
    baselines = script("least_squares")
    tensor, truth = generate((30, 20, 10), 3, 200_000, random_state=0)
    row = truth.factors[0][:, 0].argmax()
    start = (truth.weights, [factor.copy() for factor in truth.factors])
    start[1][0][row, 0] = 0
    data = baselines.SparseTensor(tensor)
    assert baselines.lee_seung(data, start)[1][0][row, 0] == 0
    freed = baselines.lee_seung(data, start, kappa=0.01)[1][0][:, 0]
    assert freed[row] / freed.sum() == pytest.approx(truth.factors[0][row, 0], rel=0.05)


@pytest.mark.slow
def test_misconvergence(script):
    ((plain, scooched),) = script("misconvergence").main(["--quick"])
    matrix = 1 - np.random.default_rng(0).random((25, 15))

    def steepest_slope_at_a_zero(model):
        Bs = [factor * model.weights for factor in model.factors]
        Phis = [
            reference.phi(matrix, B, reference.pi(model.factors, n), n) for n, B in enumerate(Bs)
        ]
        return min((1 - Phi)[A < 1e-13].min() for A, Phi in zip(model.factors, Phis, strict=True))

    assert steepest_slope_at_a_zero(plain.model) < -1e-3  # stuck where it ought to grow
    assert steepest_slope_at_a_zero(scooched.model) > -1e-6
    assert reference.log_likelihood(matrix, scooched.model) > reference.log_likelihood(
        matrix, plain.model
    )
    assert not any(record.scooches for record in plain.history)
    assert any(record.scooches for record in scooched.history)
    assert Path("misconvergence.png").read_bytes().startswith(b"\x89PNG")


def test_inner_iterations(script, capsys):
    found = script("inner_iterations").main(["--quick"])
    assert found.shape == (2, 3, 3)
    assert found[:, :, 0].min() > 0.8
    assert "2 trials" in capsys.readouterr().out
    causes = script("inner_iterations").main(["--quick", "--causes"])
    assert len(causes) == 4
    assert all(0.8 < score <= cosines for found in causes.values() for score, cosines in found)


def test_enron_is_the_papers_tensor(script, shared_data):
    enron, source = script("enron"), shared_data / "enron" / "source"
    assert enron.main([str(source), "--quick"]).model.shape == (105, 105, 28)
    assert Path("enron.png").read_bytes().startswith(b"\x89PNG")
    events = enron.select(enron.read_source(source)[0])
    ours = ingest(events, "ours", modes=list(events), same_labels=[("sender", "receiver")])
    assert (ours.nnz, ours.total) == (8540, 33_079)
    assert cells(ours) == cells(ingest(shared_data / "enron" / "enron.tns", "published"))


def test_the_public_bibliography(script, shared_data):
    papers = shared_data / "bibliography" / "papers.csv.gz"
    model = script("bibliography").main([str(papers), "--quick"]).model
    assert {"visualization", "Kaufman AE", "tvcg"} <= set(np.concatenate(model.labels))


def test_any_bibliography(script, capsys):
    Path("own.csv").write_text(
        "Journal,Name,By\n"
        'A,"On Tensors, and the Sparsity","Kolda, Tamara G. and Eric C. Chi 0002"\n'
        "B,Zeros of 2012,\n"
    )
    words = ["own.csv", "--title", "Name", "--authors", "By", "--separator", " and ", "--rank", "2"]
    model = script("bibliography").main([*words, "--venue", "Journal"]).model
    assert model.labels[0].tolist() == ["sparsity", "tensors", "zeros"]
    assert model.labels[1].tolist() == ["Chi EC", "Kolda TG", "[None]"]
    np.testing.assert_allclose(model.weights, [4, 1], rtol=1e-3)
    with pytest.raises(SystemExit):
        script("bibliography").main(words)
    assert "--venue one of ['Journal', 'Name', 'By']" in capsys.readouterr().err


def test_beyond(script):
    ranks, bursts = script("beyond").main(["--quick"])
    assert ranks == [3]
    assert bursts[0] >= 18
