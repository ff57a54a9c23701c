"""A posterior to a file, and to ArviZ."""

from __future__ import annotations

from typing import Any

import pandas as pd

from nlmixed._version import __version__
from nlmixed.bayes import saving
from nlmixed.bayes.criteria import PosteriorCriteria
from nlmixed.bayes.effects import PosteriorEffects
from nlmixed.errors import UnsupportedError, listing
from nlmixed.storage import archive


def _labels(index: pd.Index) -> list[Any]:
    """Coordinates that netCDF can hold."""
    labels = ["/".join(map(str, label)) if isinstance(label, tuple) else label for label in index.tolist()]
    return labels if all(type(label) is int for label in labels) else list(map(str, labels))


class PosteriorExchange(PosteriorCriteria, PosteriorEffects):
    def save(self, path: archive.File) -> None:
        """Write the posterior, with its model and its whole data frame, for `nlmixed.load`.

        The file is a zip of JSON and NumPy arrays with no pickle in it.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. An existing file is replaced only once the new one is whole.
        """
        archive.write(path, "posterior", self._compiled, saving.content_of(self._compiled, self._run), saving.restored)

    def to_arviz(self, *, log_likelihood: bool = True, random_effects: bool = False) -> Any:
        """The draws for ArviZ: an InferenceData before its version 1, and a DataTree from then on.

        Parameters
        ----------
        log_likelihood : bool
            Include each subject's marginal log-likelihood, so that ``arviz.loo`` leaves out one subject at a time.
        random_effects : bool
            Include the draws of the random effects, as a variable ``b_<level>`` for each level.
        """
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ. Install it with: pip install 'nlmixed[bayes]'") from None
        compiled = self._compiled
        shape = self._x.shape[:2]
        groups: dict[str, Any] = {"posterior": {self._names[k]: self._values[..., k].copy() for k in self._free}}
        coords: dict[str, list[Any]] = {}
        dims: dict[str, list[str]] = {}
        if log_likelihood:
            pointwise = self.log_likelihood()
            name = self._unused("y")
            groups["log_likelihood"] = {name: pointwise.to_numpy().reshape(*shape, -1)}
            dims[name] = [self._unused("subject")]
            coords[dims[name][0]] = _labels(pointwise.columns)
        if random_effects and compiled.design.levels:
            if (every := self._run.draws.every) > 1:
                raise UnsupportedError(
                    f"To save memory, the random effects were kept at only one draw in {every}. Sample with fewer "
                    "`draws` and a larger `thin`, or use `ranef` and `ranef_sd`."
                )
            b = self._run.draws.effects(compiled)
            for k, level in enumerate(compiled.design.levels):
                name = self._unused(f"b_{level.name}")
                means = self.ranef(k + 1)
                groups["posterior"][name] = b[..., compiled.rows.places[k]]
                dims[name] = [self._unused(f"{level.name}_{axis}") for axis in ("group", "effect")]
                coords |= {dims[name][0]: _labels(means.index), dims[name][1]: list(means.columns)}
        if taken := {"chain", "draw"} & set(groups["posterior"]):
            raise UnsupportedError(f"ArviZ keeps the name {listing(sorted(taken))} for itself. Rename the parameter.")
        if int(arviz.__version__.split(".")[0]) >= 1:
            found = arviz.from_dict(groups, coords=coords, dims=dims)
        else:
            found = arviz.from_dict(**groups, coords=coords, dims=dims)
        found.posterior.attrs.update(inference_library="nlmixed", inference_library_version=__version__)
        return found

    def _unused(self, name: str) -> str:
        return self._unused(name + "_") if name in self._names else name
