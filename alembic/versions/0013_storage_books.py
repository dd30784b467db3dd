"""Batteries and lent energy in the books, and each run's energy by session."""

import sqlalchemy as sa

from alembic import op

revision = "0013"
down_revision = "0012"


def _zero(name: str) -> sa.Column[float]:
    return sa.Column(name, sa.Double, nullable=False, server_default="0")


def upgrade() -> None:
    for name in ("lent_kwh", "refill_kwh", "stored_kwh"):
        op.add_column("usage", _zero(name))
        op.add_column("totals", _zero(name))
    for name in ("battery_kwh", "wear_cost"):
        op.add_column("usage", _zero(name))
    for name in ("storage_cost", "building_cost", "price_sum", "priced_slots"):
        op.add_column("totals", _zero(name))
    op.add_column("draws", sa.Column("run", sa.Text, nullable=False, server_default="live"))
    op.drop_constraint("draws_pkey", "draws")
    op.create_primary_key("draws_pkey", "draws", ["site_id", "slot", "run"])
    op.create_table(
        "loans",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("slot", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("session_id", sa.Text, primary_key=True),
        *map(_zero, ("lent_kwh", "refill_kwh", "wear_cost")),
    )
