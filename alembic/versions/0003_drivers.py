"""Drivers, their visits and links, and what each session drew."""

import sqlalchemy as sa

from alembic import op

revision = "0003"
down_revision = "0002"

# Every session so far had a stated departure and energy. Reason 14 is `left_short`.
_LEARN_FROM_SESSIONS = """
    INSERT INTO visits (site_id, charger_id, arrival_s, stay_h, energy_kwh, was_full,
                        stated_stay_h, stated_energy_kwh, stored_s)
    SELECT site_id, charger_id, arrival_s, (end_s - arrival_s) / 3600, r.delivered_kwh,
           r.reason <> 14, (r.departure_s - arrival_s) / 3600, nullif(r.energy_kwh, 0), closed_s
    FROM sessions,
         jsonb_to_record(record) AS r(
             departure_s float8, energy_kwh float8, delivered_kwh float8, reason int, closed_by text
         ),
         LATERAL (SELECT CASE r.closed_by WHEN 'departure' THEN closed_s
                                          ELSE least(closed_s, r.departure_s) END AS end_s) AS e
    WHERE closed_s IS NOT NULL AND r.delivered_kwh > 0 AND least(end_s, r.departure_s) > arrival_s
    ON CONFLICT DO NOTHING
"""


def upgrade() -> None:
    op.add_column("sessions", sa.Column("driver_id", sa.Text))
    op.create_index(
        "sessions_by_driver",
        "sessions",
        ["site_id", "driver_id"],
        postgresql_where=sa.text("driver_id IS NOT NULL"),
    )
    op.create_table(
        "visits",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("charger_id", sa.Text, primary_key=True),
        sa.Column("arrival_s", sa.Double, primary_key=True),
        sa.Column("driver_id", sa.Text),
        sa.Column("stay_h", sa.Double, nullable=False),
        sa.Column("energy_kwh", sa.Double, nullable=False),
        sa.Column("was_full", sa.Boolean, nullable=False),
        sa.Column("stated_stay_h", sa.Double),
        sa.Column("stated_energy_kwh", sa.Double),
        sa.Column("stored_s", sa.Double, nullable=False),
    )
    op.create_index("visits_in_order", "visits", ["site_id", "arrival_s"])
    op.create_index("visits_by_driver", "visits", ["site_id", "driver_id", "arrival_s"])
    op.execute(_LEARN_FROM_SESSIONS)
    op.create_table(
        "drivers",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("settings", sa.Text, nullable=False),
    )
    op.create_table(
        "driver_links",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("charger_id", sa.Text, primary_key=True),
        sa.Column("token", sa.Text, nullable=False, unique=True),
    )
    op.create_table(
        "draws",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("slot", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("by_session", sa.LargeBinary, nullable=False),
    )
