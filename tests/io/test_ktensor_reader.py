import bz2
import gzip
import lzma

import numpy as np
import pytest
import pyttb
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cpapr import InputError, KruskalModel, load_model

TEXT = "ktensor\n2\n2 3\n2\n4 0.5\nmatrix\n2\n2 2\n1 2\n3 4\nmatrix\n2\n3 2\n5 6\n7 8\n9 1e-3\n"


def load(folder, content):
    path = folder / "model.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_model(path)


@pytest.mark.parametrize(
    ("name", "cell", "mean"),
    [
        ("genten-ktensor.txt", (1, 2, 0), 1 * 0.5 * 5 * 0.01 + 2 * 0.9 * 6 * 0.04),
        ("pyttb-ktensor.tns", (3, 4, 1), 3 * 4 * 6 * 4 + 2 * 8 * 11 * 7),
        ("sparten-ktensor.tns", (0, 1, 2), 124.440216 * 0.0234904643 * 0.0238910764 * 0.075861521),
    ],
)
def test_peer_files_predict_what_their_numbers_say(shared_data, name, cell, mean):
    assert load_model(shared_data / "peer-files" / name).predict(cell) == pytest.approx(mean)


@pytest.mark.parametrize("rank", [1, 3])
def test_reads_what_pyttb_writes(tmp_path, rank):
    rng = np.random.default_rng(0)
    theirs = pyttb.ktensor([rng.random((size, rank)) for size in (3, 1, 4)], rng.random(rank))
    pyttb.export_data(theirs, str(tmp_path / "model.tns"))
    ours = load_model(tmp_path / "model.tns")
    np.testing.assert_array_equal(ours.weights, theirs.weights)
    for factor, expected in zip(ours.factors, theirs.factor_matrices, strict=True):
        np.testing.assert_array_equal(factor, expected)


SAVED_AS = {
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs and blank lines": TEXT.replace(" ", "\t").replace("\n", " \n\n"),
    "no last newline": TEXT.strip(),
    "capitals": TEXT.upper(),
    "genten": TEXT.replace("matrix", "facmatrix").replace("or\n", "or indices-start-at-zero\n"),
    "comments": f"// café\n# x\n{TEXT.replace('0.5', '0.5 % weights')}".encode("cp1252"),
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_files_as_really_saved(tmp_path, way):
    model = load(tmp_path, SAVED_AS[way])
    assert model.weights.tolist() == [4, 0.5]
    assert [f.tolist() for f in model.factors] == [[[1, 2], [3, 4]], [[5, 6], [7, 8], [9, 0.001]]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is not a model"),
        ("sptensor\n2\n2 2\n1\n1 1 1\n", "is not a model"),
        (TEXT.replace("3 4\n", "3 -4\n"), "line 10: '-4' is in row 2 of 2 in factor 0"),
        (TEXT.replace("0.5", "nan"), "line 5: 'nan' is in the weights"),
        (TEXT.replace("0.5", "0,5"), "line 5: '0,5' in the weights is not a number"),
        (TEXT.replace("7 8", "7"), "line 15: expected 2 values"),
        (TEXT.replace("3 2\n", "2 3\n"), "line 13: factor 1 is 2 x 3, but the header says 3 x 2"),
        (TEXT.replace("2 3\n", "2 3.5\n"), "line 3: the size of each mode must be whole"),
        (TEXT.replace("matrix", "tensor"), "line 6: expected the word 'matrix'"),
        (TEXT.removesuffix("9 1e-3\n"), "cut short before row 3 of 3 in factor 1"),
        (TEXT.replace("2 3\n", "2 1e15\n").replace("3 2\n", "1e15 2\n"), "cut short before row 4"),
        (TEXT + "1 1\n", "line 17: there is more after the last factor"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-6], "damaged gzip file, or was cut short"),
    ],
    ids=range(13),
)
def test_a_broken_file_is_refused_at_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path, content)
    assert "model.txt" in str(caught.value)


@settings(max_examples=200)
@given(st.integers(0, len(TEXT)), st.integers(0, 9), st.binary(max_size=3) | st.just(b" 0\n"))
def test_a_mangled_file_gives_a_model_or_an_input_error(tmp_path, start, length, inserted):
    content = TEXT[:start].encode() + inserted + TEXT[start + length :].encode()
    try:
        model = load(tmp_path, content)
    except InputError:
        return
    assert isinstance(model, KruskalModel)
    assert model.shape == (2, 3)
