"""What an operator can tell a station to do."""

import re
from typing import Literal

from msgspec import Struct

CommandName = Literal[
    "restart",
    "stop",
    "start",
    "unlock",
    "take_out_of_service",
    "put_in_service",
    "get_configuration",
    "set_configuration",
    "update_firmware",
    "get_diagnostics",
]
FOR_ADMINS = ("set_configuration", "update_firmware", "get_diagnostics")
SEND_WITHIN_S = 10
"""A command that has not been sent by then is dropped."""
ANSWER_WITHIN_S = 10
"""No cut can be sent while an answer is outstanding, so the wait is short."""

SECRET_KEY = re.compile(r"authorizationkey|passw|secret|psk|pin$|privatekey", re.I)
_CONNECTION_KEY = re.compile(
    r"securityprofile|securityctrlr|url|uri$|endpoint|backoffice|backend|centralsystem|csms"
    r"|identity|chargeboxid|chargepointid|network|apn|wifi|wlan|ssid|dhcp|dns|ipaddr|certificate"
    r"|websocket|ocppversion",
    re.I,
)
_LOAD_MANAGEMENT_KEY = re.compile(
    r"smartcharg|charg(e|ing)_?(profile|schedule)|loadbal|loadman|current|power|limit|phase"
    r"|metervalues?sample|txupdated|sampleddatactrlr\.enabled",
    re.I,
)


class Command(Struct, frozen=True, kw_only=True, omit_defaults=True):
    name: CommandName
    connector: int | None = None
    hard: bool = False
    driver_id: str | None = None
    key: str | None = None
    value: str | None = None
    url: str | None = None
    ocpp_id: str | None = None
    """The OCPP id of the transaction to stop."""


def why_protected(key: str) -> str | None:
    """Return why a configuration key may not be changed, or None if it may."""
    if SECRET_KEY.search(key) or _CONNECTION_KEY.search(key):
        return "a change could lock the service out of the station"
    if _LOAD_MANAGEMENT_KEY.search(key):
        return "a change could undo the load management"
    return None


def without_login(text: str) -> str:
    """Hide the user, password and query of each address in a text."""
    text = re.sub(r'://[^/"\s]*@', "://…@", text)
    return re.sub(r'(://[^?"\s]*)\?[^"\s]*', r"\1?…", text)
