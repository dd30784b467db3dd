"""Commands to stations, the transactions' own record, and cards that match in any case."""

import json
from collections import defaultdict

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    _commands()
    _transactions()
    _cards()


def _commands() -> None:
    op.add_column("stations", sa.Column("label", sa.Text))
    version = sa.Column("cards_version", sa.Integer, nullable=False, server_default="0")
    op.add_column("stations", version)
    op.create_table(
        "commands",
        sa.Column("number", sa.BigInteger, sa.Identity(), primary_key=True),
        sa.Column("site_id", sa.Text, nullable=False),
        sa.Column("station_id", sa.Text, nullable=False),
        sa.Column("command", JSONB, nullable=False),
        sa.Column("sender", sa.Text, nullable=False),
        sa.Column("at_s", sa.Double, nullable=False),
        sa.Column("send_by_s", sa.Double),
        sa.Column("status", sa.Text),
        sa.Column("answer", JSONB),
    )
    op.create_index("commands_in_order", "commands", ["site_id", "station_id", "number"])
    op.create_index("commands_waiting", "commands", ["send_by_s"])


def _transactions() -> None:
    for column in (
        sa.Column("has_stop", sa.Boolean, nullable=False, server_default="false"),
        sa.Column("last_kwh", sa.Double),
        sa.Column("start_soc_percent", sa.Double),
        sa.Column("end_soc_percent", sa.Double),
        sa.Column("signed", ARRAY(sa.Text), nullable=False, server_default="{}"),
        sa.Column("flag", sa.Text),
        sa.Column("reviewed_by", sa.Text),
    ):
        op.add_column("transactions", column)
    op.execute("UPDATE transactions SET has_stop = true WHERE end_kwh IS NOT NULL")
    op.create_index("transactions_by_session", "transactions", ["site_id", "session_id"])
    is_open = sa.text("flag IS NOT NULL AND reviewed_by IS NULL")
    op.create_index("transactions_flagged", "transactions", ["site_id"], postgresql_where=is_open)


def _cards() -> None:
    op.add_column("drivers", sa.Column("merged", JSONB))
    cards = op.create_table(
        "cards",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("card", sa.Text, primary_key=True),
        sa.Column("driver_id", sa.Text, nullable=False),
        sa.Column("refused_s", sa.Double),
    )
    op.create_index("cards_by_driver", "cards", ["site_id", "driver_id"])
    conn, spellings = op.get_bind(), defaultdict(list)
    listed = {(row[0], row[1]): row[2] for row in conn.execute(sa.text(_LISTED))}
    seen = {(row[0], row[1]) for row in conn.execute(sa.text(_SEEN))}
    for site_id, name in [*sorted(listed), *sorted(seen - listed.keys())]:
        spellings[site_id, name.lower()].append(name)
    rows = [{"site_id": s, "card": c, "driver_id": own[0]} for (s, c), own in spellings.items()]
    op.bulk_insert(cards, rows)
    for (site_id, _), names in spellings.items():
        if len(names) > 1:
            own = {n: json.loads(listed[site_id, n]) for n in names if (site_id, n) in listed}
            _merge(site_id, names, own)


_LISTED = "SELECT site_id, id, settings FROM drivers"
_WITH_DRIVERS = "sessions", "visits", "transactions"
_SEEN = " UNION ".join(
    f"SELECT site_id, driver_id FROM {table} WHERE driver_id IS NOT NULL" for table in _WITH_DRIVERS
)


def _merge(site_id: str, names: list[str], settings: dict[str, dict[str, object]]) -> None:
    """The first spelling stays. It takes each setting that it lacks, and any block."""
    conn, values = op.get_bind(), {"site": site_id, "kept": names[0], "others": names[1:]}
    for table in _WITH_DRIVERS:
        theirs = "site_id = :site AND driver_id = ANY(:others)"
        conn.execute(sa.text(f"UPDATE {table} SET driver_id = :kept WHERE {theirs}"), values)
    if len(settings) < 2:
        return
    merged: dict[str, object] = {}
    for own in reversed(settings.values()):
        merged |= {key: v for key, v in own.items() if v is not None and v is not False}
    conn.execute(sa.text("DELETE FROM drivers WHERE site_id = :site AND id = ANY(:others)"), values)
    change = "UPDATE drivers SET settings = :settings, merged = CAST(:merged AS jsonb)"
    values |= {"settings": json.dumps(merged), "merged": json.dumps(settings)}
    conn.execute(sa.text(f"{change} WHERE site_id = :site AND id = :kept"), values)
