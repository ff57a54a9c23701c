"""mmrm's covariance terms, such as us(visit | subject), in a formula or as `correlation`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from nlmixed.errors import ModelError, UnsupportedError, listing, nearest
from nlmixed.formula.functions import FUNCTIONS
from nlmixed.formula.parser import split_bar
from nlmixed.formula.syntax import Syntax
from nlmixed.formula.terms import Terms, expand_terms
from nlmixed.specification.random_effects import Group, read_groups
from nlmixed.structures.family import Family, Gaussian
from nlmixed.structures.visits import VISIT_TERMS, VisitCovariance

_IN_OTHER_PROGRAMS = ("un", "unstructured", "ante", "vc", "diag", "ou", "homcs", "sp_gau")  # SAS, glmmTMB and mmrm
_LIKENESS = 0.7  # of a misspelt term's name: more than C or ns has to cs


def is_term(node: Syntax, env: Mapping[str, Any]) -> bool:
    """A function of the user's may have a term's name."""
    return node.is_call(*VISIT_TERMS) and node.value not in env


def read_term(node: Syntax) -> tuple[VisitCovariance, tuple[Syntax, ...], Group, Group]:
    """The structure, its coordinates, the subject, and the arm or ()."""
    structure = VISIT_TERMS[node.value]()
    over = "time" if structure._is_spatial else "visit"
    usage = f"Write {node.value}({over} | subject), or {node.value}({over} | arm / subject) for a matrix in each arm."
    if not node.args or any(node.keys):
        raise node.error(usage)
    last, grouping = split_bar(node.args[-1])
    if grouping is None:
        raise node.error(f"The term names no subject. {usage}")
    coordinates = (*node.args[:-1], last)
    if len(coordinates) > 1 and not structure._is_spatial:
        raise coordinates[1].error(f"{node.value} runs over one visit factor. {usage}")
    for coordinate in coordinates:
        if coordinate.kind in ("sum", "number"):
            raise coordinate.error(f"This is a covariance of the errors, and takes no formula before `|`. {usage}")
    *outer, subject = read_groups(grouping)
    if len(outer) > 1:
        raise grouping.error(f"There are too many levels. {usage} Combine factors as in arm:sex / subject.")
    return structure, coordinates, subject, outer[0] if outer else ()


def without_term(terms: Terms, kind: str, options: Mapping[str, Any]) -> tuple[Terms, Syntax | None]:
    """A linear formula's other terms, and its covariance term if it has one."""
    env = options.get("env", {})
    found = [variable for variable in terms.variables if is_term(variable, env)]
    for variable in terms.variables:
        if kind != "gls":
            _refuse_glmmtmb_term(variable, env)
        _refuse_misspelt(variable, env)
    if not found:
        return terms, None
    node = found[0]
    if len(found) > 1:
        raise found[1].error(f"A formula takes one covariance term, and this one already has {node}.")
    if any(node in term and len(term) > 1 for term in terms.terms):
        raise node.error("A covariance term can only be added to the other terms.")
    if kind != "gls":  # glmmTMB has the same spellings for random effects
        raise node.error(
            f"This term is a covariance of the errors, for the formula of gls. Beside random effects, give it as "
            f"correlation={str(node)!r}."
        )
    for option in ("correlation", "groups"):
        if option in options:
            raise node.error(f"This term gives the errors' correlation and their groups. Leave `{option}` out.")
    return replace(terms, terms=tuple(term for term in terms.terms if term != (node,))), node


def _refuse_glmmtmb_term(node: Syntax, env: Mapping[str, Any]) -> None:
    """glmmTMB's patterns of random effects, each with the way to write the same model here."""
    if node.kind != "call" or node.value in env or len(node.args) != 1 or not node.args[0].is_operator("|"):
        return
    effects, group = node.args[0].args
    if is_term(node, env) and effects.kind not in ("sum", "number"):  # as mmrm writes it
        return
    time = " + ".join(map(str, expand_terms(effects).variables))
    remedies = {
        "us": f"Write ({effects} | {group}).",
        "diag": f"Write ({effects} || {group}).",
        "homdiag": f"Give random='pdIdent(~ {effects} | {group})'.",
        "homcs": f"Give random='pdCompSymm(~ {effects} | {group})'.",
        "ar1": (
            "With normal errors, leave the term out and give gls or lme "
            f"correlation='corAR1(form = ~ {time} | {group}, nugget = TRUE)'."
        ),
    }
    if node.value in (*remedies, *VISIT_TERMS):
        remedy = remedies.get(node.value, f"For a general covariance write ({effects} | {group}).")
        raise node.error(f"glmmTMB's {node.value}() of random effects is not a term here. {remedy}")


def _refuse_misspelt(node: Syntax, env: Mapping[str, Any]) -> None:
    """The translator would refuse it too, but without listing the terms."""
    if node.kind != "call" or not node.args or not node.args[-1].is_operator("|"):
        return
    if node.value in (*VISIT_TERMS, *FUNCTIONS, *env):
        return
    if node.value.lower() in _IN_OTHER_PROGRAMS or nearest(node.value, VISIT_TERMS, _LIKENESS):
        choices = listing(list(VISIT_TERMS), len(VISIT_TERMS))
        raise node.error(f"{node.value!r} is not a covariance term. The terms are {choices}.")


def check_model(structure: VisitCovariance, families: Sequence[Family], options: Mapping[str, Any]) -> None:
    name = structure._name()
    if len(families) > 1:
        raise UnsupportedError(f"{name} is for one outcome. For several, use correlation='corSymm(...)' or its kin.")
    if not isinstance(families[0], Gaussian):
        raise UnsupportedError(
            f"{name} is for normal errors. With a family, use correlation='corSymm(...)' or its kin."
        )
    if "sigma" in options:
        raise ModelError(f"{name} has its own standard deviations. Leave `sigma` out, and give them to fit(hold=...).")
