"""Lists that must agree, so that a step of a recipe in CONTRIBUTING.md cannot be forgotten."""

import re
from pathlib import Path
from typing import get_args

from app.control.policies import POLICIES
from app.control.safety import tiers
from app.feeds import meters
from app.model.alarms import Kind
from app.model.drivers.drivers import Language
from app.model.energy.meters import MeterKind
from app.model.results import REASON_TEXT, Reason
from app.model.site.settings import LivePolicy
from app.service import alarms, words

ROOT = Path(__file__).parents[1]
NOT_EXPLAINED_TO_DRIVERS = {
    *("charged", "deadline", "charge_now", "overdue", "not_pausing", "resting", "car_full"),
    *("car_tapering", "charger_silent", "handover", "at_once", "left_short", "charger_disobeys"),
    *("first_kwh", "warming", "left", "charger_faulted", "trial"),
}
"""The reasons for which the driver's page shows only the car's state."""


def js_constant(path, name):
    """Return the source between the brackets of a console module's constant."""
    source = (ROOT / "app/console" / path).read_text()
    return re.search(rf"const {name} = [\[{{](.*?)[\]}}];", source, re.S)[1]


def js_object(path, name):
    """Return a constant's entries whose values are strings."""
    return dict(re.findall(r'([\w-]+)"?:\s+"([^"]*)"', js_constant(path, name)))


def test_each_meter_preset_has_a_reader_a_label_and_a_row_in_the_manual():
    modbus, http = {"sunspec", *meters.MODBUS_PRESETS}, set(meters.HTTP_PRESETS)
    assert set(get_args(MeterKind)) == modbus | http | {"modbus", "http", "mqtt"}
    assert set(js_object("pages/energy/meters.js", "MODBUS_KINDS")) == modbus
    assert set(js_object("pages/energy/meters.js", "KINDS")) == http | {"mqtt"}
    manual = (ROOT / "docs/meter-readers.md").read_text()
    assert [kind for kind in get_args(MeterKind) if f"| `{kind}`" not in manual] == []


def test_reasons_are_numbered_in_order_and_each_has_a_sentence():
    assert list(Reason) == list(range(len(Reason)))  # readout.py looks them up by position
    assert set(REASON_TEXT) == set(Reason)


def test_the_drivers_page_explains_each_reason_in_each_language():
    why = js_object("drive.js", "WHY")
    assert set(why) == {reason.name.lower() for reason in Reason} - NOT_EXPLAINED_TO_DRIVERS
    for language in get_args(Language):
        assert set(why.values()) - set(words.of(language)) == set(), language


def test_the_overview_leaves_out_only_alarms_that_exist():
    left_out = re.findall(r'"(\w+)"', js_constant("overview/glance.js", "ALARMS_WITHOUT_NOTICE"))
    assert left_out and set(left_out) <= set(get_args(Kind))


def test_each_policy_can_be_set_and_chosen_in_the_console():
    in_console = js_object("pages/history/policies.js", "POLICIES")
    assert set(POLICIES) == set(get_args(LivePolicy)) == set(in_console)


def test_the_files_that_the_recipes_name_exist():
    guide = (ROOT / "CONTRIBUTING.md").read_text()
    recipes = guide[guide.index("## An arrival") : guide.index("## Testing")]
    recipes += meters.__doc__ + alarms.__doc__ + tiers.__doc__
    paths = re.findall(r"`(\w+/[\w/.-]*)`", recipes)
    missing = [p for p in paths if not ((ROOT / p).exists() or (ROOT / "app" / p).exists())]
    assert paths and missing == []
