"""The `openadr3` package's models of 3.1, widened where 3.0 differs."""

from typing import Annotated, Any, TypeVar

from openadr3.entities import raw
from pydantic import Field, ValidationError

from app.model.errors import InputError, in_plain_words

Model = TypeVar("Model", bound=raw.RawBase)
ObjectId = Annotated[str, Field(min_length=1, max_length=128, pattern=r"^[!-~]+$")]
Targets = list[str | raw.RawValuesMap] | None
"""Strings in 3.1; types with values in 3.0."""


class Identified(raw.RawBase):
    id: ObjectId


class PayloadDescriptor(raw.RawEventPayloadDescriptor):
    object_type: str = Field("EVENT_PAYLOAD_DESCRIPTOR", alias="objectType")


class ReportDescriptor(raw.RawReportDescriptor):
    targets: Targets = None  # type: ignore[assignment]


Descriptors = Annotated[list[PayloadDescriptor] | None, Field(alias="payloadDescriptors")]


class Program(Identified):
    program_name: str = Field(alias="programName")
    payload_descriptors: Descriptors = None
    """The defaults for its events."""


class Event(raw.RawEvent):
    id: ObjectId
    targets: Targets = None  # type: ignore[assignment]
    payload_descriptors: Descriptors = None  # type: ignore[assignment]
    report_descriptors: list[ReportDescriptor] | None = Field(  # type: ignore[assignment]
        None, alias="reportDescriptors", max_length=20
    )

    def descriptor(self, payload_type: str) -> PayloadDescriptor:
        """Return the first for this type, or one that says nothing."""
        blank = PayloadDescriptor.model_validate({"payloadType": payload_type})
        for each in self.payload_descriptors or ():
            if (each.object_type, each.payload_type) == (blank.object_type, payload_type):
                return each
        return blank


def parse(model: type[Model], document: Any, where: str = "") -> Model:
    try:
        return model.model_validate(document)
    except ValidationError as error:
        fault = error.errors()[0]
        path = ".".join(str(step) for step in (where, *fault["loc"]) if step != "")
        raise InputError(path, in_plain_words(fault)) from None
