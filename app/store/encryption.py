"""Files under a passphrase, in the format of age, so that `age --decrypt` opens them too."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyrage  # type: ignore[import-untyped]

from app.model.errors import InputError

VARIABLE = "DRIFTCHARGE_BACKUP_PASSPHRASE"
_AGE_HEADER = b"age-encryption.org/"


def encrypt(data: bytes, passphrase: str) -> bytes:
    return bytes(pyrage.passphrase.encrypt(data, passphrase))


def is_encrypted(file: Path) -> bool:
    try:
        with file.open("rb") as source:
            return source.read(len(_AGE_HEADER)) == _AGE_HEADER
    except OSError:
        return False  # whoever reads it next says why


@contextmanager
def in_clear(file: Path, passphrase: str | None) -> Iterator[Path]:
    """Yield the file itself, or a decrypted copy in a private folder that is then deleted."""
    if not is_encrypted(file):
        yield file
        return
    if not passphrase:
        raise InputError(str(file), f"is encrypted; give its passphrase in {VARIABLE}")
    try:
        data = pyrage.passphrase.decrypt(file.read_bytes(), passphrase)
    except pyrage.DecryptError as error:
        cause = f"the passphrase is wrong, or the file is damaged ({str(error).splitlines()[0]})"
        raise InputError(str(file), cause) from None
    with tempfile.TemporaryDirectory(prefix="driftcharge-") as folder:
        (copy := Path(folder, file.name)).write_bytes(data)
        try:
            yield copy
        except InputError as error:
            raise InputError(error.where.replace(str(copy), str(file)), error.cause) from None
