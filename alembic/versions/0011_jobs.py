"""One table of leased jobs, for price sources, meters and alarm channels."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.create_table(
        "jobs",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("kind", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("settings", sa.Text, nullable=False),
        sa.Column("secret", sa.Text),
        sa.Column("revision", sa.BigInteger, nullable=False, server_default="0"),
        sa.Column("state", JSONB, nullable=False),
        sa.Column("due_s", sa.Double, nullable=False),
        sa.Column("holder", sa.Text, unique=True),
        sa.Column("held_until_s", sa.Double, nullable=False, server_default="0"),
        sa.Column("succeeded_s", sa.Double),
        sa.Column("error", sa.Text),
        sa.Column("failures", sa.Integer, nullable=False),
    )
    op.execute("""
        INSERT INTO jobs
            (site_id, kind, id, settings, secret, state, due_s, succeeded_s, error, failures)
        SELECT '', 'prices:' || kind, id, settings, token, '{}', due_s, fetched_s, error, failures
        FROM price_sources
        UNION ALL
        SELECT site_id, 'meter', id, settings, password, jsonb_build_object('load_kw', load_kw),
            0, read_s, error, 0
        FROM meters
        UNION ALL
        SELECT site_id, 'alarm-channel', channel, coalesce(format, ''), address,
            jsonb_build_object('told', told), due_s, sent_s, error, 0
        FROM alarm_channels
    """)
    op.drop_table("meters")
    op.drop_table("alarm_channels")
    for column in ("settings", "token", "due_s", "fetched_s", "error", "failures"):
        op.drop_column("price_sources", column)
