-- What is done to one campaign's keys outside a step. `request.action` names the function.
local actions = {}

-- The registry orders a campaign's revisions by `change`. Any client may copy the latest one's limits here.
function actions.adopt_terms()
  if has_lost_book() or (request.expected and redis.call('EXISTS', prefix .. 'book') == 0) then return -1 end
  local book = cjson.decode(redis.call('GET', prefix .. 'book') or '{}')
  if tonumber(book.change or 0) >= tonumber(request.change) then return 0 end
  for _, name in ipairs({'change', 'revision', 'active', 'limit_nanos', 'daily_limit_nanos'}) do
    book[name] = request[name]
  end
  book.highest_limit_nanos = larger(book.highest_limit_nanos, book.limit_nanos)
  redis.call('SET', prefix .. 'book', cjson.encode(book))
  return 1
end

function actions.is_behind() return (is_behind() or has_lost_book()) and 1 or 0 end

function actions.has_lost_book() return has_lost_book() and 1 or 0 end

function actions.restore_book() return redis.call('SETNX', prefix .. 'book', request.book) end

-- Deletions come first: a full Redis lets a script write only after one.
function actions.expire()
  local stored = redis.call('GET', prefix .. 'book')
  if not stored then return 0 end
  local book = cjson.decode(stored)
  for _, minute in ipairs(request.minutes) do
    redis.call('UNLINK', prefix .. 'bids:' .. minute)
    redis.call('ZREM', prefix .. 'minutes', minute)
    book.horizon_minute = math.max(book.horizon_minute or 0, minute + 1)
  end
  if request.minutes[1] then redis.call('SET', prefix .. 'book', cjson.encode(book)) end
  for feed in pairs(book.fed or {}) do
    local kept_s = feed == 'events' and request.events_kept_s or book.user_keep_s
    redis.call('XTRIM', prefix .. feed, 'MINID', whole(math.max(math.floor((now_s - kept_s) * 1000), 0)))
    redis.call('XTRIM', prefix .. feed, 'MAXLEN', whole(request.longest[feed]))
  end
  return 1
end

function actions.statement()
  return {
    redis.call('GET', prefix .. 'book') or '{}',
    redis.call('HGETALL', prefix .. 'grants'),
    redis.call('HGETALL', prefix .. 'days'),
  }
end

function actions.clear()
  for place = 2, #KEYS do redis.call('UNLINK', KEYS[place]) end
  local number = redis.call('HGET', KEYS[1], 'number')
  if number then redis.call('HSET', KEYS[1], 'cleared', number) end
  return 1
end

function actions.load_statement()
  redis.call('SET', prefix .. 'book', request.book)
  for id, grant in pairs(request.grants) do
    redis.call('HSET', prefix .. 'grants', id, cjson.encode(grant))
    redis.call('ZADD', prefix .. 'lapses', grant.lapses_at_s, id)
  end
  for day, sources in pairs(request.days) do redis.call('HSET', prefix .. 'days', day, cjson.encode(sources)) end
  return 1
end

function actions.load_bids()
  redis.call('ZADD', prefix .. 'minutes', request.minute, request.minute)
  for bid, state in pairs(request.states) do redis.call('HSET', prefix .. 'bids:' .. request.minute, bid, state) end
  return 1
end

return actions[request.action]()
