import inspect
import re
from pathlib import Path

import numpy as np
import pyttb

import dask_cpapr

PAGE = (Path(__file__).parents[2] / "docs" / "from-pyttb.md").read_text(encoding="utf-8")


def test_the_example_runs_and_the_two_fits_agree():
    names = {}
    exec(re.search("```python\n(.*?)```", PAGE, re.DOTALL).group(1), names)
    theirs, ours = names["M"].normalize(normtype=1, sort=True), names["result"].model
    np.testing.assert_allclose(ours.weights, theirs.weights, rtol=1e-9)
    steps = [record.inner_steps for record in names["result"].history]
    assert steps == names["output"]["nInnerIters"].tolist()


def test_every_option_of_pyttb_leads_to_one_of_ours_or_to_none():
    table = PAGE[PAGE.index("## Options") : PAGE.index("## Results")]
    rows = [line.split("|") for line in table.splitlines() if line.startswith("| `")]
    there, here = ({*re.findall(r"`(\w+)", " ".join(row[n] for row in rows))} for n in (1, 2))
    assert set(inspect.signature(pyttb.cp_apr).parameters) - there == {"input_tensor", "rank"}
    assert here <= set(inspect.signature(dask_cpapr.cp_apr).parameters)
