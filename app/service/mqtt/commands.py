"""The MQTT commands `charge_now` and `ready_by`, for the car on a connector."""

import re
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

from app.model.errors import InputError
from app.model.events import Edit
from app.model.results import Session
from app.service.actions.charging import sessions
from app.service.context import Service

_SWITCH = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}


def apply(
    service: Service, site_id: str, zone: ZoneInfo, session: Session, command: str, text: str
) -> None:
    """Edit the session as `PATCH /sessions` does, unless the command changes nothing."""
    if command == "charge_now":
        if (is_on := _SWITCH.get(text.lower())) is None:
            raise InputError(command, "must be ON or OFF")
        change, is_new = Edit(session.session_id, charge_now=is_on), is_on != session.charge_now
    elif command == "ready_by":
        departure_s = time_s(text, datetime.fromtimestamp(service.now_s(), zone))
        change = Edit(session.session_id, departure_s)
        is_new = departure_s != session.departure_s or "departure" in session.estimated
    else:
        raise InputError("command", "must be charge_now or ready_by")
    if is_new:
        sessions.edit(service, site_id, change)


def time_s(text: str, now: datetime) -> float:
    """Parse a time with an offset, or a time of day as its next occurrence at the site."""
    try:
        if re.fullmatch(r"\d\d:\d\d(:\d\d)?", text):
            today = datetime.combine(now.date(), time.fromisoformat(text), now.tzinfo)
            return (today if today > now else today + timedelta(days=1)).timestamp()
        if (moment := datetime.fromisoformat(text)).tzinfo:
            return moment.timestamp()
    except ValueError:
        pass
    raise InputError("ready_by", "must be a time such as 07:00 or 2026-05-04T07:00:00+02:00")
