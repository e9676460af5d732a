-- One step on one campaign: the twin of arithmetic.Sheet, except that the client has already read the table
-- of notices. Each posting says what state it expects its bid to be in, and is applied only if that is so.
-- Nothing is written until all is worked out, and nothing at all for `request.peek`.
if is_behind() then return false end

local book = cjson.decode(redis.call('GET', prefix .. 'book') or '{}')
book.held_by_day = book.held_by_day or {}
book.spent_by_recent_day = book.spent_by_recent_day or {}
local horizon_minute = book.horizon_minute or 0

local AMOUNTS = {'spent_nanos', 'held_nanos', 'uncovered_nanos', 'disputed_nanos', 'impression_micros'}
local totals = {}
for _, name in ipairs(AMOUNTS) do totals[name] = amount(book[name]) end

local changed = false
local grants, lapsed, days, bids = {}, {}, {}, {}

local function count(name, more)
  if more ~= 0 then book[name] = (book[name] or 0) + more end
end

local function find_grant(id)
  if grants[id] == nil then
    local stored = redis.call('HGET', prefix .. 'grants', id)
    grants[id] = stored and cjson.decode(stored)
    if stored then grants[id].open = amount(grants[id].open) end
  end
  return grants[id]
end

local function find_day(day)
  days[day] = days[day] or {sources = cjson.decode(redis.call('HGET', prefix .. 'days', day) or '{}')}
  return days[day]
end

local function day_spent(day)
  local spent = ZERO
  for _, row in pairs(find_day(day).sources) do spent = add(spent, row.sum or amount(row[1])) end
  return spent
end

local function release(grant, nanos)
  nanos = least(nanos, grant.open)
  grant.open = subtract(grant.open, nanos)
  totals.held_nanos = subtract(totals.held_nanos, nanos)
  local day_held = decimal(subtract(amount(book.held_by_day[grant.day]), nanos))
  book.held_by_day[grant.day] = day_held ~= '0' and day_held or nil
  changed = true
  return nanos
end

local function take_back(id, unused, lapses_in_s)
  local grant = find_grant(id)
  if grant and not grant.returned then
    grant.returned = true
    grant.lapses_at_s = seconds(math.min(tonumber(grant.lapses_at_s), now_s + lapses_in_s))
    release(grant, amount(unused))
  end
end

local function lapse()
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', prefix .. 'lapses', '-inf', seconds(now_s))) do
    find_grant(id)
  end
  local due_at_s = tonumber(seconds(now_s))
  for id, grant in pairs(grants) do
    if grant and tonumber(grant.lapses_at_s) <= due_at_s then
      release(grant, grant.open)
      grants[id] = false
      lapsed[#lapsed + 1] = id
    end
  end
end

local function add_to_day(posting, spent)
  local day = find_day(posting.day)
  local row = day.sources[posting.source] or {'0', 0, 0}
  day.sources[posting.source], day.changed = row, true
  row.sum = add(row.sum or amount(row[1]), spent)
  row[2], row[3] = row[2] + posting.wins, row[3] + (posting.conversions or 0)
end

-- Gives 'done', 'late' or 'expired', or else '=' and the state that the bid is really in.
local function settle(posting)
  local minute, bid = posting.minute, posting.bid
  if (minute < horizon_minute or now_s > posting.expires_at_s) and not posting.spooled_in_time then
    if not posting.free_of_charge then
      count('expired', 1)
      changed = true
    end
    return 'expired'
  end
  local states = bids[minute]
  local state = states and states[bid] or redis.call('HGET', prefix .. 'bids:' .. minute, bid) or ''
  if state ~= (posting.expected or '') then return '=' .. state end
  bids[minute] = states or {}
  bids[minute][bid] = posting.state
  changed = true

  local grant, spent = find_grant(posting.grant), amount(posting.spent)
  local released = grant and release(grant, amount(posting.released)) or ZERO
  local late = not grant and (posting.wins > 0 or less(ZERO, spent))
  totals.spent_nanos = add(totals.spent_nanos, spent)
  totals.uncovered_nanos = add(totals.uncovered_nanos, most(subtract(spent, released), ZERO))
  totals.disputed_nanos = add(totals.disputed_nanos, amount(posting.disputed))
  totals.impression_micros = add(totals.impression_micros, amount(posting.impression_micros))
  count('wins', posting.wins)
  count('conversions', posting.conversions or 0)
  count('late', late and 1 or 0)
  count('reversed', posting.reversed and 1 or 0)
  count('estimated', posting.estimated or 0)
  if posting.wins > 0 or posting.conversions or posting.spent ~= '0' then add_to_day(posting, spent) end
  return late and 'late' or 'done'
end

local function grant_for(day, smallest, needed, wanted, lapses_in_s)
  if not book.active then return {'0', '0'} end
  local free = subtract(subtract(amount(book.limit_nanos), totals.spent_nanos), totals.held_nanos)
  if book.daily_limit_nanos then
    local day_used = add(day_spent(day), amount(book.held_by_day[day]))
    free = least(free, subtract(amount(book.daily_limit_nanos), day_used))
  end
  free = most(free, ZERO)
  local nanos = least(least(free, amount(wanted)), most(amount(needed), quarter(free)))
  if less(nanos, most(amount(smallest), {0, 1})) then return {'0', '0'} end
  local issued_at_s = math.max(now_s, horizon_minute * 60)
  local id = whole(math.max(tonumber(book.last_grant or 0) + 1, math.floor(issued_at_s * 1e6)))
  book.last_grant = id
  grants[id] = {day = day, open = ZERO, lapses_at_s = seconds(now_s + lapses_in_s)}
  release(grants[id], subtract(ZERO, nanos))
  return {id, decimal(nanos)}
end

local function note_in_flight()
  if request.delay_observed then book.delay_s, changed = request.delay_s, true end
  if (request.in_flight_nanos or 0) >= 1 then
    local decay = math.exp(math.min(tonumber(book.in_flight_at_s or 0) - now_s, 0) / request.delay_s)
    book.in_flight_nanos = (book.in_flight_nanos or 0) * decay + request.in_flight_nanos
    book.in_flight_at_s, changed = seconds(now_s), true
  end
end

-- Deletions come first: a full Redis lets a script go on only if its first write freed memory.
local function expire(before_minute)
  for _, minute in ipairs(redis.call('ZRANGEBYSCORE', prefix .. 'minutes', '-inf', '(' .. before_minute)) do
    redis.call('UNLINK', prefix .. 'bids:' .. minute)
    redis.call('ZREM', prefix .. 'minutes', minute)
    book.horizon_minute, changed = math.max(book.horizon_minute or 0, minute + 1), true
  end
end

local function note_recent_day(day)
  local recent = book.spent_by_recent_day
  recent[day] = decimal(day_spent(day))
  local known = {}
  for other in pairs(recent) do known[#known + 1] = tonumber(other) end
  if #known > 2 then recent[tostring(math.min(unpack(known)))] = nil end
end

local function write()
  for _, id in ipairs(lapsed) do
    redis.call('HDEL', prefix .. 'grants', id)
    redis.call('ZREM', prefix .. 'lapses', id)
  end
  for id, grant in pairs(grants) do
    if grant then
      grant.open = decimal(grant.open)
      redis.call('HSET', prefix .. 'grants', id, cjson.encode(grant))
      redis.call('ZADD', prefix .. 'lapses', grant.lapses_at_s, id)
    end
  end
  for minute, states in pairs(bids) do
    redis.call('ZADD', prefix .. 'minutes', minute, minute)
    for bid, state in pairs(states) do redis.call('HSET', prefix .. 'bids:' .. minute, bid, state) end
  end
  for name, day in pairs(days) do
    if day.changed then
      for _, row in pairs(day.sources) do
        if row.sum then row[1], row.sum = decimal(row.sum), nil end
      end
      redis.call('HSET', prefix .. 'days', name, cjson.encode(day.sources))
      note_recent_day(name)
    end
  end
  redis.call('SET', prefix .. 'book', cjson.encode(book))
  advance()
end

local results, granted = {}, {}
for _, returned in ipairs(request.returns or {}) do take_back(unpack(returned)) end
if not request.recovering then lapse() end
for place, posting in ipairs(request.postings or {}) do results[place] = settle(posting) end
for place, ask in ipairs(request.asks or {}) do granted[place] = grant_for(unpack(ask)) end
note_in_flight()
if request.retention_s then expire(whole(math.floor((now_s - request.retention_s) / 60))) end
for _, name in ipairs(AMOUNTS) do book[name] = decimal(totals[name]) end
if changed and not request.peek then write() end

return cjson.encode({
  book = book,
  now_s = seconds(now_s),
  position = position(),
  results = results[1] and results,
  grants = granted[1] and granted,
})
