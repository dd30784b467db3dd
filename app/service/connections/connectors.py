"""The limits to send to stations' connectors, and the record of what they have accepted."""

import asyncio
from contextlib import suppress
from typing import Any

import msgspec
from redis import RedisError

from app.model.charging.polls import ConnectorOffer, PollRecord
from app.service.connections.handover import Reviser
from app.service.context import Service
from app.service.live.publish import rebuild
from app.service.live.render import offer_mark
from app.store.postgres.queries.charging import polls
from app.store.redis.live import CONNECTORS, awaited_field, connector_field

_decode = msgspec.json.Decoder(dict[str, ConnectorOffer]).decode
CHANGED, RECORDED, AWAITED = range(3)
"""The results of recording a profile: its offer has changed, it is recorded, or it is awaited."""


class ConnectorFeed:
    def __init__(self, service: Service, redis: Any, reviser: Reviser) -> None:
        self._service, self._redis, self._reviser = service, redis, reviser

    async def offers(self, site_id: str) -> dict[str, ConnectorOffer]:
        """Return the last decision's offers, by charger id."""
        with suppress(RedisError):
            if published := await self._service.live.read(self._redis, site_id, CONNECTORS):
                return _decode(published.items or "{}")
        fresh = await asyncio.to_thread(rebuild, self._service, site_id)
        return _decode(fresh.fields[CONNECTORS])

    async def sending(self, site_id: str, charger_id: str, offer: ConnectorOffer) -> bool:
        """Record a profile that is about to be sent. Return False if its offer has been withdrawn.

        It is recorded first, since it may arrive even though no answer comes back.
        """
        record = PollRecord(0, offer.draw_kw, offer.share_kw, 0, offer.valid_until_s)
        return await self._record(site_id, charger_id, record, offer_mark(offer)) != CHANGED

    async def accepted(self, site_id: str, charger_id: str, record: PollRecord) -> None:
        """Record an accepted profile, and start a decision if the last one waits for it."""
        if await self._record(site_id, charger_id, record, "") == AWAITED:
            self._reviser.start(site_id)

    async def _record(self, site_id: str, charger_id: str, record: PollRecord, mark: str) -> int:
        with suppress(RedisError):
            answer = await self._service.live.record(self._redis, site_id, charger_id, record, mark)
            if answer is not None:
                return answer
        return await asyncio.to_thread(self._in_postgres, site_id, charger_id, record, mark)

    def _in_postgres(self, site_id: str, charger_id: str, record: PollRecord, mark: str) -> int:
        """Do what the Redis script does, for when Redis is unavailable."""
        fresh = rebuild(self._service, site_id)
        if mark and fresh.fields.get(connector_field(charger_id)) != mark:
            return CHANGED
        with self._service.db.begin() as conn:
            record = msgspec.structs.replace(record, serial=fresh.serial)
            polls.save(conn, site_id, charger_id, record)
        return AWAITED if awaited_field(charger_id) in fresh.fields else RECORDED
