"""Faults in what a user gave us."""


class InputError(ValueError):
    """`where` names the field or row; `cause` says what is wrong and, if it can, the fix."""

    def __init__(self, where: str, cause: str) -> None:
        super().__init__(f"{where}: {cause}")
        self.where = where
        self.cause = cause

    def __reduce__(self) -> tuple[type["InputError"], tuple[str, str]]:
        """So that it can come back from another process."""
        return InputError, (self.where, self.cause)
