"""Reads the user's `priors`: which distribution applies to which parameters."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from nlmixed import priors
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import CovarianceBlock, Held, Role
from nlmixed.errors import ModelError, UnsupportedError, listing, suggestion
from nlmixed.formula.parser import parse
from nlmixed.priors import LKJ, InverseWishart, MultivariateNormal, _Prior, _Scalar
from nlmixed.structures.covariance import PdCompSymm
from nlmixed.structures.family import Gaussian
from nlmixed.structures.text import literal

_KNOWN = {cls._name(): cls for cls in (getattr(priors, name) for name in priors.__all__)}
_INFINITIES = {"Inf": math.inf, "inf": math.inf}
_SDS = (Role.EFFECT_SD, Role.ERROR_SD)


class Choice(NamedTuple):
    """A prior on one parameter: on its reported value, its square, or its value in the working unit of time."""

    prior: _Scalar
    on: Literal["reported", "variance", "working"] = "reported"
    is_default: bool = False


@dataclass(eq=False)
class Matrix:
    """A covariance matrix, of random effects or of the outcomes' errors, by the places of its parameters."""

    group: str
    labels: Sequence[str]
    sds: list[int]
    cors: list[int]
    block: CovarianceBlock | None = None
    prior: InverseWishart | LKJ | None = None
    is_default: bool = False

    @property
    def is_general(self) -> bool:
        q = len(self.labels)
        return len(self.sds) == q and len(self.cors) == q * (q - 1) // 2

    @property
    def is_compound(self) -> bool:
        return self.block is not None and isinstance(self.block.pattern, PdCompSymm)

    def name(self, kind: str) -> str:
        return f"{kind}({', '.join(self.labels)} | {self.group})" if self.block else f"{kind}({self.group})"


@dataclass
class Assignment:
    matrices: list[Matrix]
    scalars: dict[int, Choice] = field(default_factory=dict)  # by place
    joint: list[tuple[list[int], MultivariateNormal]] = field(default_factory=list)

    def covered(self) -> list[int]:
        """The places that have a prior, with repeats if one has two."""
        places = [*self.scalars, *(k for together, _ in self.joint for k in together)]
        for matrix in self.matrices:
            if matrix.prior is not None:
                places += matrix.cors
            if isinstance(matrix.prior, InverseWishart):
                places += matrix.sds
        return places


def variance_name(sd_name: str) -> str:
    """What the square of a standard deviation is called, in `priors` and in the summary."""
    return sd_name.replace("sd", "var", 1)


def _matrices(compiled: CompiledModel) -> list[Matrix]:
    space = compiled.space
    found = []
    for block in space.covariances:
        places = range(block.where.start, block.where.stop)
        sds = [k for k in places if space.roles[k] is Role.EFFECT_SD]
        found.append(Matrix(block.group, block.effects, sds, list(places[len(sds) :]), block))
    normal = [(k, o.name) for k, o in enumerate(compiled.spec.outcomes) if isinstance(o.family, Gaussian)]
    normal = [(k, name) for k, name in normal if k in compiled.equations.sigma_of]
    has_visit_sds = len(compiled.space.sigmas) > len(compiled.equations.sigma_of)  # each then has a prior of its own
    if normal and not has_visit_sds:
        between = compiled.correlation.between.where
        sds = [compiled.equations.sigma_of[k] for k, _ in normal]
        found.append(Matrix("Residual", [name for _, name in normal], sds, list(range(between.start, between.stop))))
    return found


def _read(key: Any, value: Any) -> _Prior:
    if isinstance(value, _Prior):
        return value
    if not isinstance(value, str):
        raise ModelError(
            f"The prior on {key!r} must be text such as 'normal(0, 10)', or from nlmixed.priors, not {value!r}."
        )
    node = parse(value, "priors").bare()
    name = str(node.value if node.kind in ("call", "name") else node).lower()
    if name in ("flat", "jeffreys", "improper"):
        raise ModelError(f"The {name} prior on {key!r} is improper. Use a wide proper one, or leave it to the default.")
    if name not in _KNOWN:
        raise node.error(f"{name!r} is not a known prior. {suggestion(name, _KNOWN)}")
    names = list(inspect.signature(_KNOWN[name]).parameters)
    arguments = node.bind(names, len(names))
    return _KNOWN[name](**{keyword: literal(arg, _INFINITIES) for keyword, arg in arguments.items()})


class _Reader:
    def __init__(self, compiled: CompiledModel, held: Held) -> None:
        self.space = compiled.space
        self.held = held
        self.assignment = Assignment(_matrices(compiled))
        self.wholesale: dict[int, Choice] = {}  # from "sd(group)", which a parameter's own name overrides
        self.groups: dict[str, list[Matrix]] = {}
        for matrix in self.assignment.matrices:
            for kind in ("sd", "var", "cov", "cor"):
                names = {f"{kind}({matrix.group})", f"{kind}({matrix.group.split('[')[0]})", matrix.name(kind)}
                for name in sorted(names) if matrix.cors or kind != "cor" else ():
                    self.groups.setdefault(name, []).append(matrix)
        self.places = {name: k for k, name in enumerate(self.space.names)}
        self.squares = {variance_name(name): k for name, k in self.places.items() if self.space.roles[k] in _SDS}
        if len(self.space.sigmas) == 1:
            self.places.setdefault("sigma", self.space.sigmas[0])

    def add(self, key: Any, prior: _Prior) -> None:
        if isinstance(prior, MultivariateNormal):
            self.add_joint(key if isinstance(key, tuple) else (key,), prior)
        elif isinstance(key, tuple):
            for name in key:
                self.add(name, prior)
        elif key in self.groups and not (isinstance(prior, _Scalar) and (key in self.places or key in self.squares)):
            for matrix in self.groups[key]:
                self.add_matrix(key, matrix, prior)
        else:
            self.add_scalar(key, self.place(key), prior, self.assignment.scalars)

    def place(self, name: Any) -> int:
        k = self.places.get(name, self.squares.get(name))
        if k is None:
            known = [*self.space.names, *self.groups, *self.squares]
            raise ModelError(f"{name!r} in `priors` is not a parameter. {suggestion(str(name), known)}")
        if k in self.held:
            raise ModelError(f"{name} is held at {self.held[k]:g}, so it takes no prior. Leave it out of `priors`.")
        return k

    def add_scalar(self, key: str, k: int, prior: _Prior, choices: dict[int, Choice]) -> None:
        if not isinstance(prior, _Scalar):
            raise ModelError(
                f"{prior._name()} is a prior on a matrix, and {key!r} is not one. Give inverse_wishart to "
                "'cov(group)' and lkj to 'cor(group)', with the group's name or Residual."
            )
        if k in choices:
            raise ModelError(f"{self.space.names[k]} has two priors. Give it one.")
        choices[k] = Choice(prior, "variance" if key.startswith("var(") and key not in self.places else "reported")

    def add_joint(self, names: tuple[Any, ...], prior: MultivariateNormal) -> None:
        places = [self.place(name) for name in names]
        if not places or max(places) >= self.space.n_fixed:
            raise ModelError(f"multivariate_normal takes a tuple of fixed effects, not {names!r}.")
        prior._root("cov", len(places), listing(names))
        if not isinstance(prior.mean, float) and (len(prior.mean) != len(places) or isinstance(prior.mean[0], list)):
            raise ModelError(f"The prior on {listing(names)} needs one mean, or one for each of the {len(places)}.")
        self.assignment.joint.append((places, prior))

    def add_matrix(self, key: str, matrix: Matrix, prior: _Prior) -> None:
        kind = key.partition("(")[0]
        if kind in ("sd", "var"):
            for k in set(matrix.sds) - set(self.held):
                self.add_scalar(key, k, prior, self.wholesale)
            return
        if kind == "cor" and isinstance(prior, _Scalar) and len(matrix.cors) == 1:
            self.add_scalar(key, self.place(self.space.names[matrix.cors[0]]), prior, self.assignment.scalars)
            return
        wanted = LKJ if kind == "cor" else InverseWishart
        if not isinstance(prior, wanted):
            raise ModelError(
                f"{key!r} is a matrix, and takes {wanted._name()}, not {prior._name()}. A prior on each standard "
                f"deviation goes to 'sd({matrix.group})', and one on each variance to 'var({matrix.group})'."
            )
        if matrix.prior is not None:
            raise ModelError(f"{matrix.name('cov')} has two priors. Give it one.")
        if isinstance(prior, InverseWishart):
            self.check_wishart(key, matrix, prior)
        elif self.held.keys() >= set(matrix.cors):
            raise ModelError(f"{key} is held, so it takes no prior. Leave it out of `priors`.")
        matrix.prior = prior

    def check_wishart(self, key: str, matrix: Matrix, prior: InverseWishart) -> None:
        q = len(matrix.labels)
        if not matrix.is_general or self.held.keys() & {*matrix.sds, *matrix.cors}:
            raise UnsupportedError(
                f"inverse_wishart needs a general matrix, but {key} is structured or partly held. Give each variance "
                f"a prior, as in {{'var({matrix.group})': 'inverse_gamma(1, 0.1)'}}."
            )
        if prior.df <= q - 1:
            raise ModelError(f"inverse_wishart on {key} is improper with df = {prior.df:g}. Use a df above {q - 1}.")
        prior._root("scale", q, key)

    def finish(self) -> Assignment:
        assignment = self.assignment
        names = self.space.names
        assignment.scalars = self.wholesale | assignment.scalars
        covered = assignment.covered()
        if twice := [k for k in covered if covered.count(k) > 1]:
            raise ModelError(f"{names[twice[0]]} has two priors, one of them through a matrix or a tuple. Give it one.")
        for matrix in assignment.matrices:
            if len(matrix.cors) > 1 and (singled := [k for k in matrix.cors if k in assignment.scalars]):
                raise UnsupportedError(
                    f"{names[singled[0]]} is one of {len(matrix.cors)} correlations that constrain each other, so it "
                    f"takes no prior of its own. Give 'cor({matrix.group})' an lkj prior."
                )
        return assignment


def read_priors(compiled: CompiledModel, given: Mapping[Any, Any] | None, held: Held) -> Assignment:
    """The priors that were given. defaults.py adds the rest."""
    if given is not None and not hasattr(given, "items"):
        raise ModelError("`priors` takes a dict by parameter name, as in priors={'lKa': 'normal(0, 2)'}.")
    reader = _Reader(compiled, held)
    for key, value in () if given is None else given.items():
        reader.add(key, _read(key, value))
    return reader.finish()
