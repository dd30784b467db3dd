"""API keys."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Request, Response
from msgspec import structs
from pydantic import Field

from app.api.access import Admin
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example, moment
from app.model.errors import InputError
from app.model.keys import Key, Role
from app.model.values import Name
from app.service.actions import keys
from app.service.actions.site.sites import DEFAULT

router = APIRouter(tags=["Administration"], route_class=BoundedRoute)


class NewKey(Body):
    model_config = example(name="bay 7", role="charger", sites=["default"], charger_id="bay-7")

    name: Name | None = None
    role: Role
    sites: Annotated[tuple[Name, ...], Field(min_length=1, max_length=1000)] | None = None
    """Null for every site; for a charger key, `default`."""
    charger_id: Name | None = None
    """For the role `charger`."""


class KeyAnswer(Answer):
    id: str
    name: str
    role: Role
    sites: list[str] | None
    charger_id: str | None
    created_at: datetime
    revoked_at: datetime | None


class NewKeyAnswer(KeyAnswer):
    key: str
    """The secret. It is shown only here."""


class KeyList(Answer):
    keys: list[KeyAnswer]


def _fields(key: Key) -> dict[str, object]:
    times = {"created_at": moment(key.created_s), "revoked_at": moment(key.revoked_s)}
    return structs.asdict(key) | times


@router.get("/keys")
def list_keys(access: Admin) -> KeyList:
    """List the API keys, without their secrets."""
    found = keys.listed(access.service, access.key)
    return KeyList(keys=[KeyAnswer.model_validate(_fields(key)) for key in found])


@router.post("/keys", status_code=201)
def create_key(request: Request, access: Admin, body: NewKey) -> NewKeyAnswer:
    """Create an API key. Its secret is shown only in this answer."""
    if body.sites is None and request.query_params.get("site", DEFAULT) != DEFAULT:
        raise InputError("site", "does not limit a key; name its sites in the body's `sites`")
    key, secret = keys.create(
        access.service, body.name or body.role, body.role, body.sites, body.charger_id, access.key
    )
    return NewKeyAnswer.model_validate(_fields(key) | {"key": secret})


@router.delete("/keys/{key_id}", status_code=204, response_class=Response)
def revoke_key(access: Admin, key_id: Name) -> None:
    """Revoke an API key."""
    keys.revoke(access.service, key_id, access.key)
