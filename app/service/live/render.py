"""Renders a decision into the form that Redis holds, ready for chargers and for the regulator."""

from collections.abc import Sequence

from msgspec import Struct, structs

from app.control import readout
from app.control.limits.wiring import wiring_of
from app.control.regulator.plan import Plan, plan_of
from app.control.regulator.regulate import reasons
from app.control.safety.connectors import HOLD_S
from app.control.state.cars import Cars
from app.control.state.checkpoint import Checkpoint
from app.control.state.regulation import Regulation
from app.model.charging.car_states import LendingStop
from app.model.charging.polls import ConnectorOffer, PollBook, PollRecord
from app.model.codec import decode, encode
from app.model.events import ConnectorRating
from app.model.results import BatterySetpoint, Reason, Setpoint
from app.model.site.settings import Site
from app.model.slots import SLOT_S, iso, slot_of
from app.store.postgres.database import to_json
from app.store.postgres.queries.site import sites
from app.store.redis.live import (
    BATTERIES,
    CONNECTORS,
    QUEUES,
    SETPOINTS,
    Publication,
    awaited_field,
    charger_field,
    connector_field,
)

REASON_NAMES = {reason: reason.name.lower() for reason in Reason}


def setpoint_fields(point: Setpoint) -> dict[str, object]:
    return {
        "charger_id": point.charger_id,
        "session_id": point.session_id,
        "power_kw": point.power_kw,
        "current_a": point.current_a,
        "valid_until": iso(point.valid_until_s),
        "fallback_kw": point.fallback_kw,
        "reason": REASON_NAMES[point.reason],
    }


def battery_fields(point: BatterySetpoint) -> dict[str, object]:
    return {"id": point.id, "power_kw": point.power_kw, "valid_until": iso(point.valid_until_s)}


class Offers(Struct, frozen=True):
    """What a decision offers the chargers."""

    setpoints: list[Setpoint]
    connectors: dict[str, ConnectorOffer]
    batteries: list[BatterySetpoint] = []

    def fields(self) -> dict[str, str]:
        """Return the offers as fields of the site's hash in Redis."""
        points = {
            charger_field(point.charger_id): to_json(setpoint_fields(point)).decode()
            for point in self.setpoints
        }
        return {
            **points,
            **{connector_field(name): offer_mark(offer) for name, offer in self.connectors.items()},
            CONNECTORS: to_json(self.connectors).decode(),
            BATTERIES: ",".join(to_json(battery_fields(p)).decode() for p in self.batteries),
            SETPOINTS: ",".join(points.values()),
        }


class LivePlan(Struct, frozen=True):
    """All that the regulator needs of a decision, so that it can do without Postgres."""

    settings: str
    """The site's settings as JSON, less the chargers, which are compiled into the plan."""
    plan: Plan
    regulation: Regulation
    """The regulator's state as the decision left it."""
    offers: Offers
    kw_per_a: list[float | None]
    """For each car: its charger's kW per amp, or None if the charger is not declared."""
    records: dict[str, PollRecord]

    @property
    def site(self) -> Site:
        return sites.parse_settings(self.settings)

    def offers_in(self, state: Regulation) -> Offers:
        """Return the decision's offers with the regulator's setpoints."""
        why = reasons(self.plan.bounds, state)
        lent_kw = self.plan.bounds.discharge_kw
        power_kw = state.log.offered_kw[-1] - (0 if lent_kw is None else lent_kw)
        given = power_kw.tolist(), why.tolist(), self.kw_per_a
        points = [
            structs.replace(
                point,
                power_kw=kw,
                current_a=kw_per_a and readout.amps(kw, kw_per_a),
                reason=Reason(reason),
            )
            for point, kw, reason, kw_per_a in zip(self.offers.setpoints, *given, strict=True)
        ]
        connectors = dict(self.offers.connectors)
        for point in points:
            if offer := connectors.get(point.charger_id):
                connectors[point.charger_id] = structs.replace(offer, power_kw=point.power_kw)
        return Offers(
            points, connectors, readout.battery_setpoints(self.site, state, self.plan.at_s)
        )


def render(
    site_id: str,
    serial: int,
    site: Site,
    checkpoint: Checkpoint,
    setpoints: list[Setpoint],
    book: PollBook,
) -> Publication:
    batteries = readout.battery_setpoints(site, checkpoint.regulation, checkpoint.now_s)
    offers = Offers(setpoints, connector_offers(site, checkpoint, setpoints, book), batteries)
    fields = {
        **{charger_field(charger.id): "" for charger in site.chargers},
        **offers.fields(),
        **{awaited_field(charger_id): "" for charger_id in book.awaited},
        QUEUES: ",".join(to_json(queue).decode() for queue in _queues_with_plans(checkpoint)),
    }
    slot_start = iso(slot_of(checkpoint.now_s) * SLOT_S)
    plan = _live_plan(site, checkpoint, offers, book)
    return Publication(site_id, serial, slot_start, checkpoint.valid_until_s, fields, plan)


def _live_plan(site: Site, checkpoint: Checkpoint, offers: Offers, book: PollBook) -> bytes | None:
    """Encode what the regulator needs, or return None if there is nothing to regulate."""
    if checkpoint.bounds is None:
        return None
    chargers = map(wiring_of(site).charger, checkpoint.cars.charger_id)
    live = LivePlan(
        settings=sites.dump_settings(site, exclude={"chargers"}),
        plan=plan_of(site, checkpoint, checkpoint.bounds),
        regulation=checkpoint.regulation,
        offers=offers,
        kw_per_a=[charger.kw_per_a if charger else None for charger in chargers],
        records=book.records,
    )
    return encode(live)


def connector_offers(
    site: Site, checkpoint: Checkpoint, setpoints: Sequence[Setpoint], book: PollBook
) -> dict[str, ConnectorOffer]:
    points = {point.charger_id: point for point in setpoints if book.connectors}
    valid_until_s, awaited = checkpoint.valid_until_s, set(book.awaited)
    allows_lending = _lending_changes(checkpoint.cars) if book.connectors else {}
    return {
        name: ConnectorOffer(
            has_car=name in points,
            power_kw=points[name].power_kw if name in points else 0,
            until_s=points[name].valid_until_s if name in points else valid_until_s,
            fallback_kw=points[name].fallback_kw if name in points else 0,
            share_kw=checkpoint.shares_kw.get(name, 0),
            hold_s=HOLD_S if wiring_of(site).rows else 0,
            valid_until_s=valid_until_s,
            wiring=as_wired(site, name, rating),
            is_awaited=name in awaited,
            allows_lending=allows_lending.get(name),
        )
        for name, rating in book.connectors.items()
    }


def _lending_changes(cars: Cars) -> dict[str, bool]:
    """Return the chargers at which discharging is to be switched on (True) or off (False).

    On is for a driver's opt-in that the car has not taken up. Off is for a car that lent too much.
    """
    is_new = (cars.asked.lend_kwh > 0) & (cars.asked.max_discharge_kw == 0) & (cars.loan.stop == 0)
    rows = (is_new | (cars.loan.stop == LendingStop.EXCEEDED)).nonzero()[0]
    return {cars.charger_id[car]: bool(is_new[car]) for car in rows}


def as_wired(site: Site, charger_id: str, rating: ConnectorRating) -> ConnectorRating:
    """Return a connector's rating by the site's wiring, or `rating` if it is not declared there."""
    charger = wiring_of(site).charger(charger_id)
    return (
        ConnectorRating(
            charger.kw_per_a, charger.phase_count, charger.max_current_a, rating.can_discharge
        )
        if charger
        else rating
    )


def offer_mark(offer: ConnectorOffer) -> str:
    """Return a short text that changes whenever the offer does, for Redis to compare."""
    return f"{offer.power_kw:.6f} {offer.share_kw:.6f} {offer.until_s:.0f}"


def _queues_with_plans(checkpoint: Checkpoint) -> list[dict[str, object]]:
    plans_kw = readout.plans_kw(checkpoint)
    queues = readout.queues(checkpoint)
    return [structs.asdict(queue) | {"plans_kw": plans_kw[queue.group]} for queue in queues]


def render_row(row: sites.SiteRow) -> Publication:
    """Render the last decision that is stored in a site's row."""
    checkpoint, book = decode(row.checkpoint, Checkpoint), decode(row.polls, PollBook)
    points = readout.setpoints(row.site, checkpoint)
    return render(row.id, row.serial, row.site, checkpoint, points, book)
