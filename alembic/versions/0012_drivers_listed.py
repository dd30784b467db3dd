"""When each driver was put on the list."""

import sqlalchemy as sa

from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.add_column("drivers", sa.Column("listed_s", sa.Double))
