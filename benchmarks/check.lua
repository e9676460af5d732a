-- For wrk: sends a file's bodies in turn, and counts the replies that are of the expected kind.
local threads, requests, turn, wants_bid = {}, {}, 0, true
right = 0

function setup(thread) table.insert(threads, thread) end

function init(arguments)
  wants_bid = arguments[2] == "bid"
  for body in io.lines(arguments[1]) do
    table.insert(requests, wrk.format("POST", nil, { ["Content-Type"] = "application/json" }, body))
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status, headers, body)
  if wants_bid then
    local price = status == 200 and tonumber(body:match('"price":([%d.e-]+)'))
    if price and price > 0 and body:find("/v1/notice/win", 1, true) then right = right + 1 end
  elseif status == 204 and headers["x-no-bid-reason"] == "no_match" then
    right = right + 1
  end
end

function done(summary)
  io.write(string.format("right a second: %f\n", threads[1]:get("right") / summary.duration * 1e6))
end
