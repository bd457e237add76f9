"""The families of means. Each is one file, which holds all that depends on it."""

import dataclasses

from ordjax._families.binomial import Binomial, Quantal
from ordjax._families.cox import Cox
from ordjax._families.family import Family
from ordjax._families.gamma import Gamma
from ordjax._families.geometric import Geometric
from ordjax._families.likelihood import Hessian, Likelihood
from ordjax._families.links import LINKS, Link
from ordjax._families.negative_binomial import NegativeBinomial
from ordjax._families.normal import Normal
from ordjax._families.ordinal import Ordinal
from ordjax._families.poisson import Poisson
from ordjax._inputs.checks import check_option

__all__ = [
    "FAMILIES",
    "LINKS",
    "NORMAL",
    "POISSON",
    "Family",
    "Hessian",
    "Likelihood",
    "Link",
    "as_family",
    "as_likelihood",
]

NORMAL, POISSON = Normal(), Poisson()
FAMILIES: dict[str, Family] = {
    family.name: family for family in (NORMAL, Binomial(), POISSON, Gamma(), Geometric())
}
_ONLY_IN_REGRESSION = {"negative_binomial": NegativeBinomial(), "ordinal": Ordinal(), "cox": Cox()}


def as_family(family: str | Family) -> Family:
    """The family that a user has named, or that a stored result of format 2 names."""
    if isinstance(family, Family):
        return family
    check_option("family", family, FAMILIES)
    return FAMILIES[family]


def as_likelihood(family: str | Family, link: str | None) -> Likelihood:
    """That of a regression, from the names that a user gave."""
    if not isinstance(family, Family):
        check_option("family", family, known := FAMILIES | _ONLY_IN_REGRESSION)
        family = known[family]
    likelihood = family.likelihood()
    if link is None or link == family.link.name:
        return likelihood
    if family.link.name != "logit":
        raise ValueError(
            f'link is {link!r}, but a {family} regression has only "{family.link}". Leave it out.'
        )
    check_option("link", link, ("logit", "probit", "cloglog"))
    if likelihood.is_profiled:
        return dataclasses.replace(likelihood, link=LINKS[link])
    return Quantal(family=family, link=LINKS[link])
