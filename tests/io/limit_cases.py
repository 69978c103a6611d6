"""For each limit in the manual and each format, a file of any size in that respect."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.io

MIB = 2**20
AB = ("-m", "a", "-m", "b")
MTX = "%%MatrixMarket matrix coordinate integer general\n"


class Case(NamedTuple):
    limit: int
    content: Callable[[int], str | bytes]  # with one event, unless `total` says otherwise
    refusal: str
    flags: tuple[str, ...] | Callable[[int], list[str]] = ()
    total: float = 1

    def command(self, size, folder):
        content, path = self.content(size), folder / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        flags = self.flags(size) if callable(self.flags) else self.flags
        return ["ingest", str(path), str(folder / "store.zarr"), *flags]


def saved(save):
    save(file := io.BytesIO())
    return file.getvalue()


def words(items):
    return " ".join(map(str, items)) + "\n"


def zipped(content, name="data", method=zipfile.ZIP_DEFLATED):
    def save(file):
        with zipfile.ZipFile(file, "w", method) as archive:
            archive.writestr(name, content)

    return saved(save)


def npz(**arrays):
    return saved(lambda file: np.savez(file, **arrays))


def mat(**arrays):
    return saved(lambda file: scipy.io.savemat(file, arrays))


def mat73(**arrays):
    import h5py

    def save(file):
        with h5py.File(file, "w", userblock_size=512) as root:
            for name, array in arrays.items():
                root[name] = np.atleast_2d(array).T
                root[name].attrs["MATLAB_class"] = np.bytes_("double")

    return b"MATLAB 7.3 MAT-file".ljust(512) + saved(save)[512:]


def delimited(delimiter, *rows):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def zeek(names, *rows):
    return "#separator \\x09\n#fields\t" + delimited("\t", names, *rows)


def jsonl(names, *rows):
    return "".join(json.dumps(dict(zip(names, row, strict=True))) + "\n" for row in rows)


def parquet(names, *rows):
    table = pa.table(list(map(pa.array, zip(*rows, strict=True))), names=list(names))
    return saved(lambda file: pq.write_table(table, file, store_schema=False))


def xlsx(*rows):
    import openpyxl

    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    return saved(book.save)


TEXT_TABLES = {
    "csv": partial(delimited, ","),
    "tsv": partial(delimited, "\t"),
    "blanks": partial(delimited, " "),
    "colons": partial(delimited, "::"),
    "zeek": zeek,
    "jsonl": jsonl,
}
TABLES = {**TEXT_TABLES, "parquet": parquet, "xlsx": xlsx}

# Each writes a tensor of a given shape with one event, in its last cell.
SHAPED = {
    "tns": lambda s: words([*s, 1]),
    "parti": lambda s: f"{len(s)}\n" + words(s) + words([*s, 1]),
    "mlir": lambda s: f"{len(s)} 1\n" + words(s) + words([*s, 1]),
    "sptensor": lambda s: f"sptensor\n{len(s)}\n{words(s)}1\n" + words([*s, 1]),
    "npz": lambda s: npz(coords=np.array([s]).T - 1, data=[1], shape=s),
    "npz-pair": lambda s: npz(train_coords=np.array([s]) - 1, train_count=[1]),
    "mat": lambda s: mat(subs=np.array([s], float), vals=[1.0], size=np.array(s, float)),
    "mat73": lambda s: mat73(subs=np.array([s], float), vals=[1.0]),
}
DENSE = {
    "tensor": lambda s: f"tensor\n{len(s)}\n{words(s)}1\n",
    "npy": lambda s: saved(lambda file: np.save(file, np.ones(s))),
    "npz-dense": lambda s: npz(x=np.ones(s)),
    "mat-dense": lambda s: mat(x=np.ones(s)),
}
MATRICES = {
    "mtx": lambda s: MTX + words([*s, 1]) * 2,
    "konect": lambda s: "% bip positive\n% " + words([1, *s]) + words([*s, 1]),
    "docword": lambda s: f"{s[0]}\n{s[1]}\n1\n" + words([*s, 1]),
    "svmlight": lambda s: f"0 {s[1]}:1\n",
    "scipy": lambda s: npz(format="csr", shape=s, data=[1], indices=[s[1] - 1], indptr=[0, 1]),
}
COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": partial(bz2.compress, compresslevel=1),
    "xz": partial(lzma.compress, preset=0),
    "zstd": partial(pa.compress, codec="zstd", asbytes=True),
    "zip": zipped,
}


def _names(n):
    return ["a", "b", *(f"c{at}" for at in range(n - 2))]


def _one_row(write, n):
    return write(_names(n), ["x"] * n)


def _all_modes(n):
    return [word for name in _names(n) for word in ("-m", name)]


def _long_cell(write, n):
    """The second event is on a line of `n` bytes."""
    rows = [["a", "b", "c"], ["x", "y", "z"]]
    short = write(*rows, ["x", "y", ""]).splitlines()[-1]
    return write(*rows, ["x", "y", "z" * (n - len(short))])


def _padded(text, n):
    return text.removesuffix("\n") + " " * (n - len(text.splitlines()[-1])) + "\n"


def _quoted_lines(n):
    return 'a,b,c\nx,y,z\nx,y,"' + (("z" * 99 + "\n") * (n // 100 + 1))[: n - 6] + '"\n'


def _wide(n):
    return delimited(",", ["gene", *_names(n - 1)], ["g", "1", *"0" * (n - 2)])


def _dates(write, n):
    last = datetime(1980, 1, 1) + timedelta(minutes=n - 1)
    return write(["a", "b"], ["x", "1980-01-01T00:00"], ["x", last.isoformat(timespec="minutes")])


def _nested(opening, closing, n):
    return '{"a": "x", "b": "y", "c": ' + opening * (n - 1) + "1" + closing * (n - 1) + "}\n"


def _repetitive(compress, n):
    return compress((b"1 1 1".ljust(MIB - 1) + b"\n") * (n // MIB) + b"\n" * (n % MIB))


def _empty_rows(n):
    with zipfile.ZipFile(io.BytesIO(xlsx("ab", "xy"))) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = parts[sheet].replace(b'<row r="2"', b'<row r="%d"' % (n + 2))

    def save(file):
        with zipfile.ZipFile(file, "w") as book:
            for name, content in parts.items():
                book.writestr(name, content)

    return saved(save)


def _cases():
    too_many, too_long = "33 modes are above the limit of 32", "16 MiB"
    for name, write in (SHAPED | DENSE).items():
        yield f"modes-{name}", Case(32, lambda n, write=write: write([1] * n), too_many)
    for name, write in TABLES.items():
        yield f"modes-{name}", Case(32, partial(_one_row, write), too_many, _all_modes)
        flags = ("-m", "a", "-m", "b:minute")
        yield f"periods-{name}", Case(20_000_000, partial(_dates, write), "20,000,000", flags, 2)
        if name != "xlsx":  # which has 16,384 columns
            yield f"columns-{name}", Case(500_000, partial(_one_row, write), "500,000", AB)
    yield "columns-wide", Case(500_000, _wide, "500,000", ("--layout", "matrix"))
    for name, write in (SHAPED | MATRICES).items():
        yield f"rows-{name}", Case(2**32 - 1, lambda n, w=write: w([1, n]), "4,294,967,295")
        if isinstance(text := write([1, 2]), str):
            yield f"line-{name}", Case(16 * MIB, partial(_padded, text), too_long)
    for name, write in TEXT_TABLES.items():
        yield f"line-{name}", Case(16 * MIB, partial(_long_cell, write), too_long, AB, 2)
    yield "line-wide", Case(16 * MIB, partial(_padded, _wide(3)), too_long, ("--layout", "matrix"))
    yield "line-quoted", Case(16 * MIB, _quoted_lines, too_long, AB, 2)
    for name, marks in {"objects": ('{"c":', "}"), "arrays": ("[", "]")}.items():
        yield f"depth-{name}", Case(500, partial(_nested, *marks), "500 levels", AB)
        first = jsonl("ab", *["xy"] * 2000)
        late = Case(500, lambda n, m=marks, f=first: f + _nested(*m, n), "line 2001", AB, 2001)
        yield f"depth-late-{name}", late
    for name, pack in COMPRESSORS.items():
        yield f"growth-{name}", Case(64 * MIB, partial(_repetitive, pack), "500 times", (), 64)

        def packed(n, pack=pack):
            return reduce(lambda content, _: pack(content), range(n), b"1 2 1\n")

        yield f"archives-{name}", Case(3 if name == "zip" else 4, packed, "3 archives deep")
    yield "empty-rows-xlsx", Case(2**20, _empty_rows, "1,048,576 empty rows", AB)


CASES = dict(_cases())


def _unstored(prefix, build):
    import h5py

    def save(file):
        with h5py.File(file, "w", userblock_size=512 if prefix else 0) as root:
            build(root)

    return prefix + saved(save)[len(prefix) :]


def _h5ad(shape, *, labels=None, entries=None):
    """HDF5 reads an array that was never written as zeros."""

    def build(root):
        for name, size in zip(("obs", "var"), labels or shape, strict=True):
            root.create_group(name).attrs["_index"] = "_index"
            index = root[name].create_dataset("_index", (size,), "i4", chunks=True)
            index.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        if entries is None:
            root.create_dataset("X", shape, "f4", chunks=True)
            return
        matrix = root.create_group("X")
        matrix.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0"})
        matrix.attrs["shape"], matrix["indptr"] = shape, np.arange(shape[0] + 1) * entries
        for name in ("data", "indices"):
            matrix.create_dataset(name, (shape[0] * entries,), "i4", chunks=True)

    return _unstored(b"", build)


def _huge_mat73(root):
    root.create_dataset("x", (10**7, 10**7), "f8", chunks=True).attrs["MATLAB_class"] = "double"


def _huge_npy():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    return saved(lambda file: np.lib.format.write_array_header_1_0(file, header)) + bytes(8)


_HUGE = 10**15
_GCXS = {"shape": (1, 2), "data": [1], "indices": [0], "compressed_axes": [0]}

#: Small files that declare far more than they hold, or grow without bound, and their refusals.
OVERSTATED = {
    "mtx": (lambda: f"{MTX}2 2 {_HUGE}\n1 1 1\n", "1,000,000,000,000,000"),
    "mtx-dense": (lambda: MTX.replace("coordinate", "array") + "4000000000 " * 2 + "\n1\n", "16,0"),
    "mtx-digits": (lambda: f"{MTX}2 {'9' * 5000} 1\n1 1 1\n", "line 2"),
    "sptensor": (lambda: f"sptensor\n2\n2 2\n{_HUGE}\n1 1 1\n", "1,000,000,000,000,000"),
    "sptensor-modes": (lambda: f"sptensor\n{_HUGE}\n2 2\n1\n1 1 1\n", "line 3"),
    "tensor": (lambda: "tensor\n32\n" + "4000000000 " * 32 + "\n1\n", "declared, 1 found"),
    "docword": (lambda: f"2\n2\n{_HUGE}\n1 1 1\n", "1,000,000,000,000,000"),
    "npy": (_huge_npy, "cut short"),
    "npz": (lambda: zipped(_huge_npy(), "x.npy"), "cut short"),
    "npz-rows": (lambda: npz(**_GCXS, indptr=[0, 10**9]), "do not match"),
    "mat73": (lambda: _unstored(b"MATLAB 7.3 MAT-file", _huge_mat73), "needs"),
    "h5ad-rows": (lambda: _h5ad((1, 2**32)), "4,294,967,295"),
    "h5ad-labels": (lambda: _h5ad((1, 1), labels=(1, 2**40)), "needs"),
    "h5ad-dense": (lambda: _h5ad((10**6, 10**6)), "10,000 times"),
    "h5ad-sparse": (lambda: _h5ad((10**5, 10**6), entries=10**6), "10,000 times"),
    "growth-twice": (lambda: gzip.compress(gzip.compress(b"1 1 1\n" * MIB) * 1000), "500 times"),
    "json-keys": (
        lambda: json.dumps({"a": 1, "b": 1, "k" * MIB: dict.fromkeys(range(10**4), 1)}) + "\n",
        "names of the keys",
    ),
}
