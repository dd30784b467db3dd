"""The errors that refuse a request for another reason than a malformed value."""

from app.model.errors import InputError


class NotFoundError(InputError):
    pass


class ConflictError(InputError):
    pass


class ChangedError(InputError):
    """Someone else has changed what the caller had read."""


class UnknownKeyError(InputError):
    pass


class TooManyError(Exception):
    """A rate limit was exceeded."""

    def __init__(self, message: str, wait_s: int) -> None:
        super().__init__(message)
        self.wait_s = wait_s


class ForbiddenError(InputError):
    pass


class UnavailableError(InputError):
    """The request may succeed if it is sent again later."""


def no_site(site_id: str) -> NotFoundError:
    return NotFoundError("site", f"there is no site {site_id!r}")
