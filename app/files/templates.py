"""Renders the generated pages and e-mails in `app/console/templates`. HTML is autoescaped."""

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

_ENVIRONMENT = Environment(
    loader=PackageLoader("app", "console/templates"),
    autoescape=select_autoescape(disabled_extensions=["txt.jinja"], default=True),
    undefined=StrictUndefined,
    trim_blocks=True,
)
_ENVIRONMENT.filters["number"] = lambda value, decimals: f"{value:z,.{decimals}f}"
_ENVIRONMENT.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


def render(template: str, **values: object) -> str:
    return _ENVIRONMENT.get_template(template).render(values)
