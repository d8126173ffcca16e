"""A release read some labels as numbers, dates and gaps. What it stored keeps that reading."""

import pytest

from tests.support.in_process import InProcess
from tests.support.processes import Server
from tests.support.releases import COMMITS, released_command
from tests.support.tables import as_csv
from tests.support.ways_in import as_files, as_rows, predictions_in

CELLS = {
    "tenor": ["1M", "3M", "6M", "12M"],
    "band": ["20-", "30-", "40-"],
    "kids": ["0", "1", "2", "3+", *map(str, range(4, 25))],
    "term": ["2021-1", "2021-2", "2022-1", "2022-2", "2023-1"],
    "choice": ["1", "1,3", "3", "2", "2,4", "4", "1"],
}
ROWS = [[cells[row % len(cells)] for cells in CELLS.values()] for row in range(100)]
TABLE = as_csv(
    dict(zip(CELLS, zip(*ROWS, strict=True), strict=True))
    | {"y": [row % 4 + row % 3 + row % 25 / 5 + row % 5 + row % 7 / 3 for row in range(100)]}
)


def answers(api, dataset, model):
    """The stored rows, and the predictions for the stored text and for the same text sent anew."""
    job = api.ok(
        "POST", "/scorings?wait=60", 202, json={"model": model["id"], "dataset": dataset["id"]}
    )
    predictions = as_rows(api, model, list(CELLS), ROWS[:8]) | as_files(api, model, TABLE)
    predictions["stored"] = predictions_in(api.get(f"/jobs/{job['id']}/result").text)
    return api.every(f"/datasets/{dataset['id']}/rows"), predictions


@pytest.mark.slow
def test_a_stored_dataset_and_model_read_rows_as_they_did(tmp_path):
    command = released_command(COMMITS["format-2"], tmp_path / "release")
    with Server(tmp_path, command=command) as release:
        dataset = release.api.upload(TABLE)
        model = release.api.fit(dataset, "y", missing="learn")
        rows, predictions = answers(release.api, dataset, model)
    assert [column["type"] for column in dataset["columns"]].count("category") == 0
    assert None not in predictions["stored"]

    with InProcess(tmp_path) as today:
        rows_today, predictions_today = answers(today.api, dataset, model)
        uploaded_again = today.api.upload(TABLE)
    assert rows_today == rows
    for way, expected in predictions.items():
        assert predictions_today[way] == pytest.approx(expected, rel=1e-7), way
    assert [column["type"] for column in uploaded_again["columns"]].count("category") == 4
