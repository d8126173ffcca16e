"""`like`: a model keeps the request that made it, and a later fit takes that as its defaults.

The request is kept as the fields that were given, whatever they are. So a field that is added to
`plan.FitFields` is repeated with no change here.
"""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, RootModel

from app.datasets.record import Dataset
from app.db.workspace import Workspace
from app.errors import InvalidError, listed, quoted
from app.fits import plan
from app.models import store as models
from app.naming import Reference
from app.upgrades.requests import request_of
from app.web.bodies import validated
from engine import Budget, EngineError
from engine.service_api import Notice

# These say where a fit reads and writes. A model's name is its own, and changes with an import.
_NOT_KEPT = {"dataset", "name", "like"}


class FitRequest(plan.FitFields):
    """What to fit, and how. With `like`, that model's request fills in the fields left out."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {"dataset": "ozone", "target": "O3", "name": "ozone", "df": 1.1},
                {"dataset": "ozone", "like": "ozone"},
            ]
        }
    )

    target: str | None = Field(None, description="Required, unless `like` gives it.")  # type: ignore[assignment]
    like: Reference | None = Field(
        None,
        description="A model. Its name, target and requested settings are the defaults for this "
        "fit. A field that is given as null goes back to its usual default.",
    )

    def given(self) -> dict[str, Any]:
        """The fields that the caller sent, null or not."""
        return self.model_dump(mode="json", exclude_unset=True, exclude={"like"})

    def identity(self) -> BaseModel:
        """What an idempotency key stands for. Beside `like`, even a default says something."""
        if self.like is None:
            return self
        return RootModel[dict[str, Any]](self.given() | {"like": self.like})


def plan_request(
    workspace: Workspace, fit: FitRequest, dataset: Dataset, budget: Budget
) -> tuple[plan.FitPlan, float]:
    """The plan, with the request that its model will keep, and its estimated seconds."""
    given = fit.given()
    if fit.target is None:
        given.pop("target", None)
    if fit.like is None:
        return _planned(given, dataset, budget)

    defaults, notices = _defaults(workspace, fit.like)
    try:
        planned, seconds = _planned(defaults | given, dataset, budget)
    except (InvalidError, EngineError) as error:
        inherited = listed([quoted(field) for field in defaults if field not in given], 30)
        origin = (
            f" The model {quoted(fit.like)} gave {inherited}. To change one, give it beside "
            "'like'; null removes it."
        )
        raise InvalidError(error.code, str(error) + origin * bool(inherited)) from None
    planned.warnings += notices
    return planned, seconds


def _defaults(workspace: Workspace, reference: str) -> tuple[dict[str, Any], list[Notice]]:
    model = models.find(workspace, reference)
    request, notices = request_of(workspace, model.model_dump(), model.id)
    name = {} if model.name is None else {"name": model.name}
    return request | name, notices


def _planned(
    fields: dict[str, Any], dataset: Dataset, budget: Budget
) -> tuple[plan.FitPlan, float]:
    request = validated(plan.FitFields, fields)
    planned, seconds = plan.plan_fit(request, dataset, budget)
    kept = request.model_dump(mode="json", exclude_unset=True, exclude_none=True, exclude=_NOT_KEPT)
    for field in ("df", "bandwidths"):
        # A list goes by the order of the features, which another dataset need not share.
        if isinstance(kept.get(field), list):
            kept[field] = dict(zip(planned.features, kept[field], strict=True))
    planned.request = kept
    return planned, seconds
