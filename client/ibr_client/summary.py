"""A model's summary as text, in the manner of the paper's."""

import re
from typing import Any

_BASELINES: dict[str | None, str] = {
    "last_season": "repeating the last season",
    "last_value": "repeating the last value",
}


def plain(text: object) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text))


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "undefined"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def _held_out(validation: dict[str, Any] | None) -> list[str]:
    if validation is None:
        return []
    what = {"rows": "held-out rows", "groups": "rows of held-out groups", "time": "later rows"}
    return [
        f"On {validation['rows']:,} {what[validation['scheme']]}:",
        f"RMSE: {number(validation['rmse'])}; MAE: {number(validation['mae'])}; R-squared: "
        f"{number(validation['r_squared'], 3)}; 95% intervals cover {validation['coverage']:.1%}",
        *_by_family(validation),
        *_by_horizon(validation),
        "",
        "On the training rows:",
    ]


def _by_family(validation: dict[str, Any]) -> list[str]:
    """A line of those figures that this model has."""
    labels = {
        "total_ratio": "Predicted total over observed",
        "baseline_rmse": f"RMSE of {_BASELINES.get(validation['baseline'], 'a constant')}",
        "deviance": "deviance",
        "log_loss": "log loss",
        "auc": "AUC",
    }
    errors = {name: f" ± {error:.2g}" for name, error in validation["standard_errors"].items()}
    figures = [
        f"{label}: {number(validation[field])}{errors.get(field, '')}"
        for field, label in labels.items()
        if validation[field] is not None
    ]
    return ["; ".join(figures)] if figures else []


def _by_horizon(validation: dict[str, Any]) -> list[str]:
    """A table of a forecast's error by how far it looked ahead."""
    if not (bands := validation["by_horizon"]):
        return []
    rows = [("Steps ahead", "Rows", "RMSE", "Baseline", "Coverage")]
    for band in bands:
        first, last = band["first_step"], band["last_step"]
        steps = str(first) if first == last else f"{first}-{last}"
        errors = number(band["rmse"]), number(band["baseline_rmse"])
        rows.append((steps, f"{band['rows']:,}", *errors, f"{band['coverage']:.1%}"))
    return ["".join(f"{cell:>11}" for cell in row) for row in rows]


def _time(model: dict[str, Any]) -> list[str]:
    """A line for a forecast's time and series, and for the clock that dates follow."""
    groups = model["groups"]
    named = {
        "time": model["time"],
        "series": model["time"] and (", ".join(groups) if isinstance(groups, list) else groups),
        "time zone": model["time_zone"],
    }
    line = "; ".join(f"{label}: {value}" for label, value in named.items() if value)
    return [line[0].upper() + line[1:]] if line else []


def _family(model: dict[str, Any]) -> list[str]:
    """A line for a target that is more than plain numbers."""
    family = model["family"]
    details = []
    if (positive := model["positive"]) is not None:
        details.append(f"{positive!r} counts as 1")
    if exposure := model["exposure"]:
        details.append(f"exposure: {exposure}")
    return ["; ".join([f"Family: {family}", *details])] if details or family != "gaussian" else []


def _directions(settings: dict[str, Any]) -> list[str]:
    rules = [f"{name} {direction}" for name, direction in (settings["monotone"] or {}).items()]
    return [f"Fixed directions: {', '.join(rules)}"] if rules else []


def summary(model: dict[str, Any]) -> str:
    settings = model["settings"]
    title = f"{model['name']}@{model['version']} ({model['id']})" if model["name"] else model["id"]
    pilot = model["auto"]["chosen"] + " (auto)" if model["auto"] else settings["smoother"]
    pilot = f"{settings['kernel']} kernel" if settings["kernel"] else pilot
    scale = model["target_scale"]
    on_scale = "" if scale == "identity" else f", on the {scale} scale"
    solver = f"low rank ({model['rank']:,})" if model["rank"] else "exact"
    criteria = (
        settings["criterion"] if isinstance(settings["criterion"], list) else [model["criterion"]]
    )
    how = "chosen by" if len(criteria) == 1 else "the median choice of"
    how = "fixed" if settings["iterations"] else f"{how} {', '.join(criteria)}"
    criterion_scale = "" if model["criterion"] == "deviance" else on_scale
    lines = [
        f"Model {title}",
        f"{model['target']} on {_some(model['features'])}; {model['rows']:,} rows",
        *_family(model),
        *_time(model),
        *_directions(settings),
        "",
        *_held_out(model["validation"]),
        *_residuals(model["residual_quantiles"]),
        f"Residual standard error: {number(model['residual_std'])} on "
        f"{number(model['rows'] - model['df'])} degrees of freedom",
        f"R-squared: {number(model['r_squared'])}; leave-one-out RMSE: {number(model['loo_rmse'])}",
        "",
        f"Pilot: {pilot}{on_scale}; solver: {solver}",
        f"Initial df: {model['initial_df']:.2f}; final df: {model['df']:.2f}",
        f"Iterations: {model['iterations']:,}, {how}; {model['criterion']} = "
        f"{number(model['criterion_value'])}{criterion_scale}",
    ]
    return "\n".join(map(plain, lines))


def _some(names: list[str], most: int = 40) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def _residuals(quantiles: dict[str, float] | None) -> list[str]:
    if quantiles is None:  # a key that may only predict does not see them
        return []
    names = "".join(f"{name:>11}" for name in quantiles)
    values = "".join(f"{number(value):>11}" for value in quantiles.values())
    return ["Residuals:", names, values]
