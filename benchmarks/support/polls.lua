-- For wrk: each request is the next charger's poll. Arguments: sites, chargers at each.
local polls, at = {}, 0

function init(args)
    for bay = 1, tonumber(args[2]) do
        for site = 0, tonumber(args[1]) - 1 do
            local path = string.format("/setpoints?site=site-%d&charger_id=bay-%02d", site, bay)
            polls[#polls + 1] = wrk.format("GET", path)
        end
    end
end

function request()
    at = at % #polls + 1
    return polls[at]
end

function done(summary, latency)
    local e = summary.errors
    local failed = e.connect + e.read + e.write + e.status + e.timeout
    print(summary.requests / summary.duration * 1e6, latency:percentile(99) / 1000, failed)
end
