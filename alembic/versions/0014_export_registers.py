"""Each transaction's export registers."""

import sqlalchemy as sa

from alembic import op

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    op.add_column("transactions", sa.Column("start_export_kwh", sa.Double))
    op.add_column("transactions", sa.Column("end_export_kwh", sa.Double))
