"""The request behind a model of format 1 or 2, as far as it can be worked out.

Those models kept their settings with every default filled in. Some defaults follow the number of
rows, so repeating them as they stand would hold a larger table to a smaller one's limits.
"""

import json
import math

import sqlalchemy as sa

from app.db.schema import jobs
from app.db.workspace import Workspace
from app.upgrades.records import Json
from engine import Budget, EngineError, Feature, Settings
from engine.service_api import Notice, Summary, check, scheme_of

_COLUMN_FIELDS = ("target", "weights", "groups", "time")
# The share of the rows to which those releases' `auto` set `max_df`.
_AUTO_MAX_DF_SHARE = 0.98
_NO_LIMIT = Budget(memory_bytes=2**62, seconds=math.inf)


def request_of(workspace: Workspace, record: Json, model_id: str) -> tuple[Json, list[Notice]]:
    """The fields of a model's request and, if they were worked out, a warning that lists them."""
    if record["request"] is not None:
        return record["request"], []
    model = Summary.model_validate(record)
    request = {field: record[field] for field in _COLUMN_FIELDS if record[field] is not None}
    if record["missing"] != "drop":  # which was the default
        request["missing"] = record["missing"]
    job_plan = _plan_of(workspace, model_id)
    if job_plan is None:
        features = _offered_features(model)
        request |= _unusual_settings(model, record)
    else:
        features = job_plan["features"]
        request |= _given(Settings.model_validate(job_plan["settings"]))
    # Only a fit that was left to choose its features warns of those that it left out.
    if all(warning.code != "column_left_out" for warning in model.warnings):
        request["features"] = features
    for field in ("df", "bandwidths"):
        if isinstance(request.get(field), list):
            request[field] = dict(zip(features, request[field], strict=False))
    message = (
        "The model in 'like' is from a release that did not keep its request, which was worked "
        f"out as {json.dumps(request, ensure_ascii=False)}. If it differed, give those fields "
        "beside 'like'."
    )
    return request, [Notice("request_inferred", message)]


def _plan_of(workspace: Workspace, model_id: str) -> Json | None:
    """Until its job is deleted, that has the settings as they were asked for."""
    query = sa.select(jobs.c.plan).where(jobs.c.model_id == model_id, jobs.c.kind == "fit")
    with workspace.read() as connection:
        job_plan: Json | None = connection.scalar(query)
    return job_plan


def _given(settings: Settings) -> Json:
    return settings.model_dump(mode="json", exclude_defaults=True)


def _offered_features(model: Summary) -> list[str]:
    """Forward selection chooses anew, among all the features that it had."""
    if model.selection is None or not model.selection.scores:
        return model.features
    return list(model.selection.scores[0])


def _unusual_settings(model: Summary, record: Json) -> Json:
    """The model's settings, less each one that would have had the same value by default."""
    settings = _given(model.settings)
    is_auto = model.settings.smoother == "auto"
    # Under auto, a scale that was asked for cannot be told from one that was chosen.
    if is_auto or model.settings.target_scale == "identity":
        settings.pop("target_scale", None)
    # auto counted the rows after merging repeated ones, so the model's own count may differ.
    rows = (model.settings.max_df or 0) / _AUTO_MAX_DF_SHARE
    if is_auto and math.isclose(rows, round(rows)):
        settings.pop("max_df", None)
    for field in [field for field in settings if field != "smoother"]:
        without = {name: value for name, value in settings.items() if name != field}
        if _resolve_alike(record, settings, without, field):
            settings = without
    return settings


def _resolve_alike(record: Json, one: Json, other: Json, field: str) -> bool:
    features = [
        Feature(each["name"], len(each["levels"] or ()), origin=each["origin"] and 0.0)
        for each in record["encodings"]
    ]
    scheme = scheme_of(record["groups"] is not None, record["time"] is not None)
    # A spline's shape was filled in after any selection, for the features that it had chosen.
    aside = {"selection": None, "cv": None} if field in ("order", "power") else {}
    try:
        first, second = (
            check(Settings(**fields | aside), record["rows"], features, _NO_LIMIT, scheme)[0]
            for fields in (one, other)
        )
    except EngineError:
        return False
    return first == second
