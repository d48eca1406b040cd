"""Functions whose annotation says that they are draws, as COPASI, iBioSim and libsbml write them without `distrib`."""

import re

from .._network.formulas.draws import Kind, new_draw
from .._network.formulas.expressions import Expr, parameter

NAMESPACE = "http://sbml.org/annotations/distribution"
_WIKIPEDIA = {
    Kind.BERNOULLI: "Bernoulli_distribution",
    Kind.BINOMIAL: "Binomial_distribution",
    Kind.POISSON: "Poisson_distribution",
    Kind.UNIFORM: "Uniform_distribution_(continuous)",
    Kind.NORMAL: "Normal_distribution",
    Kind.LOGNORMAL: "Log-normal_distribution",
    Kind.EXPONENTIAL: "Exponential_distribution",
    Kind.GAMMA: "Gamma_distribution",
    Kind.CHISQUARE: "Chi-squared_distribution",
    Kind.RAYLEIGH: "Rayleigh_distribution",
    Kind.LAPLACE: "Laplace_distribution",
    Kind.CAUCHY: "Cauchy_distribution",
}
_KINDS = {
    **{f"en.wikipedia.org/wiki/{page}": kind for kind, page in _WIKIPEDIA.items()},
    "en.wikipedia.org/wiki/Uniform_distribution": Kind.UNIFORM,
    "en.wikipedia.org/wiki/Truncated_normal_distribution": Kind.NORMAL,
    **{f"www.uncertml.org/distributions/{kind.name.lower()}": kind for kind in Kind},
    "www.uncertml.org/distributions/log-normal": Kind.LOGNORMAL,
}
_DEFINITION = re.compile(r"""<(?:[\w.-]+:)?distribution\s[^>]*?\bdefinition="(?:https?://)?([^"]*)""")


def definition_of(kind: Kind) -> str:
    return f"http://en.wikipedia.org/wiki/{_WIKIPEDIA[kind]}"


def names_a_draw(annotation: str) -> bool:
    return NAMESPACE in annotation or bool(_DEFINITION.search(annotation))


def annotated_draw(annotation: str, arguments: list[str], body: Expr) -> Expr | None:
    """With the parameters of `distrib`, which COPASI shares. None if the law or their meaning is not known.

    The `body` is what tools that cannot draw fall back on: the mean, or NaN.
    """
    definition, leaves = _DEFINITION.search(annotation), list(map(parameter, arguments))
    if definition is None or (kind := _KINDS.get(definition[1])) is None:
        return None
    if kind is Kind.EXPONENTIAL and body in leaves:  # its argument would be the mean, which tools disagree on
        return None
    if kind is Kind.BINOMIAL and arguments == ["p", "n"]:  # iBioSim's order
        leaves.reverse()
    return new_draw(kind, leaves)
