"""A stand-in for an OpenADR server, and made-up events for it.

With `OPENADR_SPEC` naming the published `openadr3.yaml` of 3.1, every exchange in that version is
also held to it. The source archive of the `openadr3` package has the file, and its wheel does not.
"""

import json
import os
from functools import cache
from urllib.parse import parse_qs, parse_qsl

from openadr3.entities import raw

from tests.conftest import Api

SECRET = "s3cret+/&=word"
STAMPS = {"createdDateTime": Api.at(-60), "modificationDateTime": Api.at(-60)}
FILTERS = {"3.1": {"targets", "active"}, "3.0": {"targetType", "targetValues"}}
LIMIT = "IMPORT_CAPACITY_LIMIT"


def period(start=None, duration=None, **more):
    """`start` is in minutes from the test's start, or is spelt out."""
    start = start if start is None or isinstance(start, str) else Api.at(start)
    return {k: v for k, v in {"start": start, "duration": duration}.items() if v} | more


def interval(number, kind, values, own=None):
    payload = {"type": kind, "values": values if isinstance(values, list) else [values]}
    return {"id": number, "payloads": [payload]} | ({"intervalPeriod": own} if own else {})


def described(kind, units, **more):
    return [{"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": kind, "units": units} | more]


def event(name, kind=LIMIT, values=(), start=0, each="PT1H", **more):
    intervals = [interval(number, kind, value) for number, value in enumerate(values)]
    head = {"id": name, "objectType": "EVENT", "programID": "p1", **STAMPS}
    return head | {"intervalPeriod": period(start, each), "intervals": intervals} | more


@cache
def published():
    from openapi_core import Config, OpenAPI
    from yaml import safe_load

    with open(os.environ["OPENADR_SPEC"], encoding="utf-8") as file:  # noqa: PTH123
        description = safe_load(file) | {"servers": [{"url": "/vtn"}]}
    # Two faults of the file: this discriminator maps to no schema, and `ven` has a bad default.
    program = description["components"]["schemas"]["programRequest"]
    del program["properties"]["payloadDescriptors"]["items"]["discriminator"]
    return OpenAPI.from_dict(description, Config(spec_validator_cls=None))


class Vtn:
    """`faults` lists what broke the standard. `before(path, query)` may answer in its place."""

    def __init__(self, far, version="3.1"):
        self.url, self.version, far.reply = f"{far.url}/vtn", version, self
        self.programs = [{"id": "p1", "objectType": "PROGRAM", "programName": "Flex", **STAMPS}]
        self.events, self.reports, self.faults, self.asked = [], [], [], []
        self.token, self.tokens, self.most = None, 0, 50
        self.token_url, self.is_public = f"{self.url}/auth/token", False
        self.before = lambda path, query: None

    def __call__(self, request):
        path, query = request.path.removeprefix("/vtn"), parse_qs(request.query_text)
        self.asked.append((path, query))
        if planted := self.before(path, query):
            return planted
        try:
            status, body = self._answer(path, query, request)
            if self.version == "3.1" and "OPENADR_SPEC" in os.environ:
                self._hold_to_the_description(request, query, status, body)
        except Exception as error:
            self.faults.append(f"{path}: {error!r} {error.__cause__}")
            status, body = 500, {}
        return status, {"Content-Type": "application/json"}, body

    def _answer(self, path, query, request):
        if path == "/auth/server":
            assert self.version == "3.1"
            return 200, {"tokenURL": self.token_url}
        if path == "/auth/token":
            return self._grant(request)
        if not self.is_public and request.headers["Authorization"] != f"Bearer {self.token}":
            return (401 if self.version == "3.1" else 403), {"title": "Bad token"}
        if path == "/reports":
            report = json.loads(request.body)
            raw.RawReport.model_validate(report)
            assert ("programID" in report) == (self.version == "3.0")
            self.reports.append(report)
            return 201, report | {"id": "r", "objectType": "REPORT", "clientID": "ven", **STAMPS}
        assert query.keys() <= {"programID", "skip", "limit"} | FILTERS[self.version]
        skip, limit = int(query["skip"][0]), int(query["limit"][0])
        assert skip >= 0 and 0 < limit <= 50
        listed = {"/programs": self.programs, "/events": self.events}[path]
        return 200, listed[skip : skip + min(limit, self.most)]

    def _grant(self, request):
        assert request.headers["Content-Type"].startswith("application/x-www-form-urlencoded")
        form = dict(parse_qsl(request.body.decode()))
        assert form["grant_type"] == "client_credentials"
        if (form["client_id"], form["client_secret"]) != ("ven", SECRET):
            said = f"{form['client_secret']} is <b>wrong</b>"
            return 400, {"error": "invalid_client", "error_description": said}
        self.tokens += 1
        self.token = f"token-{self.tokens}"
        return 200, {"access_token": self.token, "token_type": "Bearer", "expires_in": 3600}

    def _hold_to_the_description(self, request, query, status, body):
        from openapi_core.testing import MockRequest, MockResponse
        from werkzeug.datastructures import ImmutableMultiDict

        headers = {"Authorization": "Bearer none"} | dict(request.headers)
        asked = MockRequest(
            "http://vtn",
            "post" if request.body else "get",
            request.path,
            headers=headers,
            data=request.body or None,
            content_type=headers.get("Content-Type", ""),
        )
        asked.parameters.query = ImmutableMultiDict(query)
        published().validate_request(asked)
        published().validate_response(asked, MockResponse(json.dumps(body).encode(), status))
