"""The methods of a fit, and what each of them needs and does."""

from typing import NamedTuple


class Method(NamedTuple):
    name: str
    #: The default for `max_inner`.
    max_inner: int
    #: Whether the driver holds the model and updates it. Otherwise the workers solve its rows.
    updates_on_driver: bool = False
    #: Whether steps use second derivatives. Otherwise they multiply by Phi, and need the scooch.
    is_newton: bool = False
    #: Whether a Newton step moves one entry at a time, and so needs no Hessian.
    is_by_coordinate: bool = False
    #: The default for `extrapolate`.
    extrapolates: bool = True


MU = Method("mu", 10, updates_on_driver=True, extrapolates=False)
ROWMU = Method("rowmu", 10)
CD = Method("cd", 2, is_newton=True, is_by_coordinate=True)
PDNR = Method("pdnr", 2, is_newton=True)
METHODS = {method.name: method for method in (MU, ROWMU, CD, PDNR)}
