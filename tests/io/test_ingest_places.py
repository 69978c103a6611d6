"""Where sources lie, where ingest runs, and what a failure leaves behind."""

import bz2
import functools
import gzip
import http.server
import io
import lzma
import os
import subprocess
import threading
import zipfile

import dask.array as da
import dask.config
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import s3fs
from helpers import COMMAND, cells, cli, posix_only, wait_until
from reading import P, as_lines

from dask_cpapr import InputError, StoreError, ingest, open_tensor
from dask_cpapr.io import files
from dask_cpapr.store.builder import TensorBuilder
from dask_cpapr.store.sort import Sort

PLAIN = as_lines(P.items()).encode()
FRAME = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (300, 3)), columns=["a", "b", "n"])
EVENTS = FRAME.groupby(["a", "b"])["n"].sum().to_dict()
CSV = FRAME.to_csv(index=False).encode()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": lambda data: zipped({"data": data, "__MACOSX/._data": b"\0"}),
}


@pytest.mark.parametrize("name", COMPRESSORS)
def test_compressed_files_are_read_whole_or_not_at_all(read, name):
    compress = COMPRESSORS[name]
    assert read(compress(PLAIN)).cells == P
    assert read(compress(CSV), count="n", block=100).events == EVENTS
    assert read(compress(FRAME.to_parquet()), count="n").events == EVENTS
    long = compress(CSV + b"1,1,1\n" * 30_000)
    for kept in (len(long) // 2, len(long) - 1):
        assert f"damaged {name} file, or was cut short" in read.refusal(long[:kept], count="n")


def test_globs_folders_and_archives(read):
    halves = {"a[1].csv": FRAME[:100], "b.csv": FRAME[100:]}
    halves = {name: half.to_csv(index=False) for name, half in halves.items()}
    paths = [read.file(text, f"parts/{name}") for name, text in halves.items()]
    read.file("", "parts/_SUCCESS")
    read.file("{}", "parts/earlier.zarr/zarr.json")
    for source in (paths, f"{read.folder}/parts/*.csv", read.folder / "parts", zipped(halves)):
        assert read(source, "a", "b", count="n").events == EVENTS
    assert "matches no file" in read.refusal(f"{read.folder}/*.tsv")
    assert "given twice" in read.refusal([paths[0], read.folder / "parts"])
    assert "is empty" in read.refusal([])


@posix_only
def test_a_pipe(read):
    os.mkfifo(pipe := read.folder / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=[gzip.compress(PLAIN)], daemon=True)
    writer.start()
    assert read(pipe).cells == P
    writer.join()


def test_downloads(read):
    class Handler(http.server.SimpleHTTPRequestHandler):
        def copyfile(self, source, target):
            target.write(source.read(16 if self.path.endswith("?cut") else -1))

        def log_message(self, *arguments):
            pass

    read.file(FRAME.to_parquet(), "events")
    read.file(PLAIN, "p.tns")
    handler = functools.partial(Handler, directory=read.folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            assert read(f"{url}/events?key=1", count="n").events == EVENTS
            assert "cut short" in read.refusal(f"{url}/p.tns?cut")
            refusal = read.refusal(f"{url}/absent?key=secret")
        finally:
            server.shutdown()
    assert "404" in refusal
    assert "secret" not in refusal


@pytest.mark.parametrize("is_shared", [True, False])
def test_on_a_cluster(read, client, monkeypatch, is_shared):
    if not is_shared:  # the driver sees another file than the workers do
        monkeypatch.setattr("dask_cpapr.io.text.workers_can_read", lambda *_: False)
        monkeypatch.setattr("dask_cpapr.io.formats.parquet.workers_can_read", lambda *_: False)
    quoted = b"title\n" + CSV.replace(b"\n3,", b'\n "3",', 5).rstrip()
    for data in (quoted, FRAME.to_parquet(row_group_size=100)):
        assert read(data, "a", "b", count="n", client=client, block=300).events == EVENTS
    assert read(b"# top\n" + PLAIN, client=client, block=10).cells == P
    assert "line 4" in read.refusal(PLAIN + b"1 1 1 -1\n" * 9, client=client, block=10)


def test_dask_collections_on_a_cluster(read, client):
    frame = dd.from_pandas(FRAME, npartitions=3)
    assert read(frame, count="n", client=client).events == EVENTS
    assert read(da.eye(4, chunks=2), client=client).cells == {(i, i): 1 for i in range(4)}
    wait_until(lambda: not any(client.has_what().values()))


@posix_only
def test_workers_are_asked_whether_they_see_a_source(read, client):
    from dask_cpapr.runtime import executor_for
    from dask_cpapr.store.location import Location

    with open(read.file(PLAIN)) as file:
        for path, expected in [(file.name, True), (f"/dev/fd/{file.fileno()}", False)]:
            source = files.SourceFile("source", Location(path))
            assert files.workers_can_read(source, executor_for(client)) == expected


def test_from_and_to_s3(client, s3):
    fs = s3fs.S3FileSystem(**s3)
    fs.pipe("bucket/ingest/in/a.csv", CSV)
    fs.pipe("bucket/ingest/in/b.csv.gz", gzip.compress(CSV))
    fs.pipe("bucket/ingest/in/c.parquet", FRAME.to_parquet())
    source, store = "s3://bucket/ingest/in/*", "s3://bucket/ingest/t.zarr"
    ingest(source, store, count="n", storage_options=s3, client=client)
    found = cells(open_tensor(store, storage_options=s3))
    assert found == {(a - 1, b - 1): 3 * count for (a, b), count in EVENTS.items()}
    assert fs.ls("bucket/ingest", refresh=True) == ["bucket/ingest/in", "bucket/ingest/t.zarr"]
    with pytest.raises(InputError, match="does not exist"):
        ingest("s3://bucket/absent.csv", store, storage_options=s3, overwrite=True)


@pytest.mark.parametrize("in_memory", [False, True])
def test_far_duplicates_and_a_heavy_row_keep_every_task_small(read, monkeypatch, in_memory):
    monkeypatch.setattr(TensorBuilder, "_fits_in_memory", lambda *_: in_memory)
    random = np.random.default_rng(0)
    coords = random.integers(0, 40, (6000, 3))
    coords[::2, 0] = 7
    coords[::5] = (7, 7, 7)
    expected = np.zeros((40, 40, 40), int)
    np.add.at(expected, tuple(coords.T), 1)
    merge, loads = Sort._merge, []

    def watched(self, job):
        loads.append(sum(part.nnz for part in job[1].parts))
        return merge(self, job)

    monkeypatch.setattr(Sort, "_merge", watched)
    with dask.config.set({"cpapr.block-size": 500}):
        tensor = read(as_lines((cell, 1) for cell in coords), block=2000).tensor
    tensor.verify()
    assert (tensor.to_coo().todense() == expected).all()
    assert max(loads) <= 1.5 * 500


@pytest.fixture
def long_file(read):
    return read.file(b"".join(b"%d %d 1\n" % (n % 997 + 1, n + 1) for n in range(200_000)), "long")


def test_a_killed_ingest_leaves_the_older_store_and_the_next_run_clears_up(read, long_file):
    read(PLAIN)
    command = [*COMMAND, "ingest", long_file, read.store, "--force", "--chunk-size", "5"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: len(list(read.store.glob("data-*/others-0"))) == 2)
        finally:
            process.kill()
    older = open_tensor(read.store)
    older.verify()
    assert cells(older) == P
    assert list(read.folder.glob("dask-cpapr-scratch-*"))

    del older  # or its version would be kept
    with dask.config.set({"cpapr.old-versions": 0}):  # which is not the default on Windows
        assert read(long_file).tensor.nnz == 200_000
    assert not list(read.folder.glob("dask-cpapr-*"))
    assert len(list(read.store.glob("data-*"))) == 1


@pytest.mark.slow
def test_a_killed_fit_leaves_no_half_store_and_the_next_clears_its_scratch(read, long_file):
    scratch = read.folder / "scratch"
    flags = ["--rank", "1", "--scratch", scratch, "--chunk-size", "5"]
    with subprocess.Popen([*COMMAND, "fit", long_file, *flags]) as process:
        try:
            wait_until(lambda: list(scratch.glob("*/tensor.zarr/data-*/others-0")))
            assert cli("fit", read.file(PLAIN), *flags).status == 0
        finally:
            process.kill()
    (half,) = scratch.glob("*/tensor.zarr")  # a living owner's folder was left alone
    with pytest.raises(StoreError, match="incomplete"):
        open_tensor(half)
    assert cli("fit", read.file(PLAIN), *flags).status == 0
    assert not list(scratch.iterdir())


@posix_only
def test_a_full_disk(read, long_file):
    import resource

    read(PLAIN)
    before = sorted(read.folder.rglob("*"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # The limit on a file's size makes a write fail part of the way, as a full disk does.
    script = (
        f"import resource, sys; resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, {limits[1]}));"
        "from dask_cpapr.cli import main; sys.exit(main())"
    )
    command = [COMMAND[0], "-c", script, "ingest", long_file, read.store, "--force"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "Free some space" in done.stderr
    assert sorted(read.folder.rglob("*")) == before
    assert cells(open_tensor(read.store)) == P
