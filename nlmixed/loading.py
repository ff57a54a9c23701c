"""Reading what `save` wrote."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from nlmixed.bayes.posterior import Posterior
from nlmixed.bayes.saving import restored as restored_run
from nlmixed.errors import DataWarning, FileError, ModelError, warn
from nlmixed.model import NonlinearMixedLM
from nlmixed.results.results import LabelledResults, wrapped_results
from nlmixed.storage import archive, recipe, record


def _fit(model: NonlinearMixedLM, content: Any) -> LabelledResults:
    inference = content["inference"]
    return wrapped_results(model, record.restored(model._compiled, content), inference["cov_type"], inference["df"])


LOADERS: dict[str, Callable[[NonlinearMixedLM, Any], LabelledResults | Posterior]] = {
    "fit": _fit,
    "posterior": lambda model, content: Posterior(model, restored_run(model._compiled, content)),
}


def load(path: archive.File, env: Mapping[str, Any] | None = None) -> LabelledResults | Posterior:
    """Read a fit or a posterior that its `save` wrote. No code in the file is run, and nothing is refitted.

    Parameters
    ----------
    path : str, path or binary file
        The saved file.
    env : dict, optional
        The functions and structure classes of your own that the model uses, by name. They are code, so the file
        only names them. Constants are in the file.

    Returns
    -------
    NonlinearMixedLMResults or posterior

    Raises
    ------
    ModelError
        If the file is cut off or from a newer version, or if `env` lacks a function or holds a different one.
    """
    if env is not None and not isinstance(env, Mapping):
        raise ModelError("`env` must be a dict with names as its keys.")
    saved = archive.read(path)
    with archive.reporting_damage():
        if saved.kind not in LOADERS:
            raise FileError(f"The file holds a {saved.kind!r}, which this version cannot read. Upgrade nlmixed.")
        as_version_1 = saved.version == 1 or saved.arguments["as_version_1"]
        as_saved = _loaded(saved, env or {}, as_version_1)
        if not as_version_1:
            return as_saved
        with suppress(ModelError):
            as_today = _loaded(saved, env or {}, False)
            if recipe.has_same_rows(as_today._compiled, as_saved._compiled):
                return as_today
    warn(
        "This model was built by a version that misread its formula or its rows. It opens as it was fitted, but its "
        "numbers are probably wrong. Build and fit it again, as with results.model.update().fit().",
        DataWarning,
    )
    return as_saved


def _loaded(saved: archive.Saved, env: Mapping[str, Any], as_version_1: bool) -> LabelledResults | Posterior:
    try:
        model = NonlinearMixedLM._of(recipe.rebuilt(saved.arguments, env, as_version_1))
        with np.errstate(all="ignore"):  # values that are not finite fail the comparisons
            return LOADERS[saved.kind](model, saved.content)
    except ModelError as error:
        if isinstance(error, FileError) or saved.arguments["needs"]:  # then the cause may be in `env`
            raise
        raise FileError(
            "The saved model cannot be built again as it was. The file is damaged or was edited, or needs the version "
            f"that wrote it. Building ended with: {error}"
        ) from error
