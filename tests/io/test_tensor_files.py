"""Tensors in text, in binary files and in arrays."""

import gc
import gzip
import io
import subprocess
import sys
import tempfile

import dask.array as da
import numpy as np
import pytest
import pyttb
import scipy.io
import scipy.sparse
import sparse
from helpers import cells, random_counts
from reading import P, as_lines

from dask_cpapr import InputError, MemoryLimitError, ingest
from dask_cpapr.io import number_lines, opening
from dask_cpapr.runtime import executor_for
from dask_cpapr.tensor import container_of

COUNTS = random_counts((5, 4, 3))
MATRIX = random_counts((6, 6), seed=1)
PLAIN = as_lines(P.items())


def nonzeros_of(array):
    return {cell: value.item() for cell, value in np.ndenumerate(array) if value}


@pytest.fixture(params=["numpy", "arrow"])
def parser(request, monkeypatch):
    if request.param == "arrow":
        monkeypatch.setattr(number_lines, "_WORTH_ARROW", 0)


@pytest.mark.usefixtures("parser")
@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace(" ", "\t"),
        PLAIN.replace(" ", ", "),
        PLAIN.replace(" ", ";").replace("\n", ",0;;\n"),
        PLAIN.replace("\n", "\r").encode(),
        PLAIN.replace("\n", " # a note\n\n"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        f"// Привет\n{PLAIN}\x1a".encode("cp1251"),
        f"3 3\n2 3 4\n{PLAIN}",
        f"SPTENSOR indices-start-at-one\n3\n2 3 4\n3\n{PLAIN}",
    ],
)
def test_spellings(parse, text):
    found = parse(text)
    assert (found.cells, found.warnings) == (P, [])


@pytest.mark.usefixtures("parser")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 1 x 2", "'x' is not a number"),
        ("1 1 0x1 2", "'0x1' is not a number"),
        ("1 1 1_0 2", "'1_0' is not a number"),
        ("1 1 1 2 2", "5 numbers where a nonzero has 4"),
        ("1 1  2", "3 numbers where a nonzero has 4"),
        ("1 -1 1 2", "the index -1"),
        ("1 nan 1 2", "the index nan"),
        ("1 1 1 inf", "the count is inf"),
        ("1 1 1 1,234", "the comma in '1,234' may mark decimals or thousands"),
        ("1 1 1 \0", "a NUL byte"),
        ("1 1 4294967296 2", "the index 4294967296 is above the limit"),
    ],
)
def test_a_fault_is_reported_at_its_line(parse, line, message):
    for block in (None, 9):
        refusal = parse.refusal(f"# top\n{PLAIN}\n{line}\n{PLAIN}", block=block)
        assert f"data.txt, line 6: {message}" in refusal


def test_the_decimal_mark_can_be_given(read):
    assert read("1 1 1,250\n", decimal=",").tensor.total == 1.25
    assert read("1 1 1,250\n", decimal=".").tensor.total == 1250


def test_the_only_zero_may_be_in_the_last_line(read):
    found = read("1 1 1\n" * 30 + "2 0 1\n", block=8)
    assert found.cells == {(1, 1): 30, (2, 0): 1}
    assert "line 31" in found.warnings[0]


def test_an_unmarked_sptensor_that_could_be_gentens(read):
    found = read(f"sptensor\n3\n3 4 5\n3\n{PLAIN}")
    assert found.cells == P
    assert "GenTen" in found.warnings[0]
    assert read(f"sptensor\n3\n3 4 4\n3\n{PLAIN}").warnings == []


def test_shape_and_base_as_given(read):
    assert read(PLAIN, shape=(9, 9, 9)).tensor.shape == (9, 9, 9)
    assert read(PLAIN, index_base=0).tensor.shape == (3, 4, 5)
    assert "line 3: index 4 is out of range" in read.refusal(PLAIN, shape=(2, 3, 3))
    assert "line 2: index 0 is out of range" in read.refusal("1 1 1\n0 1 1\n", index_base=1)
    assert "has 2 sizes" in read.refusal(PLAIN, shape=(2, 3))
    assert "has 2 values" in read.refusal(PLAIN, index_base=(0, 1))
    marked = f"sptensor indices-start-at-one\n3\n9 9 9\n3\n{PLAIN}"
    assert "declares that its indices start at 1" in read.refusal(marked, index_base=0)


def test_coordinates_below_a_row_of_names(read):
    found = read("i,j,k,n\n" + PLAIN.replace(" ", ","), index_base=1)
    assert (found.cells, found.tensor.mode_names) == (P, ("i", "j", "k"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3 4\n5 6\n", "-m 1 -m 2"),
        ("sptensor\n3\n", "ends before the sizes of 3 modes"),
        ("sptensor\n3\n2 2\n1\n", "line 3: expected the sizes of 3 modes"),
        ("sptensor\n2\n2 2\n1\n1 1 1\n2 2 1\n", "1 nonzeros declared, 2 found"),
        ("tensor\n2\n2 2\n1 2 3\n", "4 values declared, 3 found"),
        ("tensor\n2\n2 2\n1 2\n3 -4\n", "line 5: the count is -4"),
        ("ktensor\n2\n2 2\n1\n", "load_model"),
        ("1 1 0\n2 2 0\n", "no nonzeros"),
        ("%%MatrixMarket matrix coordinate complex general\n1 1 1\n1 1 1 1\n", "'complex'"),
        ("%%MatrixMarket matrix coordinate real skew-symmetric\n2 2 1\n2 1 1\n", "skew"),
    ],
)
def test_refusals(read, text, message):
    assert message in read.refusal(text)


def test_absurd_sizes_are_refused_as_too_large(read):
    for text in ("1 " * 40 + "1\n", "1 1e15 1\n"):
        with pytest.raises(MemoryLimitError, match="above the limit"):
            read(text)


def test_several_files_are_summed_with_one_base(read):
    parts = [read.file("0 1 2\n", "a.tns"), read.file("", "b.tns"), read.file("1 1 3\n", "c.tns")]
    assert read(parts).cells == {(0, 1): 2, (1, 1): 3}
    assert "not parts of one tensor" in read.refusal([parts[0], read.file(PLAIN)])


def test_frostt_maps_give_names_and_labels(read):
    tensor = read.file(gzip.compress(PLAIN.encode()), "data.tns.gz")
    read.file("zoë\nann\n", "mode-1-senders.map")
    read.file(gzip.compress(b"10\n20\n30\n40\n50\n"), "mode-3-days.map.gz")
    found = read(tensor)
    assert found.tensor.mode_names == ("senders", "mode1", "days")
    assert (found.cells, found.tensor.shape) == (P, (2, 3, 5))
    first, second, third = found.tensor.labels
    assert (first.tolist(), second, third.tolist()) == (["zoë", "ann"], None, [10, 20, 30, 40, 50])

    short = read.file("a\n", "mode-2-words.map")
    found = read(tensor)
    assert found.tensor.labels == (None, None, None)
    assert "has 1 labels, but its mode has 3" in found.warnings[0]
    assert "has 1 labels, but its mode has 3" in read.refusal([tensor, short])


@pytest.mark.parametrize("kind", ["sptensor", "tensor", "matrix"])
def test_we_read_what_pyttb_writes(read, kind):
    array = (MATRIX[:4] if kind == "matrix" else COUNTS) / 3
    dense = pyttb.tensor(array)
    data = {"sptensor": dense.to_sptensor(), "tensor": dense, "matrix": array}[kind]
    pyttb.export_data(data, str(read.folder / "theirs.tns"))
    assert read(read.folder / "theirs.tns", block=100).cells == nonzeros_of(array)


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_we_read_what_scipy_writes_as_matrix_market(read, form, symmetry):
    matrix = MATRIX + MATRIX.T if symmetry == "symmetric" else MATRIX[:4]
    scipy.io.mmwrite(read.folder / "m.mtx", form(matrix), symmetry=symmetry)
    assert read(read.folder / "m.mtx", block=10).cells == nonzeros_of(matrix)


SUBS, VALS = np.argwhere(COUNTS), COUNTS[COUNTS > 0]
SAVERS = {
    "coo": lambda file: sparse.save_npz(file, sparse.COO.from_numpy(COUNTS)),
    "gcxs": lambda file: sparse.save_npz(file, sparse.GCXS.from_numpy(COUNTS, (1,))),
    "pycp_apr": lambda file: np.savez(file, train_coords=SUBS, train_count=VALS, test_count=[1]),
    "npy": lambda file: np.save(file, COUNTS),
    "mat": lambda file: scipy.io.savemat(file, {"subs": SUBS + 1.0, "vals": VALS[:, None]}),
    "narrow mat": lambda file: scipy.io.savemat(
        file, {"subs": (SUBS + 1).astype("u1"), "vals": VALS.astype("i2")}, do_compression=True
    ),
    "struct": lambda file: scipy.io.savemat(
        file, {"X": {"subs": SUBS + 1, "vals": VALS, "size": COUNTS.shape}}
    ),
}


def saved(save, *arguments, **keywords):
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


@pytest.mark.parametrize("name", SAVERS)
def test_binary_files(parse, name):
    data = saved(SAVERS[name])
    assert parse(data).cells == nonzeros_of(COUNTS)
    assert parse(gzip.compress(data)).cells == nonzeros_of(COUNTS)
    assert "data.txt" in parse.refusal(data[:-20])


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipys_npz(parse, form):
    data = saved(scipy.sparse.save_npz, scipy.sparse.coo_array(MATRIX).asformat(form))
    assert parse(data).cells == nonzeros_of(MATRIX)


def test_nothing_is_unpickled(read):
    class Trap:
        def __reduce__(self):
            return open, (str(read.folder / "sprung"), "w")

    objects = np.array([Trap()], dtype=object)
    for data in (saved(np.savez, train_coords=objects, train_count=[1]), saved(np.save, objects)):
        assert "pickled" in read.refusal(data)
    assert not (read.folder / "sprung").exists()


def test_faults_in_binary_files(read):
    assert "holds a, b" in read.refusal(saved(np.savez, a=[1], b=[2]))
    zero_based = saved(scipy.io.savemat, {"subs": SUBS, "vals": VALS})
    assert "index_base" in read.refusal(zero_based)
    assert read(zero_based, index_base=0).cells == nonzeros_of(COUNTS)
    assert "is a damaged .mat file" in read.refusal(b"MATLAB 7.3 MAT-file" + bytes(200))


ARRAYS = {
    "C": lambda: COUNTS,
    "Fortran": lambda: np.asfortranarray(COUNTS),
    "strided": lambda: np.repeat(COUNTS, 2, axis=1)[:, ::2],
    "lists": COUNTS.tolist,
    "big-endian": lambda: COUNTS.astype(">f4"),
    "COO": lambda: sparse.COO.from_numpy(COUNTS),
    "GCXS": lambda: sparse.GCXS.from_numpy(COUNTS),
    "DOK": lambda: sparse.DOK.from_numpy(COUNTS),
    "SciPy": lambda: scipy.sparse.coo_array(COUNTS),
    "pyttb": lambda: pyttb.tensor(COUNTS),
    "sptensor": lambda: pyttb.tensor(COUNTS).to_sptensor(),
    "Dask": lambda: da.from_array(COUNTS, chunks=(2, 3, 2)),
    "sparse Dask": lambda: da.from_array(COUNTS, chunks=3).map_blocks(sparse.COO.from_numpy),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays(read, name):
    assert read(ARRAYS[name]()).cells == nonzeros_of(COUNTS)
    assert cells(opening.read_tensor(ARRAYS[name](), executor_for(), None)) == nonzeros_of(COUNTS)


def test_the_traps_of_sparse_arrays(read):
    values = np.array([200, 100, 0], np.uint8)
    twice = scipy.sparse.coo_array((values, ([0, 0, 1], [1, 1, 1])))
    assert read(twice).cells == {(0, 1): 300}
    assert "fill value 1" in read.refusal(sparse.COO.from_numpy(COUNTS, fill_value=1))
    assert "masked" in read.refusal(np.ma.masked_equal(COUNTS, 0))
    assert "The count at (3, 1) is -1" in read.refusal(
        da.from_array(np.array([[1, 1]] * 3 + [[1, -1]]), chunks=1)
    )
    assert "is nan" in read.refusal(np.array([[1, np.nan]]))
    assert "real numbers" in read.refusal(np.ones((2, 2), complex))
    assert "at least 2 modes" in read.refusal(np.ones(3))
    assert "no nonzeros" in read.refusal(np.zeros((2, 2)))


def test_a_store_can_be_chunked_anew_in_place(read):
    before = read("a,b\nx,1\ny,2\n", "a", "b").events
    assert read(read.store, chunk_size=1).events == before


def test_a_large_file_is_fitted_from_a_store_that_goes_with_its_tensor(read, monkeypatch):
    temporary = read.folder / "temporary"
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    assert container_of(opening.read_tensor(read.file(PLAIN), executor_for(), None)) is None
    monkeypatch.setattr(opening, "_SMALL_FILE", 10)
    tensor = opening.read_tensor(read.file(PLAIN), executor_for(), None)
    gc.collect()
    assert cells(tensor) == P
    assert list(temporary.iterdir())
    del tensor
    gc.collect()
    assert not list(temporary.iterdir())


def test_a_table_is_sent_to_ingest(read, cases):
    import pandas as pd

    for table in (cases / "offsets.csv", pd.DataFrame({"a": [1], "b": [2]})):
        with pytest.raises(InputError, match=r"dask_cpapr.ingest\("):
            opening.read_tensor(table, executor_for(), None)


def test_a_small_file_needs_no_heavy_library(cases):
    script = (
        "import sys; from dask_cpapr.io.opening import read_tensor;"
        "from dask_cpapr.runtime import executor_for;"
        "print(read_tensor(sys.argv[1], executor_for(), None).total,"
        "{'pandas', 'scipy', 'sparse', 'zarr', 'distributed', 'pyarrow'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, cases / "plain.tns"]
    assert subprocess.check_output(command, text=True).strip() == "8 set()"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": "ab"}, "must be a list"),
        ({"modes": ["a"]}, "at least 2 modes"),
        ({"index_base": 2}, "index_base must be"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"encoding": "rot13"}, "no encoding"),
        ({"delimiter": "||"}, "one ASCII character"),
        ({"on_missing": "drop"}, "on_missing"),
        ({"min_count": -1}, "min_count"),
        ({"min_count": 2}, "does not apply"),
        ({"same_labels": [("a",)]}, "two modes or more"),
    ],
)
def test_bad_arguments(read, options, message):
    with pytest.raises(InputError, match=message):
        ingest(read.file(PLAIN), read.store, **options)
    assert not read.store.exists()


def test_swapped_arguments(read):
    with pytest.raises(InputError, match="The source comes first"):
        ingest(read.store, COUNTS)
    with pytest.raises(InputError, match="does not exist"):
        ingest(read.store, read.file(PLAIN), overwrite=True)
