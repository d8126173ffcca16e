"""The console says who did what, in a real Chromium."""

from playwright.sync_api import expect, sync_playwright

from tests.support.processes import Server
from tests.support.servers import program
from tests.support.teams import member, secret_of

WAIT_MILLISECONDS = 60_000
MARKUP = "<img src=x>"


def test_it_shows_who_made_a_model_and_who_moved_its_alias(tmp_path):
    with (
        Server(tmp_path) as server,
        member(server, "red", name="analyst") as analyst,
        member(server, "red", name=MARKUP) as release,
        sync_playwright() as playwright,
    ):
        model = analyst.fit(analyst.example(), "O3", df=1.1, features=["temp"], name="m")
        for api in (analyst, release):
            api.ok("PUT", "/models/m/aliases/live", json={"version": 1})
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        page.goto(f"{server.url}/#/models/{model['id']}")
        page.get_by_label("API key", exact=True).fill(secret_of(analyst))
        page.keyboard.press("Enter")
        expect(page.locator("h1 + .hint")).to_contain_text("by analyst", timeout=WAIT_MILLISECONDS)
        expect(page.get_by_text("moved live to version 1")).to_contain_text(MARKUP)

        page.get_by_role("link", name="Audit").click()
        moves = page.get_by_role("row").filter(has_text="alias.set")
        expect(moves).to_contain_text([MARKUP, "analyst"], timeout=WAIT_MILLISECONDS)
        assert page.locator("img[src=x]").count() == 0
