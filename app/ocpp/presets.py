"""Quirks by vendor and model, from public field reports. None was tried on a real charger."""

import re

from app.model.ocpp.stations import Quirks

PRESETS = {
    r"wall ?box": Quirks(kind="Relative"),
    r"huawei": Quirks(unit="W"),
    # Changing its measurands has put it in a loop of reboots.
    r"abb .*(terra|cdt_tacw)": Quirks(skip_setup=True),
}


def with_preset(own: Quirks, vendor: str | None, model: str | None) -> Quirks:
    """Return the quirks of the matching preset, overridden by the station's own settings."""
    name = f"{vendor} {model}".lower()
    preset = next((quirks for key, quirks in PRESETS.items() if re.match(key, name)), Quirks())
    given = own.model_dump(include=set(Quirks.model_fields), exclude_none=True)
    return preset.model_copy(update=given)
