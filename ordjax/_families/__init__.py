"""The families of means. Each is one file, which holds all that depends on it."""

from ordjax._families.binomial import Binomial
from ordjax._families.family import Family
from ordjax._families.gamma import Gamma
from ordjax._families.geometric import Geometric
from ordjax._families.likelihood import Hessian, Likelihood
from ordjax._families.links import LINKS, Link
from ordjax._families.normal import Normal
from ordjax._families.poisson import Poisson
from ordjax._inputs.checks import check_option

__all__ = ["FAMILIES", "LINKS", "NORMAL", "POISSON", "Family", "Hessian", "Likelihood", "Link", "as_family"]

NORMAL, POISSON = Normal(), Poisson()
FAMILIES: dict[str, Family] = {
    family.name: family for family in (NORMAL, Binomial(), POISSON, Gamma(), Geometric())
}


def as_family(family: str | Family) -> Family:
    """The family that a user has named, or that a stored result of format 2 names."""
    if isinstance(family, Family):
        return family
    check_option("family", family, FAMILIES)
    return FAMILIES[family]
