"""What a notebook and the Dask dashboard show."""

import re
from html import escape
from xml.etree import ElementTree

import numpy as np
from dask.utils import key_split
from distributed import get_task_stream
from report_helpers import result_of, shop, with_labels

import dask_cpapr
from dask_cpapr.tensor import tensor_in_memory
from dask_cpapr.utils.nonzeros import Nonzeros


def rows_of(html):
    """The cells of each row; parsing as XML also proves that every tag is closed."""
    document = ElementTree.fromstring(f"<all>{html}</all>")
    return [[cell.text or "" for cell in row] for row in document.iter("tr")]


def labelled_tensor(model):
    coords = np.zeros((len(model.shape), 2), int)
    coords[0, 1] = 1
    batch = Nonzeros(coords, np.array([1500, 2]))
    return tensor_in_memory(batch, model.shape, model.mode_names, model.labels)


def test_reprs_are_one_line_of_the_main_facts():
    assert repr(shop()) == "<KruskalModel rank 2, 3 x 3 x 3>"
    assert repr(labelled_tensor(shop())) == (
        "<CountTensor 3 x 3 x 3, 2 nonzeros, total 1,502; modes 'person', 'sent:month', 'aisle'>"
    )
    assert repr(result_of(shop(), [1], converged=False, stop_reason="max_time")) == (
        "<FitResult rank 2, stopped by max_time after 1 sweep, log-likelihood -12.5, "
        "KKT violation 1e-05>"
    )


def test_html_forms_tabulate_modes_and_components():
    assert rows_of(labelled_tensor(shop())._repr_html_())[1] == ["person", "3", "Ann … Zoë"]
    components = rows_of(shop()._repr_html_())
    assert components[0] == ["component", "name", "events", "person", "sent:month", "aisle"]
    assert components[1][:4] == ["0", "Ann, 2024-01", "400", "Ann (75%), Joanna (25%)"]
    _, fit, _, first, _, *rest = rows_of(result_of(shop())._repr_html_())
    assert (fit, rest) == (["mu", "-12.5", "1e-05"], components)
    assert first[:3] == ["0", "2024-04, Zoë", "1"]
    assert first[3].startswith("75% of the events: person is Joanna or Zoë")


def test_html_forms_keep_labels_as_text():
    model = with_labels(["<b>home</b>", "</table><script>"], "<i>")
    for shown in (model, result_of(model), labelled_tensor(model)):
        html = shown._repr_html_()
        for typed in (*model.labels[0], "<i>"):
            assert escape(typed) in html
            assert typed not in html


def test_the_html_form_of_a_large_model_is_short():
    model = dask_cpapr.KruskalModel(np.ones(500), [np.ones((50, 500))] * 3)
    assert len(rows_of(model._repr_html_())) == 21
    assert "the first 20 components" in model._repr_html_()


def test_tasks_have_names_in_words(tmp_path, cases, client):
    with get_task_stream(client) as stream:
        tensor = dask_cpapr.ingest(cases / "plain.tns", tmp_path / "x", client=client)
        result = dask_cpapr.cp_apr(tensor, 1, client=client)
        dask_cpapr.write_report(result, tmp_path / "x.html", tensor=tensor, client=client)
        dask_cpapr.export(tensor, tmp_path / "x.tns", client=client)
    names = {key_split(task["key"]) for task in stream.data}
    assert {"score-cells", "export-nonzeros"} < names
    assert [name for name in names if not re.fullmatch(r"[a-z]{3,}(-[a-z]+|-\d)*", name)] == []
