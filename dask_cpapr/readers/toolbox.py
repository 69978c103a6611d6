"""The text formats of Tensor Toolbox, pyttb, SparTen and GenTen."""

import math

from dask_cpapr.readers.layout import Header, Layout
from dask_cpapr.readers.text import quoted

KEYWORDS = ("sptensor", "tensor", "matrix", "ktensor")
_BASES = {"indices-start-at-zero": 0, "indices-start-at-one": 1}


def read_layout(header: Header) -> Layout:
    keyword, *marks = (word.lower() for word in header.take("its first line"))
    if keyword == "ktensor":
        raise header.fault(
            "a ktensor is a model, not data. Open it with load_model, or start a fit from it."
        )
    if len(marks) > 1 or (marks and marks[0] not in _BASES):
        raise header.fault(
            f"expected {' or '.join(_BASES)} after {keyword}, not {quoted(' '.join(marks))}."
        )
    (ndim,) = header.integers(1, "the number of modes")
    shape = header.shape(ndim)
    if keyword != "sptensor":
        order = "F" if keyword == "tensor" else "C"
        entries = math.prod(shape)
        return Layout(header.line + 1, ndim, header.spelling(), shape, entries, dense_order=order)
    (entries,) = header.integers(1, "the number of nonzeros")
    base = _BASES[marks[0]] if marks else None
    return Layout(
        header.line + 1, ndim, header.spelling(), shape, entries, base, may_be_genten=not marks
    )
