-- Put before each script. KEYS[1] is the sequence key of one hash slot, whose other keys share its prefix.
local prefix = string.sub(KEYS[1], 1, -#'sequence' - 1)
local request = cjson.decode(ARGV[1])

local function server_time_s()
  local time = redis.call('TIME')
  return time[1] + time[2] / 1e6
end

local now_s = request.now_s or server_time_s()

-- Lua and cjson write only 14 digits of a number.
local WHOLE = string.format('%d', 2 ^ 32) == '4294967296' and '%d' or '%.0f' -- The quicker needs a 64-bit server.
local function whole(number) return string.format(WHOLE, number) end
local function seconds(number) return string.format('%.6f', number) end

-- Each change takes the next sequence number, recorded under the id of the server's present run. Changes
-- made since a rollback belong to a new run, so they can't pass for the ones that were lost.
local function is_behind()
  local seen = request.seen
  return seen ~= nil and tonumber(redis.call('HGET', KEYS[1], seen[2]) or 0) < seen[1]
end

-- ARGV[2] is the run. A server that is emptied keeps its run, so a sequence also has the time at which it began.
local function advance()
  local latest = redis.call('HMGET', KEYS[1], 'number', 'began')
  local began = latest[2] or (latest[1] and '' or '@' .. whole(server_time_s() * 1e6))
  local run, number = ARGV[2] .. began, whole((latest[1] or 0) + 1)
  redis.call('HSET', KEYS[1], 'number', number, 'began', began, 'run', run, run, number)
end

-- For a campaign's slot. Every change there writes the book, and only an import clears it.
local function has_lost_book()
  local latest = redis.call('HMGET', KEYS[1], 'number', 'cleared')
  return latest[1] ~= latest[2] and redis.call('EXISTS', prefix .. 'book') == 0
end

local function position()
  local latest = redis.call('HMGET', KEYS[1], 'number', 'run')
  return {latest[1] or '0', latest[2] or ''}
end
