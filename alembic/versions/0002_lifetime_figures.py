"""Keep each site's figures ready for the metrics."""

import sqlalchemy as sa

from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "lifetimes",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("slot", sa.Integer, nullable=False),
        sa.Column("stamp", sa.Text, nullable=False),
        sa.Column("figures", sa.LargeBinary, nullable=False),
    )
