"""The templates, styles and scripts of pages."""

from importlib.resources import files

import jinja2
from markupsafe import Markup

from dask_cpapr.report.search import label_text
from dask_cpapr.report.views import share_text
from dask_cpapr.utils.display import counted, events_text, printable, shape_text, stability_text


def asset(name: str) -> str:
    return (files("dask_cpapr.report") / "assets" / name).read_text(encoding="utf-8")


def template_named(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        # Whatever is not our own markup has its control characters spelled out.
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
    )
    environment.filters.update(
        label=label_text,
        shape=shape_text,
        share=share_text,
        events=events_text,
        stability=stability_text,
        counted=counted,
        number="{:,}".format,
    )
    return environment.get_template(name)
