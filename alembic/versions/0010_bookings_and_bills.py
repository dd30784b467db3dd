"""Bookings that a car takes over, personal links, lasting blocks and closed months."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY

from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    for column in (
        sa.Column("charger_id", sa.Text),
        sa.Column("driver_id", sa.Text),
        sa.Column("weekdays", ARRAY(sa.Text), nullable=False, server_default="{}"),
        sa.Column("target_soc_percent", sa.Double),
        sa.Column("battery_kwh", sa.Double),
        sa.Column("taken_s", sa.Double),
        sa.Column("session_id", sa.Text),
    ):
        op.add_column("bookings", column)
    op.add_column(
        "drivers", sa.Column("is_listed", sa.Boolean, nullable=False, server_default="true")
    )
    op.add_column("drivers", sa.Column("token_digest", sa.Text, unique=True))
    op.create_table(
        "blocked_cards",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("digest", sa.Text, primary_key=True),
    )
    op.create_table(
        "closed_months",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("month", sa.Text, primary_key=True),
        sa.Column("bills", sa.Text, nullable=False),
    )
