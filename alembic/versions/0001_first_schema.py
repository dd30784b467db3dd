"""The first schema."""

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "api_keys",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("sites", postgresql.ARRAY(sa.Text()), nullable=True),
        sa.Column("charger_id", sa.Text(), nullable=True),
        sa.Column("created_s", sa.Double(), nullable=False),
        sa.Column("revoked_s", sa.Double(), nullable=True),
        sa.Column("lingering", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("digest"),
    )
    op.create_index("api_keys_lingering", "api_keys", ["id"], postgresql_where="lingering")
    op.create_table(
        "bookings",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("arrival_s", sa.Double(), nullable=False),
        sa.Column("departure_s", sa.Double(), nullable=False),
        sa.Column("energy_kwh", sa.Double(), nullable=False),
        sa.Column("max_power_kw", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("site_id", "id"),
    )
    op.create_index("bookings_by_arrival", "bookings", ["site_id", "arrival_s"])
    op.create_table(
        "decisions",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("serial", sa.BigInteger(), nullable=False),
        sa.Column("slot", sa.Integer(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("at_s", sa.Double(), nullable=False),
        sa.Column("cause", sa.Text(), nullable=False),
        sa.Column("policy", sa.Text(), nullable=False),
        sa.Column("degraded", postgresql.ARRAY(sa.Text()), nullable=False),
        sa.Column("safety_acted", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("site_id", "serial"),
        sa.UniqueConstraint("site_id", "slot", "revision", name="decided_once"),
    )
    op.create_table(
        "installation",
        sa.Column("id", sa.SmallInteger(), autoincrement=False, nullable=False),
        sa.Column("token", sa.Text(), nullable=False),
        sa.Column("manual_now_s", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "journal",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("serial", sa.BigInteger(), nullable=False),
        sa.Column("inputs", sa.LargeBinary(), nullable=False),
        sa.Column("settings", sa.Text(), nullable=True),
        sa.Column("redated_s", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("site_id", "serial"),
    )
    op.create_table(
        "outcomes",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("slot", sa.Integer(), nullable=False),
        sa.Column("run", sa.Text(), nullable=False),
        sa.Column("session_id", sa.Text(), nullable=False),
        sa.Column("short_kwh", sa.Double(), nullable=False),
        sa.Column("delay_s", sa.Double(), nullable=False),
        sa.Column("pauses", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("site_id", "slot", "run", "session_id"),
    )
    op.create_table(
        "polls",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("charger_id", sa.Text(), nullable=False),
        sa.Column("serial", sa.BigInteger(), nullable=False),
        sa.Column("power_kw", sa.Double(), nullable=False),
        sa.Column("fallback_kw", sa.Double(), nullable=False),
        sa.Column("valid_until_s", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("site_id", "charger_id"),
    )
    op.create_table(
        "prices",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("day", sa.Integer(), nullable=False),
        sa.Column("actual", sa.LargeBinary(), nullable=False),
        sa.Column("forecast", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("site_id", "day"),
    )
    op.create_table(
        "retention",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("day", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("site_id"),
    )
    op.create_table(
        "sessions",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("number", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("charger_id", sa.Text(), nullable=False),
        sa.Column("arrival_s", sa.Double(), nullable=False),
        sa.Column("request", postgresql.JSONB(), nullable=False),
        sa.Column("departed", sa.Boolean(), nullable=False),
        sa.Column("closed_s", sa.Double(), nullable=True),
        sa.Column("record", postgresql.JSONB(), nullable=True),
        sa.Column("register", postgresql.JSONB(), nullable=True),
        sa.PrimaryKeyConstraint("site_id", "id"),
    )
    op.create_index("sessions_by_charger", "sessions", ["site_id", "charger_id", "closed_s"])
    op.create_index("sessions_in_order", "sessions", ["site_id", "number"])
    op.create_index(
        "sessions_open",
        "sessions",
        ["site_id", "number"],
        postgresql_where=sa.text("closed_s IS NULL"),
    )
    op.create_table(
        "setpoints",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("serial", sa.BigInteger(), nullable=False),
        sa.Column("position", sa.Integer(), nullable=False),
        sa.Column("charger_id", sa.Text(), nullable=False),
        sa.Column("session_id", sa.Text(), nullable=False),
        sa.Column("power_kw", sa.Double(), nullable=False),
        sa.Column("current_a", sa.Double(), nullable=True),
        sa.Column("fallback_kw", sa.Double(), nullable=False),
        sa.Column("valid_until_s", sa.Double(), nullable=False),
        sa.Column("reason", sa.SmallInteger(), nullable=False),
        sa.PrimaryKeyConstraint("site_id", "serial", "position"),
    )
    op.create_table(
        "sites",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("settings", sa.Text(), nullable=False),
        sa.Column("created_s", sa.Double(), nullable=False),
        sa.Column("checkpoint", sa.LargeBinary(), nullable=False),
        sa.Column("polls", sa.LargeBinary(), nullable=False),
        sa.Column("summary", sa.LargeBinary(), nullable=False),
        sa.Column("serial", sa.BigInteger(), nullable=False),
        sa.Column("slot", sa.Integer(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("due_s", sa.Double(), nullable=False),
        sa.Column("shadow_ids", postgresql.JSONB(), nullable=False),
        sa.Column("price_posts", sa.BigInteger(), nullable=False),
        sa.Column("error", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "terms",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("slot", sa.Integer(), nullable=False),
        sa.Column("settings", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("site_id", "slot"),
    )
    op.create_table(
        "totals",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("slot", sa.Integer(), nullable=False),
        sa.Column("run", sa.Text(), nullable=False),
        sa.Column("period_s", sa.Double(), nullable=False),
        sa.Column("energy_kwh", sa.Double(), nullable=False),
        sa.Column("unpriced_kwh", sa.Double(), nullable=False),
        sa.Column("energy_cost", sa.Double(), nullable=False),
        sa.Column("shortfall_kwh", sa.Double(), nullable=False),
        sa.Column("delay_s", sa.Double(), nullable=False),
        sa.Column("cars", sa.Integer(), nullable=False),
        sa.Column("cars_short", sa.Integer(), nullable=False),
        sa.Column("pauses", sa.Integer(), nullable=False),
        sa.Column("peak_kw", sa.Double(), nullable=False),
        sa.Column("demand_cost", sa.Double(), nullable=False),
        sa.Column("worst_delay_s", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("site_id", "slot", "run"),
    )
    op.create_table(
        "unsettled",
        sa.Column("id", sa.BigInteger(), sa.Identity(), autoincrement=True, nullable=False),
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("day", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "usage",
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("slot", sa.Integer(), nullable=False),
        sa.Column("run", sa.Text(), nullable=False),
        sa.Column("cars_kwh", sa.Double(), nullable=False),
        sa.Column("building_kwh", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("site_id", "slot", "run"),
    )
    op.create_table(
        "shadows",
        sa.Column("id", sa.BigInteger(), sa.Identity(), autoincrement=True, nullable=False),
        sa.Column("site_id", sa.Text(), nullable=False),
        sa.Column("policy", sa.Text(), nullable=False),
        sa.Column("settings", sa.Text(), nullable=False),
        sa.Column("checkpoint", sa.LargeBinary(), nullable=False),
        sa.Column("serial", sa.BigInteger(), nullable=False),
        sa.Column("power_kw", sa.Double(), nullable=False),
        sa.Column("since_s", sa.Double(), nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(
            ["site_id"],
            ["sites.id"],
        ),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(op.f("ix_shadows_site_id"), "shadows", ["site_id"])
    op.create_table(
        "sign_ins",
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("token_digest", sa.Text(), nullable=False),
        sa.Column("key_id", sa.Text(), nullable=False),
        sa.Column("expires_s", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("digest"),
    )
    # A day's prices stay in their row, and what we compress is not compressed again.
    for table, column, storage in (
        ("prices", "actual", "PLAIN"),
        ("prices", "forecast", "PLAIN"),
        ("sites", "checkpoint", "EXTERNAL"),
        ("shadows", "checkpoint", "EXTERNAL"),
        ("journal", "inputs", "EXTERNAL"),
    ):
        op.execute(f"ALTER TABLE {table} ALTER {column} SET STORAGE {storage}")
