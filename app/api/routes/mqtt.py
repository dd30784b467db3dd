"""The site's MQTT broker. Its password is never returned."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Response
from pydantic import Field

from app.api.access import Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example, moment
from app.model.mqtt import Broker
from app.model.values import Name
from app.service.actions import mqtt
from app.service.actions.keys import require_global_admin
from app.service.mqtt.topics import Topics

router = APIRouter(tags=["Feeds"], route_class=BoundedRoute)


class NewBroker(Broker, Body):
    model_config = example(host="homeassistant.example", username="driftcharge")

    password: Annotated[Name | None, Field(repr=False)] = None
    """Write-only. If left out it is kept; null removes it."""


class BrokerAnswer(Answer):
    broker: Broker | None = None
    """Null if the site has none."""
    has_password: bool = False
    topic: str | None = None
    """The site's topics begin with this."""
    last_contact: datetime | None = None
    last_error: str | None = None
    """The broker's own message. Null again once it works."""
    last_command: str | None = None
    """The outcome of the latest command."""


@router.get("/mqtt")
def get_broker(access: Viewer) -> BrokerAnswer:
    """Get the MQTT broker's settings and the state of the connection."""
    if (row := mqtt.of_site(access.service, access.site_id)) is None:
        return BrokerAnswer()
    return BrokerAnswer(
        broker=row.broker,
        has_password=row.secret is not None,
        topic=Topics(row.broker.prefix, access.site_id).base,
        last_contact=moment(row.succeeded_s),
        last_error=row.error,
        last_command=row.state.get("last_command"),
    )


@router.put("/mqtt")
def put_broker(access: Operator, body: NewBroker) -> BrokerAnswer:
    """Set the MQTT broker, and connect in the background. Needs a global admin."""
    require_global_admin(access.key, "host")
    broker = Broker(**body.model_dump(exclude={"password"}))
    keeps = "password" not in body.model_fields_set
    mqtt.put(access.service, access.site_id, broker, body.password, keeps_password=keeps)
    return get_broker(access)


@router.delete("/mqtt", status_code=204, response_class=Response)
def remove_broker(access: Operator) -> None:
    """Remove the MQTT broker. Needs a global admin.

    What the site has published is cleared, if the broker can be reached.
    """
    require_global_admin(access.key, "host")
    mqtt.remove(access.service, access.site_id)
