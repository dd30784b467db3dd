"""Each site's webhook, and what it has been told."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.create_table(
        "webhooks",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("url", sa.Text, nullable=False),
        sa.Column("told", JSONB, nullable=False),
        sa.Column("due_s", sa.Double, nullable=False),
        sa.Column("sent_s", sa.Double),
        sa.Column("error", sa.Text),
    )
