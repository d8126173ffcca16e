"""How to try each route of the OpenAPI document. A new route needs a line in `TRIALS`.

In a trial's path and JSON, `<dataset>`, `<model>`, `<name>` and `<job>` stand for a workspace's
objects. `tests/app/test_workspaces.py` fills them in with its own, another's and unknown ones.
"""

import json
import re
import secrets
from dataclasses import dataclass, field

from tests.support.data import EXAMPLES, OZONE_ROW

PLACEHOLDER = re.compile(r"<(\w+)>")
ALIAS = "live"


@dataclass(frozen=True)
class Objects:
    """What a workspace holds for the trials. `job` is a scoring that has ended."""

    dataset_id: str
    dataset_name: str
    model_id: str
    model_name: str
    job_id: str
    exported: bytes = field(default=b"", repr=False)

    @classmethod
    def make(cls, api):
        name = f"model-{secrets.token_hex(4)}"
        dataset = api.upload(EXAMPLES / "ozone.csv", name=f"table-{secrets.token_hex(4)}")
        model = api.fit(dataset, "O3", df=1.1, name=name)
        api.ok("PUT", f"/models/{name}/aliases/{ALIAS}", json={"version": 1})
        scoring = {"model": model["id"], "dataset": dataset["id"]}
        job = api.finished(api.ok("POST", "/scorings", 202, json=scoring))
        return cls(
            dataset_id=dataset["id"],
            dataset_name=dataset["name"],
            model_id=model["id"],
            model_name=name,
            job_id=job["id"],
            exported=api.get(f"/models/{name}/export").content,
        )

    @property
    def marks(self):
        """Text that gives one of them away."""
        return [self.dataset_id, self.dataset_name, self.model_id, self.model_name, self.job_id]

    @property
    def references(self):
        """For each placeholder, every way to refer to its object."""
        name = self.model_name
        return {
            "dataset": [self.dataset_id, self.dataset_name],
            "model": [self.model_id, name, f"{name}@1", f"{name}@{ALIAS}"],
            "name": [name],
            "job": [self.job_id],
        }


UNKNOWN = Objects(
    dataset_id=f"ds_{'0' * 20}",
    dataset_name="table-00000000",
    model_id=f"mdl_{'0' * 20}",
    model_name="model-00000000",
    job_id=f"job_{'0' * 20}",
)


@dataclass(frozen=True)
class Trial:
    """A request that works for the owner of its objects, and the actions that it then records."""

    route: str  # as in the document
    path: str | None = None  # if it differs from the route's
    json: dict | None = None
    file: str | None = None  # "table", "rows" or "model"
    status: int = 200
    records: tuple[str, ...] = ()

    @property
    def placeholders(self):
        return set(PLACEHOLDER.findall(f"{self.path} {self.json}"))

    def send(self, api, own, **instead):
        """With the objects `own`, but for the references that are given by placeholder."""
        references = {kind: ways[0] for kind, ways in own.references.items()} | instead

        def filled(text):
            return PLACEHOLDER.sub(lambda found: references[found[1]], text)

        method, template = self.route.split()
        files = {"table": b"a,b\n1,2\n", "rows": _NEW_ROWS, "model": own.exported}
        return api.request(
            method,
            filled(self.path or template),
            json=self.json and json.loads(filled(json.dumps(self.json))),
            files=self.file and {"file": files[self.file]},
        )


_NEW_ROWS = json.dumps([OZONE_ROW | {"O3": 4}]).encode()
_ROWS = {"rows": [OZONE_ROW]}
_RECORDS = {"dataframe_records": [OZONE_ROW]}
_TENSOR = {"name": "x", "shape": [1, 8], "datatype": "FP64", "data": list(OZONE_ROW.values())}
_V2 = "/v2/models/{name}"
_V2_VERSION = "/v2/models/{name}/versions/{version}"

# The owner sends them in this order, so the deletions come last.
TRIALS = [
    Trial("GET /health"),
    Trial("GET /ready"),
    Trial("GET /metrics"),
    Trial("GET /audit"),
    Trial("GET /audit", "/audit?object=<model>"),
    Trial("GET /datasets"),
    Trial("GET /jobs"),
    Trial("GET /models"),
    Trial("GET /models", "/models?name=<name>"),
    Trial("GET /datasets/{ref}", "/datasets/<dataset>"),
    Trial("GET /datasets/{ref}/rows", "/datasets/<dataset>/rows", records=("dataset.download",)),
    Trial("GET /datasets/{ref}/holders", "/datasets/<dataset>/holders"),
    Trial("GET /jobs/{id}", "/jobs/<job>?wait=1"),
    Trial("GET /jobs/{id}/result", "/jobs/<job>/result", records=("job.download",)),
    Trial("GET /jobs/{id}/result", "/jobs/<job>/result?format=parquet", records=("job.download",)),
    Trial("POST /jobs/{id}/cancel", "/jobs/<job>/cancel", status=409),  # it has ended
    Trial("GET /models/{ref}", "/models/<model>"),
    Trial("GET /models/{ref}/export", "/models/<model>/export", records=("model.download",)),
    Trial(
        "GET /models/{ref}/parameters", "/models/<model>/parameters", records=("model.download",)
    ),
    Trial("GET /models/{ref}/residuals", "/models/<model>/residuals", records=("model.download",)),
    Trial("GET /models/{ref}/drift", "/models/<model>/drift"),
    Trial("GET /models/{ref}/evaluations", "/models/<model>/evaluations"),
    Trial("GET /models/{ref}/path", "/models/<model>/path"),
    Trial("GET /models/{ref}/effects", "/models/<model>/effects"),
    Trial("GET /models/{ref}/plots/{kind}", "/models/<model>/plots/fit"),
    Trial("POST /predict", json={"model": "<model>"} | _ROWS),
    Trial("POST /models/{ref}/predict", "/models/<model>/predict", json=_ROWS),
    # The model follows no time, which only its own workspace may learn.
    Trial(
        "POST /models/{ref}/forecast", "/models/<model>/forecast", json={"horizon": 1}, status=422
    ),
    Trial("GET /models/{ref}/ping", "/models/<model>/ping"),
    Trial("GET /models/{ref}/health", "/models/<model>/health"),
    Trial("GET /models/{ref}/version", "/models/<model>/version"),
    Trial("POST /models/{ref}/invocations", "/models/<model>/invocations", json=_RECORDS),
    Trial("POST /endpoints/{ref}/invocations", "/endpoints/<model>/invocations", json=_RECORDS),
    Trial("GET /v2"),
    Trial("GET /v2/health/live"),
    Trial("GET /v2/health/ready"),
    Trial(f"GET {_V2}", "/v2/models/<model>"),
    Trial(f"GET {_V2}/ready", "/v2/models/<model>/ready"),
    Trial(f"POST {_V2}/infer", "/v2/models/<model>/infer", json={"inputs": [_TENSOR]}),
    Trial(f"GET {_V2_VERSION}", "/v2/models/<name>/versions/1"),
    Trial(f"GET {_V2_VERSION}/ready", f"/v2/models/<name>/versions/{ALIAS}/ready"),
    Trial(
        f"POST {_V2_VERSION}/infer",
        "/v2/models/<name>/versions/1/infer",
        json={"inputs": [_TENSOR]},
    ),
    Trial("POST /datasets", file="table", status=201, records=("dataset.create",)),
    Trial(
        "POST /datasets/{ref}/rows",
        "/datasets/<dataset>/rows",
        file="rows",
        status=201,
        records=("dataset.create",),
    ),
    Trial(
        "POST /datasets/{ref}/reread",
        "/datasets/<dataset>/reread",
        json={"name": "reread"},
        status=201,
        records=("dataset.create",),
    ),
    Trial("POST /models/import", file="model", status=201, records=("model.import",)),
    Trial(
        "POST /fits",
        "/fits?wait=90",
        json={"dataset": "<dataset>", "target": "O3", "df": 1.1},
        status=202,
        records=("job.create", "model.create"),
    ),
    Trial(
        "POST /fits",
        "/fits?wait=90",
        json={"dataset": "<dataset>", "like": "<model>"},
        status=202,
        records=("job.create", "model.create"),
    ),
    Trial(
        "POST /scorings",
        "/scorings?wait=90",
        json={"model": "<model>", "dataset": "<dataset>"},
        status=202,
        records=("job.create",),
    ),
    Trial(
        "PUT /models/{name}/aliases/{alias}",
        f"/models/<name>/aliases/{ALIAS}",
        json={"version": 1},
        records=("alias.set",),
    ),
    Trial(
        "DELETE /models/{name}/aliases/{alias}",
        f"/models/<name>/aliases/{ALIAS}",
        status=204,
        records=("alias.delete",),
    ),
    Trial("DELETE /jobs/{id}", "/jobs/<job>", status=204, records=("job.delete",)),
    Trial("DELETE /models/{ref}", "/models/<model>", status=204, records=("model.delete",)),
    Trial("DELETE /datasets/{ref}", "/datasets/<dataset>", status=204, records=("dataset.delete",)),
]
