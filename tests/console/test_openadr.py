from playwright.sync_api import expect

from tests.console.conftest import MARKUP, START, check_access, closed, fill, press, visit
from tests.feeds.openadr.vtn import SECRET, Vtn, event


def shows(card, text):
    """Have the page refresh meanwhile, which by itself it does only every five seconds."""
    timer = card.evaluate("() => setInterval(() => dispatchEvent(new Event('site-changed')), 500)")
    expect(card).to_contain_text(text)
    card.page.evaluate("timer => clearInterval(timer)", timer)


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
