-- What is done to one campaign's keys outside a step. `request.action` names the function.
local actions = {}

-- The registry orders a campaign's revisions by `change`. Any client may copy the latest one's limits here.
function actions.adopt_terms()
  local book = cjson.decode(redis.call('GET', prefix .. 'book') or '{}')
  if tonumber(book.change or 0) >= tonumber(request.change) then return 0 end
  for _, name in ipairs({'change', 'revision', 'active', 'limit_nanos', 'daily_limit_nanos'}) do
    book[name] = request[name]
  end
  book.highest_limit_nanos = decimal(most(amount(book.highest_limit_nanos), amount(book.limit_nanos)))
  redis.call('SET', prefix .. 'book', cjson.encode(book))
  return 1
end

function actions.is_behind() return is_behind() and 1 or 0 end

function actions.statement()
  return {
    redis.call('GET', prefix .. 'book') or '{}',
    redis.call('HGETALL', prefix .. 'grants'),
    redis.call('HGETALL', prefix .. 'days'),
  }
end

function actions.clear()
  for _, minute in ipairs(redis.call('ZRANGE', prefix .. 'minutes', 0, -1)) do
    redis.call('UNLINK', prefix .. 'bids:' .. minute)
  end
  for _, name in ipairs({'book', 'grants', 'lapses', 'days', 'minutes'}) do redis.call('UNLINK', prefix .. name) end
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
