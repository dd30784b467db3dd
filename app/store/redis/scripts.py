"""The Lua that runs in Redis.

KEYS are the serials, the site, the API keys, the site's polls, and the sites' regulator times.
"""

# ARGV: site, serial, fields, channel, the regulator's version that was read or '', its time or ''
_STORE = """
local fields = cmsgpack.unpack(ARGV[3])
for i = 1, #fields, 2000 do
    redis.call('HSET', KEYS[2], unpack(fields, i, math.min(i + 1999, #fields)))
end
if ARGV[6] == '' then redis.call('ZREM', KEYS[5], ARGV[1])
else redis.call('ZADD', KEYS[5], ARGV[6], ARGV[1]) end
"""

# Returns the serial that it found, or -1 if the regulator has moved on since it was read.
_PUBLISH = f"""
local held = tonumber(redis.call('HGET', KEYS[1], ARGV[1]))
if held and held >= tonumber(ARGV[2]) then return held end
local before, version = unpack(redis.call('HMGET', KEYS[2], 'stamp', 'version'))
if held and ARGV[5] ~= '' and (version or '0') ~= ARGV[5] then return -1 end
redis.call('UNLINK', KEYS[2])
{_STORE}
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
if not held then redis.call('UNLINK', KEYS[4]) end
redis.call('HSETNX', KEYS[4], '', ARGV[2])
if not held or before ~= redis.call('HGET', KEYS[2], 'stamp') then
    redis.pcall('PUBLISH', ARGV[4], ARGV[1])
end
return held or 0
"""

# ARGV as for a publication. Returns 0 if a decision or the regulator has been quicker.
_REGULATE = f"""
local before, version = unpack(redis.call('HMGET', KEYS[2], 'stamp', 'version'))
if redis.call('HGET', KEYS[1], ARGV[1]) ~= ARGV[2] or version ~= ARGV[5] then return 0 end
{_STORE}
if before ~= redis.call('HGET', KEYS[2], 'stamp') then redis.pcall('PUBLISH', ARGV[4], ARGV[1]) end
return 1
"""

# ARGV: site
_REGULATOR = """
local serial = redis.call('HGET', KEYS[1], ARGV[1])
if not serial then return {0, false, false, false, {}} end
local version, plan, state = unpack(redis.call('HMGET', KEYS[2], 'version', 'plan', 'regulation'))
return {serial, version, plan, state, plan and redis.call('HGETALL', KEYS[4]) or {}}
"""

# ARGV: site, field
_READ = """
if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 0 then return {} end
local slot_start, items = unpack(redis.call('HMGET', KEYS[2], 'slot_start', ARGV[2]))
if not slot_start then return {} end
return {slot_start, items or ''}
"""

# ARGV: site, charger or '', a `Recording`, the time, and a key's digest and text or two ''.
# The caller has checked the key. This only makes sure that it is still the same.
_POLL = """
local site, charger, recording, now = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])
if ARGV[5] ~= '' and redis.call('HGET', KEYS[3], ARGV[5]) ~= ARGV[6] then return {} end
local serial = redis.call('HGET', KEYS[1], site)
if not serial then return {} end
local field = charger == '' and 'setpoints' or 'c:' .. charger
local slot_start, items, valid_until, awaited, batteries = unpack(redis.call(
    'HMGET', KEYS[2], 'slot_start', field, 'valid_until_s', 'w:' .. charger, 'batteries'))
if not slot_start or tonumber(valid_until) <= now then return {} end
local answer = {slot_start, items or ''}
if charger == '' then return {slot_start, items or '', 0, batteries or ''} end
if recording == 'none' then return answer end

local last = redis.call('HGET', KEYS[4], charger)
if not last and (not items or recording == 'sent') then return answer end
local power, fallback, expiry = 0, 0, tonumber(valid_until)
if items and items ~= '' then
    local point = cjson.decode(items)
    power, fallback = point.power_kw, point.fallback_kw
end
if recording == 'sent' then
    local _, old_power, old_fallback, old_expiry = unpack(cmsgpack.unpack(last))
    if old_power > power or old_fallback > fallback or old_expiry < expiry then awaited = false end
    power, fallback = math.max(old_power, power), math.max(old_fallback, fallback)
    expiry = old_expiry
end
redis.call('HSET', KEYS[4], charger, cmsgpack.pack({tonumber(serial), power, fallback, expiry}))
if awaited then answer[3] = 1 end
return answer
"""

# ARGV: site, charger, the offer that must still be current or '', and a record.
# Returns 0 if the offer has changed, 2 if the last decision waits for this charger, and else 1.
_RECORD = """
local serial = redis.call('HGET', KEYS[1], ARGV[1])
if not serial then return false end
local offer, awaited = unpack(redis.call('HMGET', KEYS[2], 'b:' .. ARGV[2], 'w:' .. ARGV[2]))
if ARGV[3] ~= '' and offer ~= ARGV[3] then return 0 end
local new = {tonumber(serial), unpack(cmsgpack.unpack(ARGV[4]), 2)}
local last = redis.call('HGET', KEYS[4], ARGV[2])
if last and new[4] == 0 then
    for i, old in ipairs(cmsgpack.unpack(last)) do new[i] = math.max(new[i], old) end
end
redis.call('HSET', KEYS[4], ARGV[2], cmsgpack.pack(new))
return awaited and 2 or 1
"""

# ARGV: site
_POLLS = """
local serial = redis.call('HGET', KEYS[1], ARGV[1])
if not serial then return {0, {}} end
return {serial, redis.call('HGETALL', KEYS[4])}
"""

# ARGV: the time
_TAKE_DUE = """
local due = redis.call('ZRANGEBYSCORE', KEYS[5], '-inf', ARGV[1])
redis.call('ZREMRANGEBYSCORE', KEYS[5], '-inf', ARGV[1])
return due
"""

SCRIPTS = {
    "publish": _PUBLISH,
    "regulate": _REGULATE,
    "regulator": _REGULATOR,
    "take_due": _TAKE_DUE,
    "read": _READ,
    "poll": _POLL,
    "record": _RECORD,
    "polls": _POLLS,
    "forget": "redis.call('HDEL', KEYS[1], ARGV[1]); redis.call('UNLINK', KEYS[2], KEYS[4])",
    "serial": "return redis.call('HGET', KEYS[1], ARGV[1])",
    "serials": "return redis.call('HGETALL', KEYS[1])",
    "key": "return redis.call('HGET', KEYS[3], ARGV[1])",
    "put_key": "return redis.call(ARGV[1], KEYS[3], ARGV[2], ARGV[3])",
}
