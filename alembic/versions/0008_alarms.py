"""The history of alarms, and e-mail and a heartbeat beside the webhook."""

import sqlalchemy as sa

from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.rename_table("webhooks", "alarm_channels")
    op.alter_column("alarm_channels", "url", new_column_name="address")
    channel = sa.Column("channel", sa.Text, nullable=False, server_default="webhook")
    op.add_column("alarm_channels", channel)
    op.alter_column("alarm_channels", "channel", server_default=None)
    op.add_column("alarm_channels", sa.Column("format", sa.Text))
    op.drop_constraint("webhooks_pkey", "alarm_channels")
    op.create_primary_key("alarm_channels_pkey", "alarm_channels", ["site_id", "channel"])
    op.create_table(
        "alarms",
        sa.Column("number", sa.BigInteger, sa.Identity(), primary_key=True),
        sa.Column("site_id", sa.Text, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("subject", sa.Text),
        sa.Column("text", sa.Text, nullable=False),
        sa.Column("raised_s", sa.Double, nullable=False),
        sa.Column("cleared_s", sa.Double),
        sa.Column("times", sa.Integer, nullable=False),
    )
    op.create_index("alarms_in_order", "alarms", ["site_id", "number"])
    op.create_index("alarms_by_end", "alarms", ["cleared_s", "site_id"])
