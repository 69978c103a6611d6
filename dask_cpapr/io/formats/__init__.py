"""The table of formats. To add one, write a module in this package and give it a row.

A module is imported only when its format is met, so that a small .tns loads neither Arrow nor
pandas. By what the format holds, the function that reads it has one of these forms:

- "table": `(file, context) -> Table`
- "numbers": `(header_lines) -> TextLayout`, for text that `io.coordinates` then parses
- "array": `(file, context) -> ndarray | CooArray`
- "tensor": `(file, context) -> ParsedTensor`

Writers take `(file, tensor, executor)` or `(file, model)`.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Format:
    module: str = ""
    holds: str = ""
    reader: str = ""  # the name of the function in the module
    writes: tuple[str, ...] = ()  # "tensor" and "model", by write_tensor and write_model
    # How it is detected: by its first bytes, by the members of a zip file, or by its first lines.
    signature: bytes | None = None
    members: Callable[[list[str]], bool] | None = None
    header: Callable[[Any], object] | None = None
    may_be_table: bool = False  # whether `modes` turns that off, and reads it as delimited text
    is_whole: bool = False  # whether a second file is another sample, and not more of the same
    suffixes: tuple[str, ...] = ()  # that choose it for writing, beside its own name
    is_text: bool = False
    has_labels: bool = True
    refusal: str | None = None  # what a format is that we detect but do not read

    def function(self, name: str) -> Callable[..., Any]:
        return getattr(import_module(f"{__name__}.{self.module}"), name)


def _first_line(pattern: str) -> Callable[[Any], object]:
    return lambda lines: re.match(pattern, lines.peek())


def _banner(pattern: str) -> Callable[[Any], object]:
    return lambda lines: re.match(pattern, lines.banner[1].lstrip(), re.IGNORECASE)


def _is_docword(lines: Any) -> bool:
    cells = [lines.first_cells(skip) for skip in range(4)]
    return list(map(len, cells)) == [1, 1, 1, 3] and all(own[0].isdigit() for own in cells)


def _has_terms(lines: Any) -> bool:
    firsts = (lines.line_start(skip).partition("#")[0] for skip in range(20))
    pattern = r"\s*([-+]?[\d.,]+\s+)?(qid:\d+\s+)?(\d+:[-+\d.eE]+\s*)+"
    found = next((line for line in firsts if len(line.split()) != 1 or ":" in line), "")
    return re.fullmatch(pattern, " ".join(found.split()[:4])) is not None


def _has_matrix_comment(lines: Any) -> bool:
    cells = re.split(r"\s*[\t,;|]\s*", "".join(lines.comments[-1:]).replace('"', "").strip(" \t,;"))
    return len(cells) > 1 and is_matrix_header(cells)


def is_matrix_header(names: list[str]) -> bool:
    """Whether the first name is that of a matrix's rows, and the last is not that of counts."""
    is_count = re.fullmatch(r"(?i)n|x|counts?|values?|freq\w*|weights?|abundance|reads", names[-1])
    return re.fullmatch(MATRIX_CORNER, names[0]) is not None and not is_count


#: Names of a first column that mark a table as a matrix.
MATRIX_CORNER = r"(?i:#? ?(otu|asv|gene|feature|taxon|transcript)[ _.-]?(id|name)?)"
_TOOLBOX_KEYWORDS = ("sptensor", "tensor", "matrix", "ktensor")
_BOTH = ("tensor", "model")
_PLAIN_TEXT: dict[str, Any] = {"is_text": True, "has_labels": False}

#: Text that no row detects is "tns" if it holds numbers, and otherwise "csv".
FORMATS = {
    "tns": Format("frostt", "numbers", "read_layout", ("tensor",), **_PLAIN_TEXT),
    "mtx": Format(
        "matrix_market",
        "numbers",
        "read_layout",
        header=_banner(r"[%# ]*matrix ?market\s+(matrix|vector)\b|%%matrixmarket"),
        is_whole=True,
    ),
    "konect": Format(
        "konect",
        "numbers",
        "read_layout",
        header=_banner(r"% *(a?sym|bip) +\w+"),
        may_be_table=True,
    ),
    "docword": Format(
        "docword", "numbers", "read_layout", header=_is_docword, may_be_table=True, is_whole=True
    ),
    "terms": Format(
        "term_lists", "tensor", "read_term_lists", header=_has_terms, may_be_table=True
    ),
    "wide": Format("wide", "tensor", "read_wide", header=_has_matrix_comment, may_be_table=True),
    "zeek": Format("zeek", "table", "open_log", header=_banner("#separator ")),
    "sptensor": Format(
        "tensor_toolbox",
        "numbers",
        "read_layout",
        ("tensor",),
        header=lambda lines: lines.begin_with_keyword(_TOOLBOX_KEYWORDS),
        suffixes=(".txt",),
        **_PLAIN_TEXT,
    ),
    "ktensor": Format(
        "tensor_toolbox", writes=("model",), suffixes=(".txt", ".tns"), **_PLAIN_TEXT
    ),
    "csv": Format("delimited", "table", "open_delimited", _BOTH, is_text=True),
    "jsonl": Format(
        "json_lines", "table", "open_json_lines", header=_first_line(r'\s*\{\s*("|\}|$)')
    ),
    "parquet": Format(
        "parquet", "table", "open_parquet", _BOTH, rb"PAR1[\x00-\x08\x15]", suffixes=(".pq",)
    ),
    "xlsx": Format(
        "excel", "table", "open_workbook", members=lambda names: "xl/workbook.xml" in names
    ),
    "npy": Format("numpy_files", "array", "load_npy", signature=rb"\x93NUMPY"),
    "npz": Format(
        "numpy_files",
        "array",
        "load_npz",
        _BOTH,
        members=lambda names: bool(names) and all(name.endswith(".npy") for name in names),
    ),
    "mat": Format("matlab", "array", "load_mat", _BOTH, rb"MATLAB \d\.\d MAT-file"),
    "h5ad": Format("h5ad", "tensor", "read_h5ad", signature=rb"\x89HDF"),
    "tar": Format(signature=rb"(?s).{257}ustar(\0|  \0)", refusal="a tar archive. Unpack it first"),
    "xls": Format(
        signature=rb"\xd0\xcf\x11\xe0",
        refusal="an old or encrypted Office file. Save it as xlsx or CSV",
    ),
    "ods": Format(
        members=lambda names: "content.xml" in names and "mimetype" in names,
        refusal="an OpenDocument file. Save it as xlsx or CSV",
    ),
    "feather": Format(
        signature=rb"ARROW1\0",
        refusal="an Arrow file. Pass pyarrow.feather.read_table(path), or save it as Parquet",
    ),
    "pickle": Format(
        signature=rb"\x80[\x02-\x05]",
        refusal="a pickle, which could run code and is never loaded. Save it as .npz or Parquet",
    ),
    "json": Format(
        header=_first_line(r"\s*\[\s*(\{|$)"),
        refusal="a JSON array. Write an object per line, as jq -c '.[]' does",
    ),
}
WRITTEN = [name for name, format in FORMATS.items() if format.writes]
