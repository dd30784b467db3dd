"""Each day's peaks within the hours of the site's demand charges."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("totals", sa.Column("daily_peaks", JSONB(none_as_null=True)))
