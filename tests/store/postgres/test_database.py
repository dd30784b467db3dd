from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from app.model.errors import InputError
from app.store.postgres import database
from app.store.postgres.tables import metadata


def test_migrations_equal_the_models(stores):
    database.migrate(stores.engine)
    with stores.engine.connect() as conn:
        context = MigrationContext.configure(conn, opts={"compare_type": True})
        assert compare_metadata(context, metadata) == []


def test_a_database_from_a_later_release_is_refused(stores):
    with stores.engine.begin() as conn:
        conn.execute(text("UPDATE alembic_version SET version_num = 'x' || version_num"))
    try:
        with pytest.raises(InputError, match="newer release"):
            database.migrate(stores.engine)
    finally:
        with stores.engine.begin() as conn:
            conn.execute(text("UPDATE alembic_version SET version_num = substr(version_num, 2)"))


@pytest.mark.parametrize("url", ["nonsense", "mysql://user:secret@host/db"])
def test_a_bad_url_is_named_and_not_echoed(url):
    with pytest.raises(InputError, match=r"^DRIFTCHARGE_DATABASE_URL: not a postgresql:// URL$"):
        database.connect(url)


@pytest.mark.parametrize(("query", "is_own"), [("", False), ("&sslrootcert=/own.pem", True)])
def test_verify_full_has_root_certificates(query, is_own, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    roots = database.connect(f"postgresql://db/ev?sslmode=verify-full{query}").url.query[
        "sslrootcert"
    ]
    assert roots == "/own.pem" if is_own else "BEGIN CERTIFICATE" in Path(roots).read_text()
