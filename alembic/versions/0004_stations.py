"""Stations that speak OCPP, and their transactions."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column(
        "polls", sa.Column("power_until_s", sa.Double, nullable=False, server_default="0")
    )
    op.create_table(
        "stations",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("settings", sa.Text, nullable=False),
        sa.Column("upstream_password", sa.Text),
        sa.Column("connection", sa.Text),
        sa.Column("changed_s", sa.Double),
        sa.Column("facts", JSONB, nullable=False),
        sa.Column("connectors", JSONB, nullable=False),
    )
    op.create_table(
        "hubs",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("alive_s", sa.Double, nullable=False),
    )
    op.create_table(
        "strangers",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("identity", sa.Text, primary_key=True),
        sa.Column("cause", sa.Text, nullable=False),
        sa.Column("address", sa.Text, nullable=False),
        sa.Column("at_s", sa.Double, nullable=False),
    )
    op.create_table(
        "transactions",
        sa.Column("number", sa.BigInteger, sa.Identity(), primary_key=True),
        sa.Column("site_id", sa.Text, nullable=False),
        sa.Column("station_id", sa.Text, nullable=False),
        sa.Column("connector", sa.Integer),
        sa.Column("ocpp_id", sa.Text),
        sa.Column("fingerprint", sa.Text),
        sa.Column("driver_id", sa.Text),
        sa.Column("has_car", sa.Boolean, nullable=False),
        sa.Column("has_start", sa.Boolean, nullable=False),
        sa.Column("start_s", sa.Double, nullable=False),
        sa.Column("start_kwh", sa.Double),
        sa.Column("end_s", sa.Double),
        sa.Column("end_kwh", sa.Double),
        sa.Column("session_id", sa.Text),
    )
    op.create_index("transactions_by_id", "transactions", ["site_id", "station_id", "ocpp_id"])
    op.create_index(
        "transactions_by_fingerprint", "transactions", ["site_id", "station_id", "fingerprint"]
    )
    op.create_index("transactions_by_end", "transactions", ["site_id", "end_s"])
