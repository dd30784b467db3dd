"""A change to some of a site's settings: a JSON merge patch, as in RFC 7396."""

from typing import Any, get_args

from app.model.site.settings import Site

NULL_IS_A_VALUE = tuple(
    name
    for name, field in Site.model_fields.items()
    if field.default is not None and type(None) in get_args(field.annotation)
)
"""Settings for which null differs from the default, so a null in a patch is kept as a value."""


def patched(site: Site, patch: dict[str, Any]) -> Site:
    """Return the patched site. Raise pydantic's `ValidationError` if it is not valid."""
    return Site.model_validate(merged(site, patch))


def merged(site: Site, patch: dict[str, Any]) -> dict[str, Any]:
    """Return the patched settings as a dict, without validating them."""
    settings: dict[str, Any] = _merge(site.model_dump(mode="json"), patch)
    settings |= {name: patch[name] for name in NULL_IS_A_VALUE if name in patch}
    for name in ("group_penalty_v", "group_alpha"):
        if isinstance(by_group := settings.get(name), dict):
            settings[name] = {group: v for group, v in by_group.items() if v is not None}
    return settings


def _merge(target: Any, patch: Any) -> Any:
    """Merge as RFC 7396 does, but keep a null for an unknown name so that a typo is refused."""
    if not isinstance(patch, dict) or not isinstance(target, dict):
        return patch
    merged = dict(target)
    for name, value in patch.items():
        if value is None and name in target:
            del merged[name]
        else:
            merged[name] = _merge(target.get(name), value)
    return merged
