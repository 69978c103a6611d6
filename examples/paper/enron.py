"""Figure 2: ten components of the Enron email, from the layout that Perry and Wolfe published."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from experiment import CP_APR, SHARED_DATA, fit, parser_for, print_table
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import dask_cpapr

RANK = 10
LEAST_EVENTS_IN_A_MONTH = 300
COLOURS = {"Legal": "#d55e00", "Trading": "#0072b2", "Other": "#009e73"}
MARKERS = {"Female": "o", "Male": "^"}
COLUMNS = {
    "messages": ["message", "file", "time", "subject", "sender"],
    "recipients": ["message", "position", "receiver"],
    "employees": ["id", "name", "department", "long department", "title", "gender", "seniority"],
}


def read_source(folder):
    """A row per message and receiver, and a row per employee."""
    messages, recipients, employees = (
        pd.read_csv(folder / f"{name}.tsv", sep="\t", names=columns, quoting=3)
        for name, columns in COLUMNS.items()
    )
    events = recipients.merge(messages, on="message")
    events["month"] = pd.to_datetime(events["time"], unit="s", utc=True).dt.strftime("%Y-%m")
    return events[["sender", "receiver", "month"]], employees.set_index("id")


def select(events):
    """The busy months, and the people who sent and received more than a message a month."""
    events = events[events.groupby("month")["month"].transform("size") >= LEAST_EVENTS_IN_A_MONTH]
    months = events["month"].nunique()
    sent, received = events["sender"].value_counts(), events["receiver"].value_counts()
    people = sent.index[sent > months].intersection(received.index[received > months])
    return events[events["sender"].isin(people) & events["receiver"].isin(people)]


def plot_people(axes, shares, people):
    """Each person's share of a component; `people` is in the order to draw."""
    people = people.assign(place=np.arange(len(people)), share=shares[people.index])
    for (department, gender, seniority), group in people.groupby(
        ["department", "gender", "seniority"]
    ):
        colour = COLOURS[department]
        face = colour if seniority == "Senior" else "none"
        style = {"marker": MARKERS[gender], "color": colour, "markerfacecolor": face}
        axes.plot(group["place"], group["share"], linestyle="", markersize=4, **style)
    axes.set_xticks([])
    axes.margins(x=0.02, y=0.1)


def legend_entries():
    def entry(label, marker="s", color="0.3", **style):
        return Line2D([], [], label=label, marker=marker, color=color, linestyle="", **style)

    return [
        *(entry(department, color=colour) for department, colour in COLOURS.items()),
        *(entry(gender, marker) for gender, marker in MARKERS.items()),
        entry("Senior"),
        entry("Junior", markerfacecolor="none"),
        Line2D([], [], label="all messages", color="0.75"),
    ]


def plot(model, events, employees, path):
    """A row per component: its senders, its receivers and its messages by month."""
    people = employees.loc[events["sender"].value_counts().index]
    months = pd.to_datetime(model.labels[2], format="%Y-%m")
    totals = events["month"].value_counts()[model.labels[2]]
    figure = Figure(figsize=(11, 1.1 * model.rank + 0.8), layout="constrained")
    grid = figure.subplots(model.rank, 3, squeeze=False, sharex="col")
    for component, row in enumerate(grid):
        for mode in (0, 1):
            shares = pd.Series(model.factors[mode][:, component], model.labels[mode])
            plot_people(row[mode], shares, people)
        row[0].set_ylabel(component, rotation=0, fontweight="bold", labelpad=12, va="center")
        row[2].plot(months, totals, color="0.75")
        row[2].plot(months, model.weights[component] * model.factors[2][:, component], "k.-")
    ticks = months[months.month % 6 == 1]
    grid[-1, 2].set_xticks(ticks, ticks.strftime("%Y-%m"))
    for axes, title in zip(grid[0], ["senders", "receivers", "messages by month"], strict=True):
        axes.set_title(title)
    for axes in grid[-1, :2]:
        axes.set_xlabel("employees, by messages sent")
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    figure.align_ylabels()
    figure.legend(handles=legend_entries(), loc="outside upper center", ncols=8, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def describe(model, employees):
    """Each component's make-up, with senders and receivers counted alike."""
    for component, weight in enumerate(model.weights):
        shares = pd.concat(
            pd.Series(model.factors[n][:, component], model.labels[n]) for n in (0, 1)
        )
        traits = employees.loc[shares.index, ["department", "gender", "seniority"]].to_numpy()
        parts = (
            shares[(traits == trait).any(axis=1)].sum() / 2
            for trait in (*COLOURS, "Female", "Senior")
        )
        peak = model.labels[2][model.factors[2][:, component].argmax()]
        yield [component, f"{weight:,.0f}", *(f"{part:.0%}" for part in parts), peak]


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument(
        "source",
        nargs="?",
        type=Path,
        default=SHARED_DATA / "enron" / "source",
        help="the folder with messages.tsv, recipients.tsv and employees.tsv",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("enron.png"), help="the plot")
    arguments = parser.parse_args(argv)
    try:
        everything, employees = read_source(arguments.source)
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing. Name the folder of the published files.")
    events = select(everything)
    with tempfile.TemporaryDirectory() as folder:
        tensor = dask_cpapr.ingest(
            events,
            Path(folder) / "enron.zarr",
            modes=["sender", "receiver", "month"],
            same_labels=[("sender", "receiver")],
        )
        settings = CP_APR | ({"max_iter": 10} if arguments.quick else {})
        result = fit(tensor, RANK, random_state=arguments.seed, **settings)

    facts = [
        ["events in the source", f"{len(everything):,}", "38,388"],
        ["shape", " x ".join(map(str, tensor.shape)), "105 x 105 x 28"],
        ["nonzeros", f"{tensor.nnz:,}", "8,540"],
        ["events", f"{tensor.total:,}", "33,079"],
    ]
    print_table(["", "here", "paper"], facts)
    print(result, end="\n\n")
    header = ["component", "messages", "legal", "trading", "other", "female", "senior", "peak"]
    print_table(header, describe(result.model, employees))
    plot(result.model, events, employees, arguments.out)
    print(f"Wrote {arguments.out}")
    return result


if __name__ == "__main__":
    main()
