"""`csgp report`: write one self-contained HTML page on a saved emulator. It has no scripts."""

import os
import warnings
from argparse import Namespace
from base64 import b64encode
from html import escape
from typing import Any

import numpy as np
from matplotlib import rc_context

from .._data.validation import input_names
from .._fit.budget import HARMFUL_ERROR
from ..inspection import summary
from ..sensitivity import sobol_indices
from . import figures
from .messages import listed
from .names import places_of
from .runs import is_classifier, open_model, training_table
from .validation import Validation
from .writing import opened, require_apart

_MOST_DRAWN, _MOST_LISTED = 4, 50  # outputs with pictures by default, and in the table
_MOST_SLICES = 6  # inputs
_SOBOL_POINTS = 2048
_RUNS_PER_INPUT = 10  # fewer get a warning

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: white; max-width: 58rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }}
h2 {{ margin-top: 2.2rem; border-bottom: 1px solid #d5dae1; }}
h3 {{ margin-bottom: 0.3rem; }}
img {{ max-width: 100%; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; }}
th, td {{ padding: 0.25rem 0.8rem; text-align: right; border-bottom: 1px solid #e4e8ed; }}
th:first-child, td:first-child {{ text-align: left; }}
li {{ background: #fff4d6; border-left: 4px solid #c98a00;
  padding: 0.4rem 0.8rem; margin: 0.4rem 0; }}
ul {{ list-style: none; padding: 0; }}
pre {{ background: #f3f5f8; padding: 1rem; overflow-x: auto; font-size: 0.85rem; }}
</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""
# Each section's explanation: for a regressor, and for a classifier.
_HOW_TO_READ = {
    "Validation": (
        "RMSE is the typical error, and an R\u00b2 of 1 is perfect. On the left, the points "
        "should lie on the diagonal. On the right, a curve below it means that the error bars "
        "are too narrow.",
        "Where a class was given some probability, it should have occurred about that often: the "
        "points should lie on the diagonal, within their bars.",
    ),
    "Sensitivities": (
        "Each bar is a share of the output's variance, if the inputs vary independently as they "
        "did in the runs: that which an input causes alone, and with its interactions. An input "
        "whose total is near 0 can be held fixed.",
        "A longer bar marks an input that moves the odds of the classes more.",
    ),
    "Slices": (
        "Each panel varies one of the most important inputs, and holds the others at their middle "
        "values. The dark band has 95% of the function, and the light one adds the noise. The dots "
        "are runs, and fade with their distance from the slice, so they need not lie on it.",
        "Each panel varies one of the most important inputs, holds the others at their middle "
        "values, and shows the probability of each class.",
    ),
}


def report(options: Namespace) -> None:
    require_apart([options.output], [options.model])
    model = open_model(options.model).set_params(verbose=0)
    with warnings.catch_warnings(record=True, action="always") as caught, rc_context(figures.STYLE):
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        found = Validation.of(model)
        if is_classifier(model):
            pictures = _of_classes(model, found)
        else:
            pictures = _of_outputs(model, found, options)
    concerns = found.concerns(_MOST_LISTED) + _concerns_of_fit(model)
    concerns += [str(one.message) for one in caught]
    items = "".join(f"<li>{escape(one)}</li>" for one in dict.fromkeys(concerns))
    names, n = input_names(model), len(model.training_.X)
    about = f"It predicts {listed(found.names)} from {listed(names)}, and was fitted to {n:,} runs."
    body = [_paragraph(about), "<h2>Warnings</h2>"]
    if items:
        body += [_paragraph("Each says what may be wrong, and what to do."), f"<ul>{items}</ul>"]
    else:
        body += [_paragraph("The checks below found nothing amiss."), ""]
    for title, own in pictures.items():
        body += [f"<h2>{title}</h2>", _paragraph(_HOW_TO_READ[title][is_classifier(model)])]
        if title == "Validation":
            body.append(_paragraph(f"The method is {found.method}."))
            body.append(_table(found.table(_MOST_LISTED)))
        body += [_picture(svg, title, name) for name, svg in own.items()]
    if not is_classifier(model):
        body += [
            "<h2>The model</h2>",
            _paragraph("This is what the fit chose. The manual's glossary has the terms."),
            f"<pre>{escape(summary(model))}</pre>",
        ]
    title = escape(f"The emulator {os.path.basename(options.model)}")
    with opened(options.output) as file:
        file.write(_PAGE.format(title=title, body="\n".join(body)).encode(errors="replace"))


def _of_outputs(model: Any, found: Validation, options: Namespace) -> dict[str, dict[str, str]]:
    """A regressor's pictures, by section and by output. Of many outputs, only a few are drawn."""
    chosen = places_of(options.outputs, found.names, f"The list of outputs in {options.model}")
    if not chosen:
        evenly = np.linspace(0, len(found.names) - 1, _MOST_DRAWN)
        chosen = np.unique(evenly.round().astype(int)).tolist()
    indices = sobol_indices(model, training_table(model), n_samples=_SOBOL_POINTS, random_state=0)
    names, out = input_names(model), {title: dict[str, str]() for title in _HOW_TO_READ}
    for k in chosen:
        first, first_std, total, total_std = (
            np.nan_to_num(indices[f"{kind}_order{suffix}"].reshape(len(names), -1)[:, k])
            for kind in ("first", "total")
            for suffix in ("", "_std")
        )
        bars = {"alone": (first, first_std), "in total": (total, total_std)}
        name, label = found.names[k], "share of the variance (Sobol index)"
        out["Validation"][name] = figures.validation_figure(found, k)
        out["Sensitivities"][name] = figures.shares_figure(names, bars, label)
        out["Slices"][name] = figures.slices_figure(model, _leading(model, total), k)
    return out


def _of_classes(model: Any, found: Validation) -> dict[str, dict[str, str]]:
    names, shares = input_names(model), model.feature_importances_
    bars = {"": (shares, None)}
    return {
        "Validation": {"": figures.validation_figure(found, 0)},
        "Sensitivities": {"": figures.shares_figure(names, bars, "share of the effects")},
        "Slices": {"": figures.class_slices_figure(model, _leading(model, shares))},
    }


def _leading(model: Any, shares: np.ndarray) -> np.ndarray:
    """The inputs with the greatest shares, among those that varied."""
    runs, order = model.training_.X, np.argsort(-shares, kind="stable")
    return order[(np.fmax.reduce(runs) > np.fmin.reduce(runs))[order]][:_MOST_SLICES]


def _concerns_of_fit(model: Any) -> list[str]:
    rows, found, out = model.training_, model.diagnostics_, []
    if len(rows.X) < _RUNS_PER_INPUT * rows.X.shape[1]:
        out.append(
            f"There are only {len(rows.X):,} runs for {rows.X.shape[1]} inputs. With fewer than "
            "ten for each, error bars can be too narrow though no check shows it. csgp suggest "
            "proposes more."
        )
    if count := int(np.sum(rows.get("failed", 0))):
        out.append(
            f"{count:,} runs failed. Predictions are for a run that finishes: see their column "
            "p_failure."
        )
    if len(outliers := getattr(model, "outliers_", np.empty(0))):
        out.append(
            f"Values were left out as wild in runs {listed(outliers + 1)}, where the first run "
            "is 1. If they are real, fit with --robust false."
        )
    if not found.mode_converged:
        out.append("The search for the parameters did not converge. Try another --random-state.")
    if found.monte_carlo_error > HARMFUL_ERROR:
        out.append("The draws were too few to settle the predictions. Raise --n-draws.")
    return out


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _table(lines: list[list[str]]) -> str:
    rows = (
        "".join(f"<t{'hd'[k > 0]}>{escape(cell)}</t{'hd'[k > 0]}>" for cell in line)
        for k, line in enumerate(lines)
    )
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _picture(svg: str, section: str, name: str) -> str:
    words, data = escape(f"{section} {name}".strip()), b64encode(svg.encode()).decode()
    image = f'<img alt="{words}" src="data:image/svg+xml;base64,{data}">'
    return f"<h3>{escape(name)}</h3>" * bool(name) + image
