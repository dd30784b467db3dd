"""The Lua that runs in Redis. KEYS are the serials, the site, the API keys and the site's polls."""

# ARGV: site, serial, fields, checkpoint, channel
_PUBLISH = """
local held = tonumber(redis.call('HGET', KEYS[1], ARGV[1]))
if held and held >= tonumber(ARGV[2]) then return held end
local before = redis.call('HGET', KEYS[2], 'stamp')
redis.call('UNLINK', KEYS[2])
local fields = cmsgpack.unpack(ARGV[3])
for i = 1, #fields, 2000 do
    redis.call('HSET', KEYS[2], unpack(fields, i, math.min(i + 1999, #fields)))
end
redis.call('HSET', KEYS[2], 'checkpoint', ARGV[4])
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
if not held then redis.call('UNLINK', KEYS[4]) end
redis.call('HSETNX', KEYS[4], '', ARGV[2])
if not held or before ~= redis.call('HGET', KEYS[2], 'stamp') then
    redis.pcall('PUBLISH', ARGV[5], ARGV[1])
end
return held or 0
"""

# ARGV: the key's digest, site, field
_READ = """
local key = redis.call('HGET', KEYS[3], ARGV[1])
if not key then return {} end
if redis.call('HEXISTS', KEYS[1], ARGV[2]) == 0 then return {key} end
local found = redis.call('HMGET', KEYS[2], 'slot_start', ARGV[3])
if not found[1] then return {key} end
return {key, found[1], found[2] or ''}
"""

# ARGV: the key's digest, site, charger or '', '1' for a request that was held, and the time.
# It checks the key itself, since a poll that is refused afterwards must leave no record.
_POLL = """
local text = redis.call('HGET', KEYS[3], ARGV[1])
if not text then return {} end
local serial = redis.call('HGET', KEYS[1], ARGV[2])
if not serial then return {text} end
local key, charger = cjson.decode(text), ARGV[3]
local own = key.charger_id ~= cjson.null and key.charger_id
if charger == '' and own then charger = own end
local field = charger == '' and 'setpoints' or 'c:' .. charger
local slot_start, items, valid_until, awaited = unpack(
    redis.call('HMGET', KEYS[2], 'slot_start', field, 'valid_until_s', 'w:' .. charger))
if not slot_start or tonumber(valid_until) <= tonumber(ARGV[5]) then return {text} end
local answer = {text, slot_start, items or ''}

local here = key.sites == cjson.null
for _, site in ipairs(here and {} or key.sites) do here = here or site == ARGV[2] end
local drives = own == charger or key.role == 'operator' or key.role == 'admin'
if charger == '' or not (here and drives) or key.revoked_s ~= cjson.null then return answer end

local last = redis.call('HGET', KEYS[4], charger)
if not last and (not items or ARGV[4] == '1') then return answer end
local record = {tonumber(serial), 0, 0, tonumber(valid_until)}
if items and items ~= '' then
    local point = cjson.decode(items)
    record[2], record[3] = point.power_kw, point.fallback_kw
end
if ARGV[4] == '1' then
    -- The link may have died while it waited, so it may be on either setpoint until it asks again.
    last = cmsgpack.unpack(last)
    if last[2] > record[2] or last[3] > record[3] or last[4] < record[4] then awaited = false end
    record = {record[1], math.max(last[2], record[2]), math.max(last[3], record[3]), last[4]}
end
redis.call('HSET', KEYS[4], charger, cmsgpack.pack(record))
if awaited then answer[4] = 1 end
return answer
"""

# ARGV: site
_POLLS = """
local serial = redis.call('HGET', KEYS[1], ARGV[1])
if not serial then return {0, {}} end
return {serial, redis.call('HGETALL', KEYS[4])}
"""

SCRIPTS = {
    "publish": _PUBLISH,
    "read": _READ,
    "poll": _POLL,
    "polls": _POLLS,
    "serial": "return redis.call('HGET', KEYS[1], ARGV[1])",
    "serials": "return redis.call('HGETALL', KEYS[1])",
    "key": "return redis.call(ARGV[1], KEYS[3], ARGV[2], ARGV[3])",
}
