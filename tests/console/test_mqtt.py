from playwright.sync_api import expect

from tests.console.conftest import check_access, closed, fill, press, visit
from tests.mosquitto import PASSWORD, mosquitto, until  # noqa: F401


def test_a_broker_and_a_meter_on_it_are_set_up_with_their_lights(page, server, site, mosquitto):  # noqa: F811
    def reloaded(name, path, is_there):
        """Quicker than the page's own refresh."""
        until(lambda: is_there(site.call("GET", path)))
        page.reload()
        return page.locator(f"#page-{name}")

    visit(page, server, site, "settings")
    fill(page, "Set the broker", "Save", **mosquitto.login | {"password": "wrong"})
    shown = reloaded("settings", "/mqtt", lambda found: found["last_error"])
    expect(shown).to_contain_text("Not authorized")
    fill(page, "Set the broker", "Save", password=PASSWORD)
    shown = reloaded("settings", "/mqtt", lambda found: found["last_contact"])
    expect(shown).to_contain_text("Connected to 127.0.0.1")
    assert PASSWORD not in page.content()
    check_access(page)

    visit(page, server, site, "meters")
    press(page, "Add a solar meter")
    page.locator("dialog[open] [name=kind]").select_option("mqtt")
    page.get_by_label("Topic", exact=True).fill("roof")
    press(page, "Add")
    closed(page)
    with mosquitto.client("nothing") as house:

        def has_read(found):
            return house.say("roof", 4600) or found["meters"][0]["solar_kw"]

        expect(reloaded("meters", "/meters", has_read)).to_contain_text("4.6 kW")
