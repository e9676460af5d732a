-- What belongs to the whole ledger: its identity, its campaigns' records, and its state of health.
-- `request.action` names the function. The reply is {its result, the sequence, or nil if that is behind}.
local meta, records, changes = prefix .. 'meta', prefix .. 'records', prefix .. 'changes'
local actions = {}

local function number(field) return tonumber(redis.call('HGET', meta, field) or 0) end

-- A number above any before it, even those that a rollback has lost.
local function stamp(field)
  local value = whole(math.max(number(field) + 1, math.floor(server_time_s() * 1e6)))
  redis.call('HSET', meta, field, value)
  return value
end

function actions.status()
  local status = redis.call('HMGET', meta, 'halted', 'importing', 'resumed', 'forgot_spend')
  return {status[1] or status[2], status[3] or '0', seconds(number('recovering_until_s') - now_s), status[4]}
end

-- Services call this all the time, so a gap means that none could reach the store.
function actions.pulse()
  local last_s, time_s = number('pulse_at_s'), server_time_s()
  redis.call('HSET', meta, 'pulse_at_s', seconds(time_s))
  if request.recovering or (request.gap_s and last_s > 0 and time_s - last_s > request.gap_s) then
    redis.call('HSET', meta, 'recovering_until_s', seconds(now_s + request.recovery_s))
  end
  return actions.status()
end

function actions.join()
  for field, value in pairs(request.identity) do redis.call('HSETNX', meta, field, value) end
  local secret = request.identity.secret
  if redis.call('HGET', meta, 'secret') == request.previous then redis.call('HSET', meta, 'secret', secret) end
  if request.handover and redis.call('HGET', meta, 'secret') == secret then
    redis.call('HSET', meta, 'handover', request.handover)
  end
  if number('format') < tonumber(request.identity.format) then redis.call('HSET', meta, 'format', request.identity.format) end
  advance()
  return 1
end

-- Stores the record if the present revision is `request.replaces` or, with none given, an earlier one.
-- Gives whether it did, and the record that then stands, with its change.
function actions.put()
  local stored = redis.call('HGET', records, request.id)
  local revision = stored and cjson.decode(stored).revision or 0
  local fits = revision == request.replaces or (not request.replaces and revision < request.revision)
  if fits then
    stored = request.record
    redis.call('HSET', records, request.id, stored)
    redis.call('ZADD', changes, stamp('change'), request.id)
    advance()
  end
  return {fits and 1 or 0, stored, redis.call('ZSCORE', changes, request.id)}
end

function actions.changed()
  local found = redis.call('ZRANGEBYSCORE', changes, '(' .. request.after, '+inf', 'WITHSCORES', 'LIMIT', 0, request.limit)
  for place = 1, #found, 2 do found[place] = redis.call('HGET', records, found[place]) end
  return found
end

-- Gives nothing if it is not yet time. Else the time, whether spools are draining, and the oldest mark of one.
function actions.take_turn_to_expire()
  if math.abs(now_s - number('expired_at_s')) < request.interval_s then return {} end
  redis.call('HDEL', meta, 'expired_at_s') -- A full Redis lets a script write only after a deletion.
  redis.call('HSET', meta, 'expired_at_s', seconds(now_s))
  local recovering = now_s < number('recovering_until_s')
  if not recovering then redis.call('ZREMRANGEBYSCORE', prefix .. 'spools', '-inf', seconds(now_s - request.wait_s)) end
  return {seconds(now_s), recovering and 1 or 0, redis.call('ZRANGE', prefix .. 'spools', 0, 0, 'WITHSCORES')[2]}
end

function actions.note_spool()
  redis.call('ZREM', prefix .. 'spools', request.name)
  return request.in_use and redis.call('ZADD', prefix .. 'spools', seconds(now_s), request.name) or 0
end

-- Gives whether an import is under way.
function actions.halt()
  if number('resumed') > tonumber(request.resumed) then return 0 end
  redis.call('HSETNX', meta, 'halted', request.reason)
  for id, spent in pairs(request.seen_spent) do
    redis.call('HSET', prefix .. 'seen_spent', id, larger(redis.call('HGET', prefix .. 'seen_spent', id), spent))
  end
  return redis.call('HEXISTS', meta, 'importing')
end

function actions.resume()
  stamp('resumed')
  redis.call('HSET', meta, 'recovering_until_s', seconds(now_s + request.recovery_s))
  redis.call('HDEL', meta, 'halted', 'forgot_spend')
  if request.forget_spend then redis.call('HSET', meta, 'forgot_spend', 1) end
  redis.call('DEL', prefix .. 'seen_spent')
  return 1
end

local behind = is_behind()
return {actions[request.action](), not behind and position()}
