-- Lua's numbers are exact only to 2^53, or 9 million currency units. So an amount is stored as decimal text.
-- One of up to 15 digits is worked on as a number, and a larger one as {units, nanos}, with 0 <= nanos < 1e9
-- and the sign in the units. Each kind has: its zero, add, subtract, less, quarter, from text, and to text.
local format = string.format

local function small_amounts()
  return 0,
    function(a, b) return a + b end,
    function(a, b) return a - b end,
    function(a, b) return a < b end,
    function(a) return math.floor(a / 4) end,
    function(text) return text and text + 0 or 0 end,
    whole
end

local function large_amounts()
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
  local function quarter(a) return {math.floor(a[1] / 4), math.floor((a[1] % 4 * 1e9 + a[2]) / 4)} end

  local function amount(text)
    if not text then return ZERO end
    if string.byte(text) == string.byte('-') then return subtract(ZERO, amount(string.sub(text, 2))) end
    if #text <= 9 then return {0, tonumber(text)} end
    return {tonumber(string.sub(text, 1, -10)), tonumber(string.sub(text, -9))}
  end

  local function decimal(a)
    if a[1] < 0 then return '-' .. decimal(subtract(ZERO, a)) end
    if a[1] == 0 then return format('%d', a[2]) end
    return whole(a[1]) .. format('%09d', a[2])
  end

  return ZERO, add, subtract, less, quarter, amount, decimal
end

local function is_large(text) return text ~= nil and #text > 15 end

-- The sum of two amounts in text, as text. Nil is zero.
local function plus(a, b)
  if a == nil then return b end
  if #a <= 15 and #b <= 15 then return whole(a + b) end
  local _, add, _, _, _, amount, decimal = large_amounts()
  return decimal(add(amount(a), amount(b)))
end

-- The larger of two amounts in text. Nil is zero.
local function larger(a, b)
  local _, _, _, less, _, amount, decimal = large_amounts()
  return decimal(less(amount(a), amount(b)) and amount(b) or amount(a))
end
