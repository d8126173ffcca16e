"""The console, in a real Chromium."""

import json
import shlex
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from ibr_client import Client
from tests.support.appends import scored
from tests.support.data import EXAMPLES
from tests.support.policies import policies, upload
from tests.support.processes import Server, eventually, ibr
from tests.support.servers import Nginx, program
from tests.support.tables import ENDLESS, as_csv, shop, shop_months

expect.set_options(timeout=60_000)
MARKUP = "<img src=x onerror=alert(1)> 'it'"


@pytest.fixture
def own(tmp_path, request):
    prefix = getattr(request, "param", "")
    with Server(tmp_path, root_path=prefix) as server, ExitStack() as stack:
        if prefix:
            passing = f"proxy_pass {server.url}/; proxy_set_header Host $http_host;"
            server.url = stack.enter_context(Nginx(f"location {prefix}/ {{ {passing} }}")).url
        yield server


@pytest.fixture(scope="module")
def browser():
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program("chromium")) as running,
    ):
        yield running


@pytest.fixture
def page(browser, own):
    """In a context of its own, so it shares no storage with another test's."""
    faults = []
    with browser.new_page(base_url=own.url) as page:
        page.on("pageerror", faults.append)
        page.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
        page.on(
            "request", lambda r: own.url in r.url or r.url[:5] == "data:" or faults.append(r.url)
        )
        yield page
    assert faults == []


def press(page, name):
    page.get_by_role("button", name=name, exact=True).press("Enter")


def test_from_the_example_to_a_prediction_by_keyboard(page, own):
    for kind in ("datasets", "jobs", "models"):
        page.goto(f"/#/{kind}")
        expect(page.get_by_text(f"No {kind} yet")).to_be_visible()
    page.goto("/")
    press(page, "Load the ozone example")
    page.get_by_text("Options", exact=True).press("Enter")
    page.get_by_label("Pilot df").fill("1.1")
    press(page, "Fit")
    expect(page.get_by_text("stopped after 64 iterations")).to_be_visible()
    expect(page.locator("figure img")).to_have_count(5)

    press(page, "Predict")
    expect(page.locator(".answer")).to_contain_text("O3 = 4.11 (95% prediction interval")
    expect(page.locator(".contributions .bar")).to_have_count(8)
    expect(page.locator(".contributions")).to_contain_text("temp = 40")
    request = json.loads(shlex.split(page.locator("pre").inner_text())[2])
    assert own.api.ok("POST", "/predict", json=request)["predictions"] == pytest.approx(
        [4.11], abs=0.005
    )

    page.get_by_label("Table to score").set_input_files(EXAMPLES / "ozone.csv")
    press(page, "Score")
    for button, start in (("Download CSV", b"O3,vh"), ("Export", b"PK")):
        with page.expect_download() as download:
            press(page, button)
        assert download.value.path().read_bytes().startswith(start)

    page.get_by_label("Alias", exact=True).fill("production")
    press(page, "Point it at this version")
    expect(page.locator("h1")).to_contain_text("production")
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_default_fit_uses_rows_with_gaps_and_leads_with_its_held_out_error(page, own):
    columns = shop()
    columns["price"][5] = None
    columns = {name: [*cells[:-1], cells[0]] for name, cells in columns.items()}  # one copy
    page.goto(f"/#/datasets/{own.api.upload(as_csv(columns))['id']}")
    page.get_by_label("Column to predict").select_option("sales")
    page.get_by_text("Options", exact=True).click()
    page.get_by_label("price decreasing").check()
    press(page, "Fit")
    expect(page.get_by_text("of the variation in 119 rows that it had not seen")).to_be_visible()
    expect(page.get_by_text("Its prediction never rises as price rises")).to_be_visible()
    expect(page.locator(".hint", has_text="1 of 120 rows are copies")).to_be_visible()
    page.get_by_label("price", exact=True).fill("")
    press(page, "Predict")
    expect(page.locator(".answer")).to_contain_text("sales = ")
    expect(page.get_by_text("The prediction does without it")).to_be_visible()


def test_a_probability_and_then_a_count_with_an_exposure(page, own):
    table = policies().replace({"left": MARKUP})
    page.goto(f"/#/datasets/{upload(own.api, table[['status', 'age', 'region']])['id']}")
    page.get_by_label("Column to predict").select_option("status")
    page.get_by_label("Probability of").select_option(MARKUP)
    press(page, "Fit")
    expect(page.get_by_text(f"predicts the probability that status is {MARKUP}")).to_be_visible()
    expect(page.locator(".figures dt").first).to_have_text("Held-out log loss")
    expect(page.get_by_alt_text("Calibration")).to_be_visible()
    press(page, "Predict")
    expect(page.locator(".answer")).to_contain_text("95% confidence interval")

    page.goto(f"/#/datasets/{upload(own.api, table[['claims', 'age', 'years']])['id']}")
    page.get_by_label("Family", exact=True).select_option("poisson")
    page.get_by_label("Exposure", exact=True).select_option("years")
    page.get_by_label("Model name").fill("claims")
    press(page, "Fit")
    expect(page.get_by_text("from age, in proportion to years")).to_be_visible()
    page.get_by_label("years (exposure)").fill("7")
    press(page, "Predict")
    expect(page.locator("pre")).to_contain_text('"years":7')


def test_a_key_is_asked_for_and_users_text_stays_text(page, own):
    key = ibr("keys", "create", "k", "--role", "write", cwd=own.folder).stdout.strip()
    own.restart()
    page.goto("/")
    page.get_by_label("API key", exact=True).fill(key)
    page.keyboard.press("Enter")
    table = as_csv({MARKUP if name == "city" else name: each for name, each in shop().items()})
    file = {"name": "shop.csv", "mimeType": "text/csv", "buffer": table.encode()}
    page.locator(".drop input").set_input_files(file)
    page.get_by_label("Column to predict").select_option("sales")
    press(page, "Fit")
    expect(page.get_by_text(f"predicts sales from day, {MARKUP}")).to_be_visible()
    expect(page.locator(".warning").first).to_contain_text("order_id")
    expect(page.locator("figure img")).to_have_count(6)
    press(page, "Predict")
    expect(page.locator("pre")).to_contain_text("$IBR_API_KEY")
    assert MARKUP in shlex.split(page.locator("pre").inner_text())[4]
    assert page.locator("img[src=x]").count() == 0


def test_errors_are_shown_and_a_job_can_be_cancelled(page, own):
    page.goto("/")
    page.locator(".drop input").set_input_files(
        {"name": "a.csv", "mimeType": "text/csv", "buffer": b"a,b\n"}
    )
    expect(page.get_by_role("alert")).to_contain_text("no data rows")
    page.goto(f"/#/jobs/{own.api.submit(own.api.example(), 'O3', **ENDLESS)['id']}")
    expect(page.get_by_role("status")).to_contain_text("searching")
    press(page, "Cancel")
    expect(page.get_by_text("The job was cancelled")).to_be_visible()


def test_the_api_page_works_offline(page):
    page.goto("/docs")
    expect(page.get_by_text("Start Fit")).to_be_visible()


@pytest.mark.parametrize("own", ["/ml/ibr"], indirect=True)
def test_both_pages_work_behind_nginx_under_a_prefix(page, own):
    page.goto("/ml/ibr/")
    press(page, "Load the ozone example")
    press(page, "Fit")
    expect(page.get_by_alt_text("Held-out observations")).to_be_visible()
    page.get_by_role("link", name="API").click()
    page.get_by_text("List Models").click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text(
        own.api.read("/models/ozone")["id"]
    )


def test_two_versions_are_compared_on_a_dataset(page, own):
    dataset = own.api.example()
    own.api.fit(dataset, "O3", df=1.1, name="m")
    page.goto(f"/#/models/{own.api.fit(dataset, 'O3', df=1.1, name='m', criterion='bic')['id']}")
    press(page, "Compare")
    expect(page.get_by_role("row", name="Version 1")).to_contain_text("3.822")
    expect(page.get_by_role("row", name="Version 2")).to_contain_text("4.001")
    expect(page.get_by_text("Version 1 was fitted on these rows")).to_be_visible()


def test_a_panel_is_forecast_for_the_series_that_is_picked(page, own):
    page.goto(f"/#/datasets/{own.api.upload(as_csv(shop_months()))['id']}")
    page.get_by_label("Column to predict").select_option("sales")
    page.get_by_label("Forecast along").select_option("month")
    page.get_by_label("Groups or series").select_option("shop_id")
    page.get_by_label("Time zone").fill("Asia/Tokyo")
    press(page, "Fit")
    expect(page.get_by_text("Baseline: repeating the last season")).to_be_visible()
    expect(page.get_by_text("no other number did clearly better")).to_be_visible()
    expect(page.get_by_text("follow the clock of Asia/Tokyo")).to_be_visible()
    expect(page.locator("figure").first.get_by_alt_text("the forecast")).to_be_visible()
    with page.expect_response("**/plots/forecast?series=30") as drawn:
        page.get_by_label("Series", exact=True).select_option("30")
    assert drawn.value.ok
    press(page, "Download the forecast")
    expect(page.get_by_text("The forecast lacks 'price'")).to_be_visible()
    prices = {"name": "prices.csv", "mimeType": "text/csv", "buffer": b"price\n5\n"}
    page.get_by_label("Future values of price").set_input_files(prices)
    with page.expect_download() as saved:
        press(page, "Download the forecast")
    assert len(saved.value.path().read_text().splitlines()) == 1 + 3 * 12
    page.get_by_label("shop_id").fill("99")
    press(page, "Predict")
    expect(page.get_by_text("It is forecast as a new series")).to_be_visible()


def test_appending_and_refitting_take_one_step_each(page, own):
    header, *lines = (EXAMPLES / "ozone.csv").read_text().splitlines(keepends=True)
    first = own.api.upload(header + "".join(lines[:200]))
    own.api.fit(first, "O3", df=1.1, name="smog")
    new = {"name": "new.csv", "mimeType": "text/csv", "buffer": (header + lines[300]).encode()}
    page.goto(f"/#/datasets/{first['id']}")
    page.get_by_label("New rows").set_input_files(new)
    press(page, "Append")
    expect(page.get_by_text("201 rows")).to_be_visible()
    press(page, "Repeat")
    expect(page.get_by_role("heading", name="smog@2")).to_be_visible()
    press(page, "Compare")
    expect(page.get_by_text("Version 1 was fitted on some of these rows")).to_be_visible()
    press(page, "Refit")
    expect(page.get_by_role("heading", name="smog@3")).to_be_visible()
    assert own.api.read("/models/smog@3")["rows"] == 201


def test_a_stale_page_does_not_remove_an_alias_that_has_moved(page, own):
    api, dataset = own.api, own.api.example()
    first, _ = (api.fit(dataset, "O3", df=1.1, features=["temp"], name="m") for _ in range(2))
    api.ok("PUT", "/models/m/aliases/live", json={"version": 1})
    page.goto(f"/#/models/{first['id']}")
    expect(page.get_by_role("button", name="Remove")).to_be_visible()
    api.ok("PUT", "/models/m/aliases/live", json={"version": 2})
    press(page, "Remove")
    expect(page.get_by_text("points at version 2")).to_be_visible()
    assert api.read("/models/m@live")["version"] == 2


def test_scoring_a_file_changes_what_no_name_means(page, own, tmp_path):
    dataset = own.api.example()
    model = own.api.fit(dataset, "O3", df=1.1, features=["temp"])
    (few := tmp_path / "ozone.csv").write_text("temp\n40\n50\n")
    page.goto(f"/#/models/{model['id']}")
    page.get_by_label("Table to score").set_input_files(few)
    press(page, "Score")
    eventually(lambda: len(own.api.every("/jobs")) == 2)
    with Client(own.url) as client:
        scorer = client.model(model["id"])
        with scorer.scoring(few), scorer.scoring(few):
            assert len({each["name"] for each in own.api.every("/datasets")}) == 4
    assert own.api.read("/datasets/ozone") == dataset


def test_a_dataset_shows_what_holds_its_rows_and_goes_with_its_scorings(page, own):
    dataset = own.api.example()
    model = own.api.fit(dataset, "O3", df=1.1, features=["temp"])
    job, _ = scored(own.api, model, dataset)
    page.on("dialog", lambda dialog: dialog.accept())
    page.goto(f"/#/datasets/{dataset['id']}")
    for holder in (job, model):
        expect(page.get_by_role("link", name=holder["id"])).to_be_visible()
    press(page, "Delete it with its scorings")
    expect(page.get_by_text("No datasets yet")).to_be_visible()
    assert [each["kind"] for each in own.api.every("/jobs")] == ["fit"]
