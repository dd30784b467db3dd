from playwright.sync_api import expect

from tests.console.conftest import MARKUP, START, check_access, closed, fill, press, visit
from tests.feeds.openadr.vtn import SECRET, Vtn, event


def test_a_server_is_set_up_with_a_light_that_shows_its_own_words(page, server, site, far):
    vtn = Vtn(far)
    vtn.programs[0]["programName"] = MARKUP
    vtn.events = [event("e", "SIMPLE", [2], start=START.isoformat())]
    visit(page, server, site, "grid")
    card = page.locator(".card", has=page.get_by_role("heading", name="OpenADR", exact=True))
    fill(page, "Set up OpenADR", "Save", url=vtn.url, client_id="ven", client_secret="mistyped")
    expect(card).to_contain_text("invalid_client: *** is <b>wrong</b>")
    fill(page, "Set up OpenADR", "Save", client_secret=SECRET)
    expect(card).to_contain_text("until the levels are given in kW")

    press(page, "Set up OpenADR")
    page.get_by_label("It sends simple levels").check()
    for level, limit_kw in enumerate((30, 20, 0), start=1):
        page.get_by_label(f"at level {level}").fill(str(limit_kw))
    press(page, "Save")
    closed(page)
    expect(card).to_contain_text("Connected, with 1 event")
    expect(card).to_contain_text(MARKUP)
    assert "s3cret" not in page.content() and vtn.faults == []
    check_access(page)
