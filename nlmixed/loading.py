"""Reading what `save` wrote."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from nlmixed.bayes.posterior import Posterior
from nlmixed.bayes.saving import restored as restored_run
from nlmixed.errors import DataWarning, FileError, ModelError, listing
from nlmixed.model import NonlinearMixedLM
from nlmixed.results import saving, storage
from nlmixed.results.results import wrapped_results


def _fit(model: NonlinearMixedLM, content: Any) -> Any:
    inference = content["inference"]
    return wrapped_results(model, saving.restored(model._compiled, content), inference["cov_type"], inference["df"])


LOADERS: dict[str, Callable[[NonlinearMixedLM, Any], Any]] = {
    "fit": _fit,
    "posterior": lambda model, content: Posterior(model, restored_run(model._compiled, content)),
}


def load(path: storage.File, env: Mapping[str, Any] | None = None) -> Any:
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
    kind, arguments, content = storage.read(path)
    with storage.reporting_damage(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the model was first built
        if kind not in LOADERS:
            raise FileError(f"The file holds a {kind!r}, which this version cannot read. Upgrade nlmixed.")
        options, env = arguments["options"], dict(env or {})
        if lacking := [name for name in arguments["needs"] if not callable(env.get(name))]:
            example = ", ".join(f"{name!r}: {name}" for name in lacking)
            raise ModelError(
                f"The model uses your own {listing(lacking)}, and a saved file holds no code. "
                f"Pass it again: load(path, env={{{example}}})."
            )
        # Only what the model needs is taken, so that no other name changes its meaning.
        if env := options.get("env", {}) | {name: env[name] for name in arguments["needs"]}:
            options["env"] = env
        return LOADERS[kind](
            NonlinearMixedLM(arguments["formula"], arguments["data"], arguments["kind"], **options), content
        )
