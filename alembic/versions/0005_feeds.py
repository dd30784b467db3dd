"""Price feeds, and meters that the service reads."""

import sqlalchemy as sa

from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "price_sources",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("settings", sa.Text, nullable=False),
        sa.Column("token", sa.Text),
        sa.Column("due_s", sa.Double, nullable=False),
        sa.Column("fetched_s", sa.Double),
        sa.Column("until_s", sa.Double),
        sa.Column("licence", sa.Text),
        sa.Column("error", sa.Text),
        sa.Column("failures", sa.Integer, nullable=False),
        sa.Column("version", sa.BigInteger, nullable=False),
        sa.Column("changed_s", sa.Double, nullable=False),
        sa.Column("prices", sa.LargeBinary),
    )
    op.create_table(
        "feeds",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("source_id", sa.Text, nullable=False),
        sa.Column("offered", sa.BigInteger, nullable=False),
        sa.Column("taken", sa.BigInteger, nullable=False),
        sa.Column("taken_until_s", sa.Double),
        sa.Column("refusal", sa.Text),
    )
    op.create_table(
        "meters",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("settings", sa.Text, nullable=False),
        sa.Column("password", sa.Text),
        sa.Column("reader", sa.Text),
        sa.Column("held_until_s", sa.Double, nullable=False),
        sa.Column("read_s", sa.Double),
        sa.Column("load_kw", sa.Double),
        sa.Column("error", sa.Text),
    )
