"""Every way to send one table to a model. Each gives the predictions, None for an unscored row."""

import csv
import io
import json

from tests.support.processes import ibr


def scored(api, model, content, **options):
    dataset = api.upload(content, **options)
    request = {"model": model["id"], "dataset": dataset["id"]}
    job = api.ok("POST", "/scorings?wait=60", 202, json=request)
    assert job["status"] == "succeeded", job
    return job, api.get(f"/jobs/{job['id']}/result").text


def predictions_in(text):
    cells = [row["prediction"] for row in csv.DictReader(io.StringIO(text, newline=""))]
    return [float(cell) if cell else None for cell in cells]


def as_files(api, model, content):
    return {
        "file": api.ok("POST", f"/models/{model['id']}/predict", content=content)["predictions"],
        "scoring": predictions_in(scored(api, model, content)[1]),
    }


def as_rows(api, model, names, rows):
    records, path = [dict(zip(names, row, strict=True)) for row in rows], f"/models/{model['id']}"
    text = io.StringIO()
    csv.writer(text).writerows([names, *rows])
    split = {"dataframe_split": {"columns": names, "data": rows}}
    tensors = [
        {"name": name, "shape": [len(rows)], "datatype": "BYTES", "data": list(cells)}
        for name, cells in zip(names, zip(*rows, strict=True), strict=True)
    ]
    inferred = api.ok("POST", f"/v2{path}/infer", json={"inputs": tensors})
    as_json_file = as_files(api, model, json.dumps(records))
    return {f"json {way}": found for way, found in as_json_file.items()} | {
        "json": api.predict(model, records)["predictions"],
        "mlflow": api.ok("POST", f"{path}/invocations", json=split)["predictions"],
        "mlflow csv": api.ok("POST", f"{path}/invocations", content=text.getvalue())["predictions"],
        "v2": inferred["outputs"][0]["data"],
    }


def by_command(server, model, path, *flags):
    return ibr("predict", model["id"], path, *flags, url=server.url)
