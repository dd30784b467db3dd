"""The Postgres schema. Times (`_s`) are seconds since the epoch; slots and days count from it.

Only small tables have foreign keys: checking one for each setpoint would double a tick's writes.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Identity,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    SmallInteger,
    Table,
    Text,
    UniqueConstraint,
)
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

LIVE = "live"
"""The name of the run that controls the cars. A shadow run is named after its policy."""

FORMER_TABLES = ("webhooks", "alarm_channels", "meters")
"""A database has these until it is migrated, so a backup and a restore must know them."""

metadata = MetaData()


def _key(name: str, kind: Any, *more: Any) -> Column[Any]:
    return Column(name, kind, *more, primary_key=True, autoincrement=bool(more))


def _required(name: str, kind: Any, *more: Any) -> Column[Any]:
    return Column(name, kind, *more, nullable=False)


def _zeros(*names: str) -> list[Column[Any]]:
    return [Column(name, Double, nullable=False, server_default="0") for name in names]


installation = Table(
    "installation",
    metadata,
    _key("id", SmallInteger),
    # Prefixes Redis keys, so that what another database left there is never used.
    _required("token", Text),
    Column("manual_now_s", Double),
    # Set by a restore: no other server is called.
    Column("connections_off", Boolean, nullable=False, server_default="false"),
)

# The checkpoint is in the row that is locked, so one statement both waits and reads the latest.
sites = Table(
    "sites",
    metadata,
    _key("id", Text),
    _required("settings", Text),
    _required("created_s", Double),
    _required("checkpoint", LargeBinary),
    _required("polls", LargeBinary),
    _required("summary", LargeBinary),
    # The latest decision. `serial` counts the site's decisions.
    _required("serial", BigInteger),
    _required("slot", Integer),
    _required("revision", Integer),
    _required("due_s", Double),
    _required("shadow_ids", JSONB),
    _required("price_posts", BigInteger),
    Column("error", Text),
)

decisions = Table(
    "decisions",
    metadata,
    _key("site_id", Text),
    _key("serial", BigInteger),
    _required("slot", Integer),
    _required("revision", Integer),
    _required("at_s", Double),
    _required("cause", Text),
    _required("policy", Text),
    _required("degraded", ARRAY(Text)),
    _required("safety_acted", Boolean),
    UniqueConstraint("site_id", "slot", "revision", name="decided_once"),
)

setpoints = Table(
    "setpoints",
    metadata,
    _key("site_id", Text),
    _key("serial", BigInteger),
    _key("position", Integer),
    _required("charger_id", Text),
    _required("session_id", Text),
    _required("power_kw", Double),
    Column("current_a", Double),
    _required("fallback_kw", Double),
    _required("valid_until_s", Double),
    _required("reason", SmallInteger),
)

# Polls that were answered without Redis, until the site's next decision takes them.
polls = Table(
    "polls",
    metadata,
    _key("site_id", Text),
    _key("charger_id", Text),
    _required("serial", BigInteger),
    _required("power_kw", Double),
    _required("fallback_kw", Double),
    _required("valid_until_s", Double),
    Column("power_until_s", Double, nullable=False, server_default="0"),
)

stations = Table(
    "stations",
    metadata,
    _key("site_id", Text),
    _key("id", Text),
    _required("digest", Text),
    _required("settings", Text),
    # We must send it, so it cannot be hashed.
    Column("upstream_password", Text),
    # The newest socket: its process's id in `processes`, a space, and a number.
    Column("connection", Text),
    Column("changed_s", Double),
    _required("facts", JSONB),
    _required("connectors", JSONB),
    Column("label", Text),
    # Counts the changes to the site's list of cards.
    Column("cards_version", Integer, nullable=False, server_default="0"),
)

commands = Table(
    "commands",
    metadata,
    _key("number", BigInteger, Identity()),
    _required("site_id", Text),
    _required("station_id", Text),
    _required("command", JSONB),
    _required("sender", Text),
    _required("at_s", Double),
    # By the database's clock. Null once a process has taken it to send.
    Column("send_by_s", Double),
    Column("status", Text),
    Column("answer", JSONB(none_as_null=True)),
    Index("commands_in_order", "site_id", "station_id", "number"),
    Index("commands_waiting", "send_by_s"),
)

# Processes that hold stations' sockets. One that has not written for a while has died.
# This table and the next keep their stored names, which differ from their names in Python.
processes = Table(
    "hubs",
    metadata,
    _key("id", Text),
    _required("alive_s", Double),
)

# Identities that tried to connect and were refused.
unknown_stations = Table(
    "strangers",
    metadata,
    _key("site_id", Text),
    _key("identity", Text),
    _required("cause", Text),
    _required("address", Text),
    _required("at_s", Double),
)

transactions = Table(
    "transactions",
    metadata,
    _key("number", BigInteger, Identity()),
    _required("site_id", Text),
    _required("station_id", Text),
    Column("connector", Integer),
    Column("ocpp_id", Text),
    Column("fingerprint", Text),
    Column("driver_id", Text),
    _required("has_car", Boolean),
    _required("has_start", Boolean),
    _required("start_s", Double),
    Column("start_kwh", Double),
    Column("end_s", Double),
    Column("end_kwh", Double),
    Column("session_id", Text),
    Column("has_stop", Boolean, nullable=False, server_default="false"),
    Column("last_kwh", Double),
    Column("start_soc_percent", Double),
    Column("end_soc_percent", Double),
    Column("signed", ARRAY(Text), nullable=False, server_default="{}"),
    Column("flag", Text),
    Column("reviewed_by", Text),
    Column("start_export_kwh", Double),
    Column("end_export_kwh", Double),
    Index("transactions_by_session", "site_id", "session_id"),
    Index("transactions_by_id", "site_id", "station_id", "ocpp_id"),
    Index("transactions_by_fingerprint", "site_id", "station_id", "fingerprint"),
    Index("transactions_by_end", "site_id", "end_s"),
)

Index(
    "transactions_flagged",
    transactions.c.site_id,
    postgresql_where=transactions.c.flag.is_not(None) & transactions.c.reviewed_by.is_(None),
)

sessions = Table(
    "sessions",
    metadata,
    _key("site_id", Text),
    _key("id", Text),
    _required("number", BigInteger, Identity()),
    _required("charger_id", Text),
    _required("arrival_s", Double),
    _required("request", JSONB),
    _required("departed", Boolean),
    # Both null while the session is open: its figures are then in the checkpoint.
    Column("closed_s", Double),
    Column("record", JSONB),
    # Its meter's last reading, from which a late reading is counted. Null for none.
    Column("register", JSONB),
    Column("driver_id", Text),
    Index("sessions_by_charger", "site_id", "charger_id", "closed_s"),
    Index("sessions_in_order", "site_id", "number"),
)
Index(
    "sessions_open",
    sessions.c.site_id,
    sessions.c.number,
    postgresql_where=sessions.c.closed_s.is_(None),
)

Index(
    "sessions_by_driver",
    sessions.c.site_id,
    sessions.c.driver_id,
    postgresql_where=sessions.c.driver_id.is_not(None),
)

# What estimates are made from: sessions that have closed, and those imported.
visits = Table(
    "visits",
    metadata,
    _key("site_id", Text),
    _key("charger_id", Text),
    _key("arrival_s", Double),
    Column("driver_id", Text),
    _required("stay_h", Double),
    _required("energy_kwh", Double),
    _required("was_full", Boolean),
    Column("stated_stay_h", Double),
    Column("stated_energy_kwh", Double),
    # Retention counts from here, or an old export would be gone by midnight.
    _required("stored_s", Double),
    Index("visits_in_order", "site_id", "arrival_s"),
    Index("visits_by_driver", "site_id", "driver_id", "arrival_s"),
)

drivers = Table(
    "drivers",
    metadata,
    _key("site_id", Text),
    _key("id", Text),
    _required("settings", Text),
    # The settings that it had under each spelling, if ids that differed by case were merged.
    Column("merged", JSONB(none_as_null=True)),
    # False if only the driver has set anything, which does not put the card on the list.
    Column("is_listed", Boolean, nullable=False, server_default="true"),
    # When it was put on the list. Null for one that was there before this was kept.
    Column("listed_s", Double),
    # The digest of the token in the driver's personal link.
    Column("token_digest", Text, unique=True),
)

# Digests of the cards of blocked drivers who were forgotten.
blocked_cards = Table(
    "blocked_cards",
    metadata,
    _key("site_id", Text),
    _key("digest", Text),
)

closed_months = Table(
    "closed_months",
    metadata,
    _key("site_id", Text),
    _key("month", Text),
    _required("bills", Text),
)

# Every RFID card or other id that identifies a driver, in lower case.
cards = Table(
    "cards",
    metadata,
    _key("site_id", Text),
    _key("card", Text),
    _required("driver_id", Text),
    Column("refused_s", Double),
    Index("cards_by_driver", "site_id", "driver_id"),
)

# A token is printed on a wall, and must be printable again, so it is not hashed.
driver_links = Table(
    "driver_links",
    metadata,
    _key("site_id", Text),
    _key("charger_id", Text),
    Column("token", Text, nullable=False, unique=True),
)

# Each array is a UTC day of little-endian doubles, NaN where nothing was posted.
prices = Table(
    "prices",
    metadata,
    _key("site_id", Text),
    _key("day", Integer),
    _required("actual", LargeBinary),
    _required("forecast", LargeBinary),
)

bookings = Table(
    "bookings",
    metadata,
    _key("site_id", Text),
    _key("id", Text),
    _required("arrival_s", Double),
    _required("departure_s", Double),
    _required("energy_kwh", Double),
    _required("max_power_kw", Double),
    Column("charger_id", Text),
    Column("driver_id", Text),
    Column("weekdays", ARRAY(Text), nullable=False, server_default="{}"),
    Column("target_soc_percent", Double),
    Column("battery_kwh", Double),
    # The booked arrival that a car last took over, and that car.
    Column("taken_s", Double),
    Column("session_id", Text),
    Index("bookings_by_arrival", "site_id", "arrival_s"),
)

shadows = Table(
    "shadows",
    metadata,
    _key("id", BigInteger, Identity()),
    Column("site_id", Text, ForeignKey("sites.id"), nullable=False, index=True),
    _required("policy", Text),
    _required("settings", Text),
    _required("checkpoint", LargeBinary),
    # The last journal entry that it has consumed.
    _required("serial", BigInteger),
    _required("power_kw", Double),
    # Null if it has seen every car of the site.
    Column("since_s", Double),
    Column("error", Text),
)

# The inputs of each live decision, until every shadow has replayed it.
journal = Table(
    "journal",
    metadata,
    _key("site_id", Text),
    _key("serial", BigInteger),
    _required("inputs", LargeBinary),
    # Null if unchanged.
    Column("settings", Text),
    # After a jump of the clock: the time of the previous decision, on the new clock.
    Column("redated_s", Double),
)

# Each run's energy in each slot.
usage = Table(
    "usage",
    metadata,
    _key("site_id", Text),
    _key("slot", Integer),
    _key("run", Text),
    _required("cars_kwh", Double),
    _required("building_kwh", Double),
    *_zeros("battery_kwh", "lent_kwh", "wear_cost", "stored_kwh", "refill_kwh"),
)

# The live run's and greedy's `cars_kwh` in `usage`, by session.
draws = Table(
    "draws",
    metadata,
    _key("site_id", Text),
    _key("slot", Integer),
    Column("run", Text, primary_key=True, server_default=LIVE),
    _required("by_session", LargeBinary),
)

# What each live session lent, by the efficiency and the price of wear of that time.
loans = Table(
    "loans",
    metadata,
    _key("site_id", Text),
    _key("slot", Integer),
    _key("session_id", Text),
    *_zeros("lent_kwh", "refill_kwh", "wear_cost"),
)

# How each run's sessions ended.
outcomes = Table(
    "outcomes",
    metadata,
    _key("site_id", Text),
    _key("slot", Integer),
    _key("run", Text),
    _key("session_id", Text),
    _required("short_kwh", Double),
    _required("delay_s", Double),
    _required("pauses", Integer),
)

# The settings that price energy, from the slot in which they were set.
terms = Table(
    "terms",
    metadata,
    _key("site_id", Text),
    _key("slot", Integer),
    _required("settings", Text),
)

# One row per run and UTC day, or part of a day where a billing period or new terms begin.
totals = Table(
    "totals",
    metadata,
    _key("site_id", Text),
    _key("slot", Integer),
    _key("run", Text),
    _required("period_s", Double),
    _required("energy_kwh", Double),
    _required("unpriced_kwh", Double),
    _required("energy_cost", Double),
    _required("shortfall_kwh", Double),
    _required("delay_s", Double),
    _required("cars", Integer),
    _required("cars_short", Integer),
    _required("pauses", Integer),
    _required("peak_kw", Double),
    _required("demand_cost", Double),
    _required("worst_delay_s", Double),
    Column("daily_peaks", JSONB(none_as_null=True)),
    *_zeros("lent_kwh", "refill_kwh", "storage_cost", "stored_kwh", "price_sum", "priced_slots"),
    *_zeros("building_cost"),
)

# Past days whose totals are out of date. A day may repeat, so that writers never wait here.
unsettled = Table(
    "unsettled",
    metadata,
    _key("id", BigInteger, Identity()),
    _required("site_id", Text),
    _required("day", Integer),
)

# Before `day`, a site has only daily totals: its figures by slot have been deleted.
retention = Table(
    "retention",
    metadata,
    _key("site_id", Text),
    _required("day", Integer),
)

# A cache for the metrics. `stamp` tells what the figures were worked out from.
lifetimes = Table(
    "lifetimes",
    metadata,
    _key("site_id", Text),
    _required("slot", Integer),
    _required("stamp", Text),
    _required("figures", LargeBinary),
)

# What is fetched once for all the sites that want it. The id is a digest of settings and token.
price_sources = Table(
    "price_sources",
    metadata,
    _key("id", Text),
    _required("kind", Text),
    Column("until_s", Double),
    Column("licence", Text),
    # Counts the changes to `prices`. The last one changed nothing before `changed_s`.
    _required("version", BigInteger),
    _required("changed_s", Double),
    Column("prices", LargeBinary),
)

feeds = Table(
    "feeds",
    metadata,
    _key("site_id", Text),
    _key("id", Text),
    _required("source_id", Text),
    # The source's version that was last offered to the site, and the last that it accepted.
    _required("offered", BigInteger),
    _required("taken", BigInteger),
    Column("taken_until_s", Double),
    Column("refusal", Text),
)

jobs = Table(
    "jobs",
    metadata,
    _key("site_id", Text),
    _key("kind", Text),
    _key("id", Text),
    _required("settings", Text),
    Column("secret", Text),
    # Counts its replacements, so that a run of the old settings stores nothing.
    Column("revision", BigInteger, nullable=False, server_default="0"),
    _required("state", JSONB),
    _required("due_s", Double),
    # The lease: the one run that holds the job, and until when by the database's clock.
    Column("holder", Text, unique=True),
    Column("held_until_s", Double, nullable=False, server_default="0"),
    Column("succeeded_s", Double),
    Column("error", Text),
    _required("failures", Integer),
)

alarms = Table(
    "alarms",
    metadata,
    _key("number", BigInteger, Identity()),
    _required("site_id", Text),
    _required("kind", Text),
    Column("subject", Text),
    _required("text", Text),
    _required("raised_s", Double),
    Column("cleared_s", Double),
    _required("times", Integer),
    Index("alarms_in_order", "site_id", "number"),
    Index("alarms_by_end", "cleared_s", "site_id"),
)

# The log of grid limits. Present and future ones are also in the site's row, beside its settings.
grid_limits = Table(
    "grid_limits",
    metadata,
    _key("number", BigInteger, Identity()),
    _required("site_id", Text),
    _required("record", Text),
    _required("start_s", Double),
    Column("end_s", Double),
    Column("drawn", LargeBinary),
    Index("grid_limits_by_end", "site_id", "end_s"),
)

# Who changed which setting, by the database's clock. It holds no secret.
changes = Table(
    "changes",
    metadata,
    _key("number", BigInteger, Identity()),
    _required("site_id", Text),
    _required("at_s", Double),
    Column("author", Text),
    _required("subject", Text),
    Column("setting", Text),
    Column("old", JSONB),
    Column("new", JSONB),
    Index("changes_in_order", "site_id", "number"),
)

api_keys = Table(
    "api_keys",
    metadata,
    _key("id", Text),
    Column("digest", Text, nullable=False, unique=True),
    _required("name", Text),
    _required("role", Text),
    # Null for every site.
    Column("sites", ARRAY(Text)),
    Column("charger_id", Text),
    _required("created_s", Double),
    Column("revoked_s", Double),
    # Redis has not been told of the change yet. The column keeps its stored name.
    Column("lingering", Boolean, key="revocation_pending", nullable=False),
)
Index("api_keys_lingering", api_keys.c.id, postgresql_where=api_keys.c.revocation_pending)

# Browsers signed in to the console. A row counts only while its key is in force.
sign_ins = Table(
    "sign_ins",
    metadata,
    _key("digest", Text),
    _required("token_digest", Text),
    _required("key_id", Text),
    _required("expires_s", Double),
)
