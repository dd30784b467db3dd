"""Where a site's solar forecast comes from, and the panels that it is for."""

from typing import Annotated, Literal

from pydantic import Field

from app.model.values import NUMBER, Settings

SolarPublisher = Literal["open-meteo", "forecast-solar"]
Kilowatts = Annotated[float, Field(ge=0.1, le=100_000), NUMBER]
MAX_PLANES = 6
"""Each plane takes one request, and Forecast.Solar allows twelve an hour without a key."""


class Plane(Settings):
    """Panels that face the same way."""

    peak_kw: Kilowatts
    """The panels' rated power, in kWp."""
    tilt_deg: Annotated[float, Field(ge=0, le=90), NUMBER]
    """The angle from the horizontal: 0 is flat."""
    compass_deg: Annotated[float, Field(ge=0, le=360), NUMBER]
    """The direction that the panels face: 90 is east, 180 south and 270 west."""


class SolarFeed(Settings):
    kind: SolarPublisher
    latitude: Annotated[float, Field(ge=-90, le=90), NUMBER]
    longitude: Annotated[float, Field(ge=-180, le=180), NUMBER]
    planes: Annotated[tuple[Plane, ...], Field(min_length=1, max_length=MAX_PLANES)]
    inverter_kw: Kilowatts | None = None
    """The inverter's maximum output, for all planes together."""
