"""Labels that may be one label written in two ways."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.io.context import ReadSummary
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.labels import PLAIN_INTEGER, POINT_ZERO

_NUMBER = r"^[-+]?\d*\.?\d+$"
# A spreadsheet shows a number of 12 digits or more in this way, and saves what it shows.
# pandas and R do the same to long ids that have passed through floats.
_ROUNDED = r"^\d([.,]\d{1,17})?(E\+(1[1-9]|[2-9]\d)|e\+(1[5-9]|[2-9]\d))$"


def has_integers_in_two_ways(labels: pa.Array) -> bool:
    """Whether integer ids are written both as 1 and as 1.0, as after a trip through floats."""
    if not pc.any(pc.ends_with(labels, ".0")).as_py():
        return False
    plain, pointed, numbers = (
        labels.filter(pc.match_substring_regex(labels, pattern))
        for pattern in (f"^({PLAIN_INTEGER})$", POINT_ZERO, _NUMBER)
    )
    if not len(plain) or not len(pointed) or len(plain) + len(pointed) < len(numbers):
        return False  # beside 1.1, the label 1.0 is a version or a measure
    is_twice = pc.any(pc.is_in(without_point_zero(pointed), plain)).as_py()
    return bool(is_twice or len(numbers) == len(labels))


def without_point_zero(labels: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(labels, POINT_ZERO, r"\1")


def warn_of_spellings(labels: pa.Array, name: str, summary: ReadSummary) -> None:
    folded = pc.utf8_trim_whitespace(pc.utf8_lower(pc.utf8_normalize(labels, "NFKC")))
    codes = pc.dictionary_encode(folded, memory_pool=pa.system_memory_pool()).indices.to_numpy()
    if len(alike := np.flatnonzero(np.bincount(codes)[codes] > 1)):
        first = alike[pc.sort_indices(labels.take(alike))[0].as_py()]
        one, other, *_ = sorted(labels.filter(codes == codes[first]).to_pylist())
        summary.warnings.append(
            f"{len(alike):,} labels of {quoted(name)} differ from another only in case, "
            f"blanks or Unicode form, such as {one[:50]!a} and {other[:50]!a}. They stay apart."
        )
    if len(rounded := labels.filter(pc.match_substring_regex(labels, _ROUNDED))):
        summary.warnings.append(
            f"A spreadsheet or a conversion to floats seems to have rounded some ids in "
            f"{quoted(name)}, such as "
            f"{quoted(pc.min(rounded).as_py())}. They were kept as written, but may join different "
            "ids. Export the column again as text."
        )
