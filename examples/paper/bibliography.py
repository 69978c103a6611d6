"""Table 3: the leading terms, authors and venues of a bibliography's components.

The input is any CSV file with a row per paper and columns for its title, authors and venue.
"""

import math
import re
import tempfile
import unicodedata
from pathlib import Path

import pandas as pd
from experiment import CP_APR, SHARED_DATA, fit, parser_for, positive, print_table

import dask_cpapr
from dask_cpapr.utils.display import printable

MODES = ["term", "author", "venue"]
MOST_LISTED = 10
LEAST_VENUE_SHARE = 0.01
QUICK_PAPERS = 500
STOP_WORDS = """
    a about across after against all among an and are as at be between beyond but by can do does
    for from has have how in into is it its more no not of on or our over so than that the their
    these this through to toward towards under up us use using versus via vs was we what when
    where which who why with within without you your
"""
_STOP_WORDS = frozenset(STOP_WORDS.split())
_WORD = re.compile(r"[^\W_]{2,}")
_NAME_SUFFIX = re.compile(r"(,?\s+(\d+|Jr\.?|Sr\.?|II|III|IV))+$")


def terms_of(title):
    words = _WORD.findall(unicodedata.normalize("NFKC", title).casefold())
    return [word for word in words if word not in _STOP_WORDS and not word.isdigit()]


def short_name(name):
    """The last name and initials, as in the paper: "Tamara G. Kolda" is "Kolda TG"."""
    name = _NAME_SUFFIX.sub("", name.strip())  # DBLP numbers its namesakes
    last, comma, given = name.partition(",")
    if not comma:
        given, _, last = name.rpartition(" ")
    initials = "".join(part[0] for part in re.findall(r"[^\W\d_]+", given))
    return f"{last} {initials.upper()}".strip()


def events_of(papers, separator):
    """A row for each term of a title and each of its authors."""

    def authors_of(text):
        return [short_name(name) for name in text.split(separator) if name.strip()] or ["[None]"]

    events = pd.DataFrame(
        {
            "term": papers["title"].map(terms_of),
            "author": papers["authors"].map(authors_of),
            "venue": papers["venue"].str.strip().replace("", "[None]"),
        }
    )
    return events.explode("term").explode("author").dropna().astype(str).reset_index(drop=True)


def leaders(model):
    """A row per component, with the entries that pass the paper's thresholds."""
    least = [1e-7 * model.shape[0], 1e-7 * model.shape[1], LEAST_VENUE_SHARE]
    top = model.top(MOST_LISTED)
    for component, entries in top.groupby("component"):
        lists = (
            entries["label"][(entries["mode"] == mode) & (entries["share"] > share)]
            for mode, share in zip(MODES, least, strict=True)
        )
        yield [component, *(printable(", ".join(map(str, labels))) for labels in lists)]


def summary(tensor):
    shape = " x ".join(f"{size:,}" for size in tensor.shape)
    largest = tensor.to_coo().data.max()
    return [shape, f"{tensor.nnz:,}", f"{tensor.nnz / math.prod(tensor.shape):.3%}", largest]


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("csv", nargs="?", default=SHARED_DATA / "bibliography" / "papers.csv.gz")
    for column in ("title", "authors", "venue"):
        parser.add_argument(f"--{column}", default=column, metavar="COLUMN")
    parser.add_argument("--separator", default=";", help="between authors (default: ;)")
    parser.add_argument("--encoding", default="utf-8-sig")
    parser.add_argument("--rank", type=positive, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    try:
        table = pd.read_csv(
            arguments.csv, dtype=str, keep_default_na=False, encoding=arguments.encoding
        )
    except (OSError, ValueError) as error:
        parser.error(f"Cannot read {arguments.csv}: {error}")
    columns = {name: getattr(arguments, name) for name in ("title", "authors", "venue")}
    for flag, column in columns.items():
        if column not in table:
            parser.error(f"There is no column {column!r}. Give --{flag} one of {list(table)}.")
    papers = pd.DataFrame({name: table[column] for name, column in columns.items()})
    if arguments.quick:
        papers = papers.iloc[:: max(1, len(papers) // QUICK_PAPERS)]

    with tempfile.TemporaryDirectory() as folder:
        events = events_of(papers, arguments.separator)
        tensor = dask_cpapr.ingest(events, Path(folder) / "papers.zarr", modes=MODES)
        settings = CP_APR | ({"max_iter": 10} if arguments.quick else {})
        result = fit(tensor, arguments.rank, random_state=arguments.seed, **settings)
        ours = [f"these {len(papers):,} papers", *summary(tensor)]
    paper = ["the paper's SIAM records", "4,952 x 6,955 x 11", "64,133", "0.017%", 17]
    print_table(["", "shape", "nonzeros", "density", "largest count"], [ours, paper])
    print(result, end="\n\n")
    print_table(["component", "terms", "authors", "venues"], leaders(result.model))
    return result


if __name__ == "__main__":
    main()
