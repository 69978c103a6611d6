"""Round trips at any block and chunk size, and text that is mangled at random."""

import csv
import io
import json
from collections import Counter
from contextlib import suppress
from unittest import mock

import dask.config
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import as_lines

from dask_cpapr import InputError
from dask_cpapr.io import number_lines
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.listing import find_files
from dask_cpapr.io.options import ReadOptions
from dask_cpapr.io.sources import read_files
from dask_cpapr.runtime import executor_for
from dask_cpapr.store.location import Location
from dask_cpapr.store.scratch import read_all
from dask_cpapr.tensor import sorted_copy

BLOCKS = st.integers(1, 200)
COUNTS = st.integers(1, 70_000) | st.integers(1, 99).map(lambda n: n / 4)
LABELS = st.text(st.sampled_from("ab1,;\t |\"'#\\\né表"), min_size=1, max_size=5).map("<{}>".format)


@st.composite
def tensors(draw):
    sizes = st.sampled_from([1, 3, 256, 257, 70_000, 2**32 - 1])
    shape = draw(st.lists(sizes, min_size=2, max_size=4))
    cell = st.tuples(
        *(st.integers(0, 1).map(lambda i, s=s: i * (s - 1)) | st.integers(0, s - 1) for s in shape)
    )
    return shape, draw(st.lists(st.tuples(cell, COUNTS), min_size=1, max_size=30))


def summed(nonzeros):
    sums = Counter()
    for cell, count in nonzeros:
        sums[cell] += count
    return sums


@given(tensors(), st.sampled_from(["bare", "parti", "mlir", "zero"]), BLOCKS, st.data())
def test_coordinates_round_trip(read, tensor, form, block, data):
    shape, nonzeros = tensor
    sizes = " ".join(map(str, shape))
    header = {
        "bare": "",
        "parti": f"{len(shape)}\n{sizes}\n",
        "mlir": f"# extended FROSTT format\n{len(shape)} {len(nonzeros)}\n{sizes}\n",
        "zero": f"sptensor indices-start-at-zero\n{len(shape)}\n{sizes}\n{len(nonzeros)}\n",
    }[form]
    body = as_lines(nonzeros, data.draw(st.sampled_from(" \t,")), base=int(form != "zero"))
    text = (header + body).replace("\n", data.draw(st.sampled_from(["\n", "\r\n"])))
    with (
        dask.config.set({"cpapr.block-size": data.draw(st.none() | st.integers(1, 40))}),
        mock.patch.object(number_lines, "_WORTH_ARROW", data.draw(st.sampled_from([0, 10**6]))),
    ):
        found = read(text, block=block, chunk_size=data.draw(st.integers(3, 40)))
    expected = summed(nonzeros)
    assert found.cells == expected
    assert form == "bare" or list(found.tensor.shape) == shape
    for mode in range(len(shape)):
        coords, counts = sorted_copy(found.tensor, mode).span(0, len(expected)).read()
        order = sorted(expected, key=lambda cell: (cell[mode], cell))
        assert list(map(tuple, coords.T.tolist())) == order
        assert counts.tolist() == [expected[cell] for cell in order]


@settings(max_examples=50)
@given(
    st.lists(st.tuples(st.tuples(LABELS, st.integers(-5, 300)), COUNTS), min_size=1, max_size=12),
    st.sampled_from([",", ";", "\t", "|", "jsonl", "parquet"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    BLOCKS,
)
def test_tables_round_trip(parse, events, form, encoding, quoting, block):
    names, rows = ["who", "what", "n"], [(*cell, count) for cell, count in events]
    if form == "parquet":
        data = pd.DataFrame(rows, columns=names).to_parquet(row_group_size=3)
    elif form == "jsonl":
        lines = (json.dumps(dict(zip(names, row, strict=True))) for row in rows)
        data = "\n".join(lines).encode(encoding)
    else:
        text = io.StringIO()
        csv.writer(text, delimiter=form, quoting=quoting).writerows([names, *rows])
        data = text.getvalue().encode(encoding)
    assert parse(data, "who", "what", count="n", block=block).events == summed(events)


NAMED = {"modes": ["a", "at:month"], "count": "n"}
SAMPLES = [
    (b"# c\n1 1 1 2\n2 3 1 1\n2 2 4 5\n", {}),
    (b"1,1,1,2\n2,3,1,1\n2,2,4,5\n", {}),
    (b"2 2\n3 3\n1 1 2\n3 3 1\n", {}),
    (b"sptensor\n3\n2 3 4\n2\n1 1 1 2\n2 3 4 1.5\n", {}),
    (b"tensor\n2\n2 2\n1 0\n3\n4\n", {}),
    (b"%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n1 1\n3 2\n", {}),
    (
        b'a,at,n\n"x,\ny",2024-01-31T23:30:00-05:00,2\nz,2024-03-01,1\n\xc3\xa9,2024-02-02,3\n',
        NAMED,
    ),
    (b"Title;;\r\na;at;n\r\nx;25/04/2024;1,5\r\n;;\r\ny;03/04/2024;2\r\n", NAMED),
    (b"x 1706918400 3\ny 1706919400 1\n", {"modes": ["1", "2:day"], "count": "3"}),
    (b'{"a":"x","at":"2024-01-02","n":2}\n{"a":"y","at":"2024-02-03","n":1}\n', NAMED),
]
SCRAPS = st.binary(max_size=2) | st.sampled_from(
    [*(bytes([byte]) for byte in b'\n\r\t ,;"#%-.09e{}\\'), b"", b"nan", b"9" * 25, b"\xef\xbb\xbf"]
)
EDITS = st.lists(st.tuples(st.integers(0, 90), st.integers(0, 3), SCRAPS), min_size=1, max_size=3)


def outcome(reader, path, options, block):
    """The nonzeros before they are sorted, or None if the file is refused."""
    with dask.config.set({"cpapr.text-block-size": block}), suppress(InputError):
        job = ReadContext(executor_for(), Location(str(reader.folder)), ReadOptions(**options))
        pieces, shape, _, labels = read_files(find_files([path], None), job)
        coords, counts = read_all(pieces) if pieces else (np.empty((0, 0), int), np.empty(0))
        assert not pieces or (shape > coords.T).all()
        assert np.isfinite(counts).all()
        nonzeros = summed(zip(map(tuple, coords.T.tolist()), counts.tolist(), strict=True))
        return nonzeros, list(shape), labels and [own.tolist() for own in labels]
    return None


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(SAMPLES), EDITS, st.integers(1, 30))
def test_mangled_text_gives_one_tensor_or_a_refusal_however_it_is_cut(read, sample, edits, block):
    data, options = sample
    for at, removed, added in edits:
        at %= len(data) + 1
        data = data[:at] + added + data[at + removed :]
    path = read.file(data)
    whole = outcome(read, path, options, None)
    with mock.patch.object(number_lines, "_WORTH_ARROW", 0):
        assert outcome(read, path, options, block) == whole
