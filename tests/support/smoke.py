"""`python -m tests.support.smoke FOLDER COMMAND...`: does this installed `ibr` work from there?"""

import sys
from pathlib import Path

import pytest

from tests.support.data import OZONE_ROW
from tests.support.processes import Server


def first_three_calls(api):
    assert api.fit(api.example("ozone"), "O3", name="ozone", df=1.1)["iterations"] == 64
    assert api.predict("ozone", [OZONE_ROW])["predictions"] == pytest.approx([4.1102], abs=1e-4)


if __name__ == "__main__":
    with Server(Path(sys.argv[1]), command=sys.argv[2:]) as server:
        first_three_calls(server.api)
        pages = ("/", "/docs", "/static/main.js", "/static/ozone.csv", "/static/swagger-ui.css")
        for path in (*pages, "/ready", "/models/ozone/plots/fit"):
            assert server.api.get(path).status_code == 200, path
    print("The installed package serves, fits and predicts.")
