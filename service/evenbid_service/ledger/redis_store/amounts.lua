-- Lua's numbers are exact only to 2^53, or 9 million currency units. So an amount is stored as decimal
-- text, and worked on as {units, nanos}, with 0 <= nanos < 1e9 and the sign in the units.
local ZERO = {0, 0}

local function add(a, b)
  local nanos = a[2] + b[2]
  if nanos >= 1e9 then return {a[1] + b[1] + 1, nanos - 1e9} end
  return {a[1] + b[1], nanos}
end

local function subtract(a, b)
  local nanos = a[2] - b[2]
  if nanos < 0 then return {a[1] - b[1] - 1, nanos + 1e9} end
  return {a[1] - b[1], nanos}
end

local function less(a, b) return a[1] < b[1] or (a[1] == b[1] and a[2] < b[2]) end
local function least(a, b) return less(a, b) and a or b end
local function most(a, b) return less(a, b) and b or a end
local function quarter(a) return {math.floor(a[1] / 4), math.floor((a[1] % 4 * 1e9 + a[2]) / 4)} end

local function amount(text)
  if text == nil or text == '0' then return ZERO end
  if string.byte(text) == string.byte('-') then return subtract(ZERO, amount(string.sub(text, 2))) end
  if #text <= 9 then return {0, tonumber(text)} end
  return {tonumber(string.sub(text, 1, -10)), tonumber(string.sub(text, -9))}
end

local function decimal(a)
  if a[1] < 0 then return '-' .. decimal(subtract(ZERO, a)) end
  if a[1] == 0 then return string.format('%d', a[2]) end
  return string.format('%.0f%09d', a[1], a[2])
end

-- The sum of two amounts in text, as text. Nil is zero.
local function plus(a, b)
  if a == nil then return b end
  if #a <= 15 and #b <= 15 then return string.format('%d', a + b) end
  return decimal(add(amount(a), amount(b)))
end
