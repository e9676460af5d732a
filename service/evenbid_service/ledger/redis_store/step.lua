-- One step on one campaign: the twin of arithmetic.Sheet, except that the client has already read the table
-- of notices. A notice comes with a posting for each state that its bid is likely to be in.
-- The less likely ones are JSON text, which is read only if it is needed.
-- Nothing is written until all is worked out, and nothing at all for `request.peek`.
local call, decode, encode = redis.call, cjson.decode, cjson.encode
local BOOK, GRANTS, LAPSES, DAYS, MINUTES = unpack(KEYS, 2, 6)

local stored_book = call('GET', BOOK)
if is_behind() or (not (stored_book or request.peek) and has_lost_book()) then return false end

local book = decode(stored_book or '{}')
book.held_by_day = book.held_by_day or {}
local horizon_minute = book.horizon_minute or 0

-- What an ask or a return names may be larger than these, but only ever sets a bound on them.
local is_any_large = request.is_large or is_large(book.highest_limit_nanos) or is_large(book.daily_limit_nanos)
  or is_large(book.spent_nanos) or is_large(book.held_nanos) or is_large(book.reserved_nanos)
local ZERO, add, subtract, less, quarter, amount, decimal = (is_any_large and large_amounts or small_amounts)()
local function least(a, b) return less(a, b) and a or b end
local function most(a, b) return less(a, b) and b or a end
local held = amount(book.held_nanos)

local NONE = {}
local changed = false
local grants, lapsed, days, bids, rows, row_counts, entries = {}, {}, {}, {}, {}, {}, {}

-- Amounts are text, and counts are numbers.
local function add_to_book(name, change)
  book[name] = type(change) == 'string' and plus(book[name], change) or (book[name] or 0) + change
  changed = true
end

local function find_grant(id)
  local grant = grants[id]
  if grant == nil then
    local stored = call('HGET', GRANTS, id)
    grant = stored and decode(stored)
    if grant then grant.open = amount(grant.open) end
    grants[id] = grant
  end
  return grant
end

local function set_lapse(grant, at_s) grant.lapses_at_s, grant.moved = seconds(at_s), true end

local function find_day(day)
  days[day] = days[day] or {sources = decode(call('HGET', DAYS, day) or '{}')}
  return days[day]
end

local function day_spent(day)
  local spent
  for _, row in pairs(find_day(day).sources) do spent = plus(spent, row[1]) end
  return spent or '0'
end

local function release(grant, nanos)
  nanos = least(nanos, grant.open)
  grant.open = subtract(grant.open, nanos)
  if grant.is_reserved then return add_to_book('reserved_nanos', decimal(subtract(ZERO, nanos))) end
  held = subtract(held, nanos)
  if grant.won then add_to_book('awaiting_bill_nanos', decimal(subtract(ZERO, nanos))) end
  if grant.is_rise then add_to_book('rise_nanos', decimal(subtract(ZERO, nanos))) end
  local day_held = decimal(subtract(amount(book.held_by_day[grant.day]), nanos))
  book.held_by_day[grant.day] = day_held ~= '0' and day_held or nil
  changed = true
end

local function take_back(id, unused, lapses_in_s)
  local grant = find_grant(id)
  if grant and not grant.returned then
    grant.returned = true
    if not grant.is_reserved then set_lapse(grant, math.min(tonumber(grant.lapses_at_s), now_s + lapses_in_s)) end
    release(grant, amount(unused))
  end
end

local function lapse(due_at_s)
  for _, id in ipairs(call('ZRANGEBYSCORE', LAPSES, '-inf', due_at_s)) do find_grant(id) end
  for id, grant in pairs(grants) do
    if grant and tonumber(grant.lapses_at_s) <= tonumber(due_at_s) then
      local open, ends_at_s = grant.open, tonumber(grant.lapses_at_s) + (grant.reserved_for_s or 0)
      release(grant, open)
      if less(ZERO, open) and not grant.is_reserved and ends_at_s > tonumber(due_at_s) then
        grant.is_reserved = true
        set_lapse(grant, ends_at_s)
        release(grant, subtract(ZERO, open))
      else
        grants[id] = false
        lapsed[#lapsed + 1] = id
      end
    end
  end
end

local function hold_won(id, nanos, notice)
  local grant = find_grant(id)
  if less(ZERO, nanos) then
    local is_rise = id == notice.rise_grant
    grant = grant or {day = notice.day, open = ZERO, lapses_at_s = 0, returned = true, won = not is_rise, is_rise = is_rise}
    set_lapse(grant, math.max(tonumber(grant.lapses_at_s), now_s + notice.won_hold_s))
    grants[id] = grant
  end
  if grant then release(grant, subtract(ZERO, nanos)) end
end

-- Measures are {spent, wins, conversions, clicks, impression micros}. A day's row has the first three.
local function add_measures(row, more)
  row[1], row[2], row[3] = plus(row[1], more[1]), row[2] + more[2], row[3] + more[3]
  if row[5] then row[4], row[5] = row[4] + more[4], plus(row[5], more[5]) end
end

local function find_row(key, names)
  local known = rows[key] or {}
  rows[key] = known
  for place, name in ipairs(names) do
    local row = known[name]
    if not row then
      local stored = call('HGET', key, name)
      if not stored then row_counts[key] = row_counts[key] or call('HLEN', key) end
      if stored then
        row = decode(stored)
      elseif place == #names or row_counts[key] < place * request.room then
        row, row_counts[key] = {'0', 0, 0, 0, '0'}, row_counts[key] + 1
      end
      known[name] = row
    end
    if row then return row end
  end
end

local function add_to_day(notice, measures, row_keys)
  local day = find_day(notice.day)
  local row = day.sources[notice.source] or {'0', 0, 0}
  day.sources[notice.source], day.changed = row, true
  add_measures(row, measures)
  if row_keys then
    row[4] = row[4] or {'0', 0, 0, 0, '0'}
    add_measures(row[4], measures)
    for level, names in pairs(row_keys) do
      add_measures(find_row(prefix .. level .. ':' .. notice.day, names), measures)
    end
  end
end

local function feed(name, entry)
  book.fed = book.fed or {}
  book.fed[name] = (book.fed[name] or 0) + 1
  book.fed_at_ms = math.max(book.fed_at_ms or 0, math.floor(now_s * 1000))
  entries[#entries + 1] = {prefix .. name, whole(book.fed_at_ms) .. '-' .. whole(book.fed[name]), entry}
end

-- Gives 'expired'; or else 'done', 'late' or 'other', then the state that the bid was found in.
local function settle(notice)
  local minute, bid = notice.minute, notice.bid
  if tonumber(minute) < horizon_minute or now_s > notice.expires_at_s then
    if notice.expired_count then add_to_book(notice.expired_count, 1) end
    return 'expired'
  end
  local states = bids[minute]
  local state = states and states[bid] or call('HGET', prefix .. 'bids:' .. minute, bid) or ''
  local posting = notice.postings[state]
  if not posting then return 'other ' .. state end
  if type(posting) == 'string' then posting = decode(posting) end
  bids[minute] = states or {}
  bids[minute][bid], changed = posting.state, true

  local late, held_before = posting.needs_grant and not find_grant(posting.needs_grant), held
  local grant = posting.released and find_grant(notice.grant)
  if grant then release(grant, amount(posting.released)) end
  if posting.awaiting then hold_won(notice.won_grant, amount(posting.awaiting), notice) end
  if posting.rise then hold_won(notice.rise_grant, amount(posting.rise), notice) end
  if late then add_to_book('late', 1) end
  for name, change in pairs(posting.changes) do add_to_book(name, change) end
  local uncovered = add(amount(posting.changes.spent_nanos), subtract(held, held_before))
  if less(ZERO, uncovered) then add_to_book('uncovered_nanos', decimal(uncovered)) end
  if posting.measures then add_to_day(notice, posting.measures, posting.rows) end
  if posting.entries then
    for name, entry in pairs(posting.entries) do feed(name, entry) end
    if posting.entries.exposures then book.user_keep_s = notice.user_keep_s or 0 end
  end
  return (late and 'late ' or 'done ') .. state
end

local function grant_for(day, smallest, needed, wanted, reserve, lapses_in_s, reserved_for_s)
  if not book.active then return {'0', '0'} end
  local free = subtract(subtract(amount(book.limit_nanos), amount(book.spent_nanos)), held)
  if book.daily_limit_nanos then
    local day_used = add(amount(day_spent(day)), amount(book.held_by_day[day]))
    free = least(free, subtract(amount(book.daily_limit_nanos), day_used))
  end
  free = most(subtract(free, least(amount(book.reserved_nanos), amount(reserve))), ZERO)
  local nanos = least(least(free, amount(wanted)), most(amount(needed), quarter(free)))
  if less(nanos, most(amount(smallest), amount('1'))) then return {'0', '0'} end
  local issued_at_s = math.max(now_s, horizon_minute * 60)
  local id = whole(math.max(tonumber(book.last_grant or 0) + 1, math.floor(issued_at_s * 1e6)))
  book.last_grant = id
  grants[id] = {day = day, open = ZERO, reserved_for_s = reserved_for_s > 0 and reserved_for_s or nil}
  set_lapse(grants[id], now_s + lapses_in_s)
  release(grants[id], subtract(ZERO, nanos))
  return {id, decimal(nanos)}
end

local function note_in_flight()
  for key, more in pairs(request.sums or NONE) do
    book.sums = book.sums or {}
    book.sums[key], changed = (book.sums[key] or 0) + more, true
  end
  if request.delay_observed then book.delay_s, changed = request.delay_s, true end
  if (request.in_flight_nanos or 0) >= 1 then
    local decay = math.exp(math.min(tonumber(book.in_flight_at_s or 0) - now_s, 0) / request.delay_s)
    book.in_flight_nanos = (book.in_flight_nanos or 0) * decay + request.in_flight_nanos
    book.in_flight_at_s, changed = seconds(now_s), true
  end
end

local function note_recent_day(day)
  local recent = book.spent_by_recent_day or {}
  book.spent_by_recent_day = recent
  local is_new = not recent[day]
  recent[day] = day_spent(day)
  if is_new then
    local known = {}
    for other in pairs(recent) do known[#known + 1] = tonumber(other) end
    if #known > 2 then recent[tostring(math.min(unpack(known)))] = nil end
  end
end

local function write()
  for _, id in ipairs(lapsed) do
    call('HDEL', GRANTS, id)
    call('ZREM', LAPSES, id)
  end
  for id, grant in pairs(grants) do
    if grant then
      if grant.moved then call('ZADD', LAPSES, grant.lapses_at_s, id) end
      grant.open, grant.moved = decimal(grant.open), nil
      call('HSET', GRANTS, id, encode(grant))
    end
  end
  for minute, states in pairs(bids) do
    call('ZADD', MINUTES, minute, minute)
    for bid, state in pairs(states) do call('HSET', prefix .. 'bids:' .. minute, bid, state) end
  end
  for name, day in pairs(days) do
    if day.changed then
      call('HSET', DAYS, name, encode(day.sources))
      note_recent_day(name)
    end
  end
  for key, known in pairs(rows) do
    for name, row in pairs(known) do call('HSET', key, name, encode(row)) end
  end
  for _, entry in ipairs(entries) do call('XADD', entry[1], entry[2], 'e', entry[3]) end
  advance()
end

local results, granted, now_text = {}, {}, seconds(now_s)
for _, returned in ipairs(request.returns or NONE) do take_back(unpack(returned)) end
if not request.recovering then lapse(now_text) end
for place, notice in ipairs(request.notices or NONE) do results[place] = settle(notice) end
for place, ask in ipairs(request.asks or NONE) do granted[place] = grant_for(unpack(ask)) end
note_in_flight()
if changed then
  if not request.peek then write() end
  book.held_nanos = decimal(held)
  stored_book = encode(book)
  if not request.peek then call('SET', BOOK, stored_book) end
end

local rest = {now_s = now_text, position = position(), results = results[1] and results, grants = granted[1] and granted}
return '{"book":' .. (stored_book or '{}') .. ',' .. string.sub(encode(rest), 2)
