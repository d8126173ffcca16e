"""Appending to a dataset, and files of new rows."""

import io

import pandas as pd


def send(api, dataset, content, *, headers=None, **fields):
    """The response. `dataset` is its JSON or a reference."""
    reference = dataset if isinstance(dataset, str) else dataset["id"]
    content = content.encode() if isinstance(content, str) else content
    path = f"/datasets/{reference}/rows"
    return api.post(path, files={"file": content}, data=fields, headers=headers)


def append(api, dataset, content, **fields):
    response = send(api, dataset, content, **fields)
    assert response.status_code == 201, response.text
    return response.json()


def rows_of(api, dataset, **params):
    return api.every(f"/datasets/{dataset['id']}/rows", **params)


def column_of(api, dataset, name):
    return [row[name] for row in rows_of(api, dataset)]


def written(frame, kind):
    """A pandas frame as a file."""
    if kind == "csv":
        return frame.to_csv(index=False).encode()
    if kind == "json":
        return frame.to_json(orient="records", date_format="iso").encode()
    file = io.BytesIO()
    (frame.to_parquet if kind == "parquet" else frame.to_excel)(file, index=False)
    return file.getvalue()


def scored(api, model, dataset):
    """A scoring's job, and its result as a frame of text."""
    request = {"model": model["id"], "dataset": dataset["id"]}
    job = api.finished(api.ok("POST", "/scorings", 202, json=request))
    assert job["status"] == "succeeded", job
    result = api.get(f"/jobs/{job['id']}/result").content
    return job, pd.read_csv(io.BytesIO(result), dtype=str)
