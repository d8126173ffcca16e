"""The console shows drift and past evaluations, in a real Chromium."""

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.policies import scoring, upload
from tests.support.servers import program

WAIT_MILLISECONDS = 60_000
MARKUP = "<img src=x>"


def table(seed, shift=0.0, noise=0.3):
    random = np.random.default_rng(seed)
    x = random.normal(shift, 1, 300)
    kind = random.choice([MARKUP, "plain"], 300, p=[0.5 + shift / 4, 0.5 - shift / 4])
    return pd.DataFrame({"x": x, "kind": kind, "y": x + random.normal(0, noise, 300)})


@pytest.mark.slow
def test_a_models_page_shows_what_drifted_and_its_evaluations(server, api):
    model = api.fit(upload(api, table(0)), "y", df=1.2)
    scoring(api, model, table(1))
    shifted = table(2, shift=1.5, noise=1).to_csv(index=False)
    faults = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        page.on("pageerror", faults.append)
        page.route("**/plots/**", lambda route: route.abort())  # they cost seconds
        page.goto(f"{server.url}/#/models/{model['id']}")
        drift, history = (
            page.locator("section").filter(has=page.get_by_role("heading", name=name, exact=True))
            for name in ("Drift", "Evaluations")
        )
        expect(drift).to_contain_text("has served no rows", timeout=WAIT_MILLISECONDS)

        api.ok("POST", f"/models/{model['id']}/predict", content=shifted)
        drift.get_by_role("button", name="Refresh").click()
        expect(drift).to_contain_text("Drift in 2 of 2 features", timeout=WAIT_MILLISECONDS)
        levels = drift.locator("figure").filter(has_text=MARKUP)
        expect(levels.locator(".bar.training")).to_have_count(2)
        widths = [bar.bounding_box()["width"] for bar in levels.locator(".bar.new").all()]
        assert widths[0] > 4 * widths[1] > 0

        file = {"name": "later.csv", "mimeType": "text/csv", "buffer": shifted.encode()}
        page.get_by_label("Table to score").set_input_files(file)
        page.get_by_role("button", name="Score", exact=True).click()
        expect(history.locator("circle")).to_have_count(2, timeout=WAIT_MILLISECONDS)
        expect(history.locator("circle.worse")).to_have_count(1)
        expect(history.get_by_role("row").nth(1)).to_contain_text("clearly worse")
        expect(page.get_by_text("The error is clearly worse than expected")).to_be_visible()
        assert page.locator("img[src=x]").count() == 0
    assert faults == []
