"""Read a fit: a summary in words, and the posterior for ArviZ."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from ._data.validation import input_names
from ._inspection.coordinates import embedding_of, log_scales_of
from ._inspection.pipelines import final_regressor, final_step
from ._inspection.structure import (
    NO_EFFECT,
    axis_names,
    directions,
    effects,
    used_inputs,
    warp_curves,
)
from ._numerics.convergence import HIGHEST_R_HAT
from ._typing import Floats, Ints
from .kernels import Anova, Kernel

__all__ = ["range_names", "summary", "to_arviz"]

# The effective sample size that a parameter needs for its mean and sd, and for its 95% interval.
_ESS_FOR_MOMENTS, _ESS_FOR_TAILS = 10, 50
_NO_INTERACTION = 0.02  # an input acts alone if interactions are less of its effect than this
_MOST_SPANS = 20  # in a list of outputs or rows; an output group of a field may have thousands
# The summary mentions only so many directions, inputs with so much weight in one of them, and
# warps that stretch one third of an input so many times as much as another.
_MOST_DIRECTIONS, _LEAST_WEIGHT, _NOTABLE_STRETCH = 3, 0.1, 1.5
_TARGETS = {
    "log": "the logarithm of y",
    "log1p": "the logarithm of 1 + y",
    "logit": "the log odds of y",
    "poisson": "the logarithm of the mean of Poisson counts",
    "negative_binomial": "the logarithm of the mean of negative binomial counts",
}


def range_names(estimator: Any) -> list[str]:
    """Name what each range refers to: an input, or a principal component after whitening.

    A prime marks an oblique axis: mostly the one that it is named for, mixed with others.

    Parameters
    ----------
    estimator : CompactGPRegressor, or a pipeline or search that ends in one
        Fitted.
    """
    model = final_step(estimator)[0]
    names, embedding = input_names(model), embedding_of(model)
    axes = model.pipeline_[:-1].get_feature_names_out(names[embedding.inputs])
    return np.where(embedding.is_discrete, names[embedding.inputs], axes)[embedding.first].tolist()


def summary(estimator: Any) -> str:
    """Describe what a fit chose, what it found and how far to trust its chains.

    Parameters
    ----------
    estimator : CompactGPRegressor, or a pipeline or search that ends in one
        Fitted.

    Returns
    -------
    str
        Text to print. Its layout may change; read figures from the attributes.
    """
    advice = "For a classifier, read kernel_, feature_importances_ and diagnostics_."
    check_is_fitted(model := final_regressor(estimator, advice))
    fidelities = model.fidelities_
    parts = [_lines(facts)] if (facts := _describe_table(model)) else []
    for place, fitted in reversed(list(enumerate(fidelities.estimators))):
        if len(fidelities.levels) > 1:
            text = _describe_fidelity(fidelities.levels, fidelities.coefficients, place)
            parts.append(_lines({"Fidelity": text}))
        parts += _summarise_output_groups(fitted)
    return "\n\n".join(parts)


def _summarise_output_groups(model: Any) -> list[str]:
    """A summary of each output group. Those that differ only in their missing rows share one."""
    if len(model.estimators_) == 1:
        return [_summarise(model)]
    alike = defaultdict(list)
    for label, one in enumerate(model.estimators_):
        alike[one.posterior_["ranges"].tobytes(), one.nugget_].append(label)
    return [
        f"{_lines({'Outputs': _spans(np.flatnonzero(np.isin(model.output_groups_, labels)))})}\n"
        + _summarise(model.estimators_[labels[0]])
        for labels in alike.values()
    ]


def _lines(facts: dict[str, str]) -> str:
    return "\n".join(f"{label:<10} {text}" for label, text in facts.items())


def _describe_table(model: Any) -> dict[str, str]:
    """Lines for whatever the table held beyond complete rows of numbers."""
    rows, outliers = model.training_, model.outliers_
    found = zip(input_names(model), model.categories_, strict=True)
    lacks = np.isnan(rows.y).reshape(len(rows.y), -1).any(axis=1)
    lacking = {
        "inputs": int(np.isnan(rows.X).any(axis=1).sum()),
        "outputs": int(np.delete(lacks & ~rows.failed, outliers).sum()),
    }
    facts = {
        "Categories": ", ".join(
            f"{name} ({len(labels)} levels)" for name, labels in found if labels
        ),
        "Slopes": f"{rows.n_slopes:,} were used" * bool(rows.n_slopes),
        "Scales": f"each level of {rows.scaled_by!r} has its own" * bool(rows.scaled_by),
        "Missing": "; ".join(f"{n:,} rows lack some {kind}" for kind, n in lacking.items() if n),
        "Borrowed": ", ".join(f"{one!r} from {donor!r}" for one, donor in rows.donors.items()),
        "Outliers": f"left out in rows {_spans(outliers)}" if len(outliers) else "",
        "Failed": f"{rows.failed.sum():,} of {len(rows.y):,} runs" * bool(rows.failed.any()),
    }
    return {label: text for label, text in facts.items() if text}


def _describe_fidelity(fidelities: Floats, coefficients: Floats, place: int) -> str:
    if not place:
        return f"{fidelities[0]:g}, the lowest:"
    ends = dict.fromkeys(f"{rho:.3g}" for rho in np.quantile(coefficients[place - 1], [0, 1]))
    below, own = fidelities[place - 1 : place + 1]
    return f"{own:g} is {' to '.join(ends)} times {below:g}, plus this:"


def _spans(numbers: Ints) -> str:
    """Sorted integers as text, such as "0-3, 7"."""
    spans = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    words = [f"{one[0]}-{one[-1]}" if len(one) > 1 else str(one[0]) for one in spans[:_MOST_SPANS]]
    return ", ".join(words) + f", ... ({len(numbers):,} in all)" * (len(spans) > _MOST_SPANS)


def _summarise(model: Any) -> str:
    found = model.diagnostics_
    mean = f"Legendre, degree {model.degree_}, up to {model.max_interaction_} input(s) a term"
    if model.basis_ != "legendre":
        size = f"{len(model.basis_.centres_)} " if hasattr(model.basis_, "centres_") else ""
        mean += f"; {size}{type(model.basis_).__name__}"
    facts = {
        "Kernel": _describe_kernel(model.kernel_),
        "Mean": f"{mean}; {model.coef_prior_} prior",
        "Inputs": f"{model.n_features_in_}, {_describe_maps(model)}",
        "Screened": _describe_screening(model),
        "Solver": _describe_solver(model),
        "Why": model.selection_.solver,
        "Inference": f"{model.inference}, {found.n_factorizations} factorisations",
    }
    facts = {label: text for label, text in facts.items() if text}
    is_sparse = model.kernel_.compact and model.n_neighbors_ is None and found.density < 1
    if is_sparse:
        facts["Matrix"] = f"{found.density:.2%} non-zero"
    if found.jitter:
        facts["Jitter"] = f"{found.jitter:g} was added to the diagonal"
    facts |= _describe_structure(model)
    if parts := [name for name, draws in model.posterior_.items() if draws.ndim > 2][1:]:
        facts["Inferred"] = f"with the ranges: {', '.join(parts)}"
    if target := _TARGETS.get(model.target_transform_ or model.likelihood):
        facts["Target"] = target
    if model.heteroscedastic_:
        facts["Variances"] = (
            "vary over the inputs" + "; noisy runs count less" * found.noise_weighted
        )
    if found.std_factor != 1:
        facts["Intervals"] = f"widened {found.std_factor:.2f} times, to cover held-out rows"
    is_limited = model.C != "auto" or (model.kernel_.compact and model.density_ < 1)
    if is_limited and np.isfinite(found.cutoff_usage):
        facts["Bound"] = f"C = {model.C_:.3g}, of which the ranges use {found.cutoff_usage:.0%}"
    sampled = np.isfinite(found.acceptance_rate)
    if sampled:
        facts["Draws"] = (
            f"{len(model.posterior_['nugget'])} chain(s) of {model.n_draws_}, "
            f"{found.acceptance_rate:.0%} accepted; Monte Carlo error "
            f"{found.monte_carlo_error:.1%} of the predictive std"
        )
    if not found.mode_converged:
        facts["Mode"] = "the search ran out of steps"
    return "\n".join([_lines(facts), "", *_tabulate(model, sampled)])


def _describe_screening(model: Any) -> str:
    if (is_active := model.active_inputs_).all():
        return ""
    kept = ", ".join(input_names(model)[is_active])
    return f"{np.sum(~is_active)} inputs showed no effect, and are ignored; those kept are {kept}"


def _tabulate(model: Any, sampled: bool) -> list[str]:
    """A line for each parameter, without the figures that its draws cannot support."""
    found, names = model.diagnostics_, range_names(model)
    draws = {f"range {name}": model.posterior_["ranges"][..., k] for k, name in enumerate(names)}
    draws |= {name: values for name, values in model.posterior_.items() if values.ndim == 2}
    has_nugget = model.nugget == "auto" and model.likelihood == "gaussian"
    checks = iter(zip(found.ess, found.r_hat, strict=True))
    headings = ("mean", "sd", "2.5%", "97.5%", "ess", "r_hat") if sampled else ("value",)
    width = max(map(len, draws))
    lines = [" " * width + "".join(f"{heading:>11}" for heading in headings)]
    is_shown = np.append(model.active_inputs_, np.ones(len(draws) - len(names), bool))
    for (name, values), shown in zip(draws.items(), is_shown, strict=False):
        cells = [f"{values.mean():.4g}"]
        if sampled and (name != "nugget" or has_nugget):
            ess, r_hat = next(checks)
            mark = "" if ess >= _ESS_FOR_MOMENTS and r_hat <= HIGHEST_R_HAT else "?"
            ends = [f"{end:.4g}" for end in np.quantile(values, [0.025, 0.975])]
            ends = ends if ess >= _ESS_FOR_TAILS and not mark else ["?", "?"]
            cells = [
                cells[0] + mark,
                f"{values.std():.4g}{mark}",
                *ends,
                f"{ess:.4g}",
                f"{r_hat:.4g}",
            ]
        lines += [f"{name:<{width}}" + "".join(f"{cell:>11}" for cell in cells)] * bool(shown)
    for name, ess in found.part_ess.items() if sampled else []:
        lines.append(
            f"The slowest of the {len(ess)} {name} parameters has an ess of {ess.min():.3g}, and "
            f"r_hat reaches {found.part_r_hat[name].max():.3g}."
        )
    if any("?" in line[width:] for line in lines):
        lines.append(
            "? marks what too few effective draws cannot support. Raise n_draws for those."
        )
    return lines


def _describe_kernel(kernel: Kernel) -> str:
    arguments = (
        _describe_kernel(value) if isinstance(value, Kernel) else f"{name}={value}"
        for name, value in kernel.get_params(deep=False).items()
        if value is not None
    )
    return f"{type(kernel).__name__}({', '.join(arguments)})"


def _describe_structure(model: Any) -> dict[str, str]:
    """Lines for whatever was learned beyond a range for each input."""
    names, is_used = np.array(axis_names(model), dtype=object), used_inputs(model)
    lists = {"Log scale": input_names(model)[log_scales_of(model)[embedding_of(model).first] > 0]}
    if isinstance(model.kernel_, Anova):
        found = effects(model)
        total = found.alone + found.with_others
        is_active, is_alone = total > NO_EFFECT, found.with_others < _NO_INTERACTION * total
        lists["Act alone"] = names[is_active & is_alone]
        lists["Interact"] = names[is_active & ~is_alone]
        lists["No effect"] = names[~is_active & model.active_inputs_]
    curves = ((names[k], curve) for k, curve in enumerate(warp_curves(model)) if is_used[k])
    lists["Warps"] = np.array([text for one in curves if (text := _describe_warp(*one))])
    lines = {label: ", ".join(entries) for label, entries in lists.items() if len(entries)}
    rows, ranges = directions(model)
    for k, row in enumerate(rows[:_MOST_DIRECTIONS]):
        terms = [f"{row[j]:+.2f} {names[j]}" for j in np.flatnonzero(abs(row) > _LEAST_WEIGHT)]
        lines[f"Axis {k + 1}"] = f"{' '.join(terms)}, with range {ranges[k]:.3g}"
    return lines


def _describe_warp(name: str, curve: Floats) -> str | None:
    """Say which third of the input the warp stretches most, unless it is nearly straight."""
    rises = np.diff(np.interp(np.linspace(0, 1, 4), *curve))
    if (ratio := rises.max() / rises.min()) < _NOTABLE_STRETCH:
        return None
    place = ("low end", "middle", "high end")[rises.argmax()]
    return f"{name} stretched {ratio:.2g} times at its {place}"


def _describe_maps(model: Any) -> str:
    steps = {"whitened": model.whiten_, "scaled to [0, 1]": True, "warped": model.warp_}
    steps["on oblique axes"] = "metric" in model.pipeline_.named_steps
    return ", ".join(step for step, is_taken in steps.items() if is_taken)


def _describe_solver(model: Any) -> str:
    if model.n_neighbors_ is None:
        return f"{model.solver_}, exact"
    return (
        f"{model.solver_}, approximate: {model.n_neighbors_} neighbours to fit, "
        f"{model.diagnostics_.n_prediction_neighbors} to predict"
    )


def to_arviz(estimator: Any) -> Any:
    """Export the draws to ArviZ, which the ``arviz`` extra installs.

    Parameters
    ----------
    estimator : CompactGPRegressor, a pipeline or search that ends in one, or Bunch
        Fitted; or the result of :func:`~sklearn_csgp.calibration.calibrate`.

    Returns
    -------
    arviz.InferenceData, or xarray.DataTree from ArviZ 1
        Its ``posterior`` holds ``ranges``, along a named ``input`` dimension, and ``nugget``.
        For a calibration it holds each free input, with a chain for each walker.
    """
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install sklearn-csgp[arviz].") from error
    labels: dict[str, Any] = {}
    if isinstance(estimator, Bunch):
        names, chains = estimator.feature_names, estimator.chains
        posterior = {names[k]: chains[..., k] for k in np.flatnonzero(estimator.free)}
    else:
        posterior = final_step(estimator)[0].posterior_
        labels = {"coords": {"input": range_names(estimator)}, "dims": {"ranges": ["input"]}}
    with warnings.catch_warnings():  # an ensemble may well have more walkers than steps
        warnings.filterwarnings("ignore", "More chains|Found chain dimension")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior, **labels)
        return arviz.from_dict({"posterior": posterior}, **labels)
