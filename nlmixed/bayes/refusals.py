"""What only a fit has, with what a posterior offers in its place."""

from __future__ import annotations

from nlmixed.errors import UnsupportedError

_INSTEAD = {
    "Compare models by `dic`, `eaic`, `ebic` or `lpml`, or see `log_likelihood()`": (
        *("llf", "llf_error", "llfobs", "likelihood", "marginal_likelihood", "aic", "bic", "ofv", "reml"),
    ),
    "Sample each model, and compare them by `dic` or `lpml`": ("add1", "drop1", "step"),
    "Find a hypothesis's probability from `draws`, or an interval by `delta_method` or `emmeans`": (
        *("anova", "t_test", "t_test_pairwise", "f_test", "wald_test", "wald_test_terms"),
    ),
    "A posterior's intervals need no such approximation. Use `conf_int`, or `delta_method` for a ratio": (
        *("bootstrap", "profile", "fieller", "with_inference", "cov_type", "df_fe", "df_method", "df_resid", "use_t"),
    ),
    "Use `cov_params()`": ("cov_params_default", "normalized_cov_params"),
    "Use `outliers()` and `log_cpo`, or arviz.loo(posterior.to_arviz()), which flags influential subjects": (
        *("get_influence", "local_influence", "outlier_test"),
    ),
    "See `plot_trace`, `plot_density` and `rhat` for how the chains ran": (
        *("history", "plot_history", "n_iter", "optima", "boundary"),
    ),
    "Use `emmeans`, `emtrends`, or the `draws()` of `get_prediction`": ("to_marginaleffects",),
    "Use `nlmixed.load`": ("load",),
    "A posterior does not change, and needs its data. To share only the estimates, export `tidy()`": (
        *("initialize", "remove_data"),
    ),
}
INSTEAD = {name: advice for advice, names in _INSTEAD.items() for name in names}


class OnlyForFits(UnsupportedError, AttributeError):
    """It is an AttributeError too, so that packages which probe for a name with `hasattr` go on without it."""


def refusal(name: str) -> OnlyForFits:
    return OnlyForFits(f"`{name}` belongs to the results of `fit`, and not to a posterior. {INSTEAD[name]}.")
