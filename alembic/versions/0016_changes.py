"""The log of changed settings, and the switch for outside connections."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from alembic import op

revision = "0016"
down_revision = "0015"


def upgrade() -> None:
    op.create_table(
        "changes",
        sa.Column("number", sa.BigInteger, sa.Identity(), primary_key=True),
        sa.Column("site_id", sa.Text, nullable=False),
        sa.Column("at_s", sa.Double, nullable=False),
        sa.Column("author", sa.Text),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("setting", sa.Text),
        sa.Column("old", JSONB),
        sa.Column("new", JSONB),
    )
    op.create_index("changes_in_order", "changes", ["site_id", "number"])
    # The restore of an older backup has added it already.
    op.execute(
        "ALTER TABLE installation"
        " ADD COLUMN IF NOT EXISTS connections_off boolean NOT NULL DEFAULT false"
    )
