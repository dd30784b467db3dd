"""The log of the grid operator's limits."""

import sqlalchemy as sa

from alembic import op

revision = "0015"
down_revision = "0014"


def upgrade() -> None:
    op.create_table(
        "grid_limits",
        sa.Column("number", sa.BigInteger, sa.Identity(), primary_key=True),
        sa.Column("site_id", sa.Text, nullable=False),
        sa.Column("record", sa.Text, nullable=False),
        sa.Column("start_s", sa.Double, nullable=False),
        sa.Column("end_s", sa.Double),
        sa.Column("drawn", sa.LargeBinary),
    )
    op.create_index("grid_limits_by_end", "grid_limits", ["site_id", "end_s"])
