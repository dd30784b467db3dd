"""OpenADR, and section 14a from its form to the driver's page, in Chromium."""

from playwright.sync_api import expect

from tests.console.conftest import (
    MARKUP,
    START,
    arrive,
    check_access,
    closed,
    fill,
    press,
    shows,
    visit,
)
from tests.feeds.openadr.vtn import SECRET, Vtn, event


def test_a_server_is_set_up_with_a_light_that_shows_its_own_words(page, server, site, far):
    vtn = Vtn(far)
    vtn.programs[0]["programName"] = MARKUP
    vtn.events = [event("e", "SIMPLE", [2], start=START.isoformat())]
    visit(page, server, site, "grid")
    card = page.locator(".card", has=page.get_by_role("heading", name="OpenADR", exact=True))
    fill(page, "Set up OpenADR", "Save", url=vtn.url, client_id="ven", client_secret="mistyped")
    shows(card, "invalid_client: *** is <b>wrong</b>")
    fill(page, "Set up OpenADR", "Save", client_secret=SECRET)
    shows(card, "until the levels are given in kW")

    press(page, "Set up OpenADR")
    page.get_by_label("It sends simple levels").check()
    for level, limit_kw in enumerate((30, 20, 0), start=1):
        page.get_by_label(f"at level {level}").fill(str(limit_kw))
    press(page, "Save")
    closed(page)
    shows(card, "Connected, with 1 event")
    expect(card).to_contain_text(MARKUP)
    assert "s3cret" not in page.content() and vtn.faults == []
    check_access(page)
    press(page, "Disconnect")
    press(page, "Disconnect")
    shows(card, "No server is set up.")


def test_dimming_is_set_up_and_named_to_the_operator_and_the_driver(page, server, site):
    visit(page, server, site, "grid")
    shown = page.locator("#page-grid")
    fill(page, "Set up the input", "Save", host="127.0.0.1", signal="watts")
    expect(page.locator("dialog[open] .error")).to_contain_text("watts need an input or a holding")
    press(page, "Cancel")
    fill(page, "Set up the input", "Save", kind="pushed", limit_kw=7, timeout_s=900)
    closed(page)
    expect(shown).to_contain_text("No value yet, so 7 kW applies.")
    fill(page, "Add a limit", "Add", id="works", limit_kw=30, start="2026-10-24T22:00")
    closed(page)

    arrive(site, "a", charge_now=True)
    site.call("POST", "/dimming/value", {"value": "on"})
    site.call("POST", "/clock/advance")
    page.reload()
    expect(shown).to_contain_text("Dimmed to 7 kW, as of 20:00.")
    expect(shown.get_by_role("row").filter(has_text="Still in force")).to_contain_text("7 kW7 kW")
    check_access(page)
    with page.expect_download() as download:
        page.get_by_role("link", name="Download as CSV").click()
    assert "14a,signal,controllable" in download.value.path().read_text()
    press(page, "Lift: Entered or posted: works")
    press(page, "Lift")
    expect(shown).not_to_contain_text("works")

    visit(page, server, site)
    expect(page.locator("#notices")).to_contain_text("grid operator limits cars and batteries to 7")
    expect(page.locator("#load-chart > *").first).to_be_visible()
    (link,) = site.call("POST", "/driver-links", {})["links"]
    page.goto(link["url"])
    expect(page.locator("#why")).to_have_text(
        "The grid operator is limiting charging here for now."
    )
    stop = {"scope": "site", "limit_kw": 0, "end": "2026-10-24T19:00:00Z"}
    site.call("PUT", "/grid-limits/stop", stop)
    page.reload()
    expect(page.locator("#why")).to_contain_text("is limiting charging here until 21:00.")
