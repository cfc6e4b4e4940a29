-- The shared budget's one atomic step: settle what has ended, then charge what wants to leave.
--
-- KEYS[1] holds an account's two order buckets and KEYS[2] an egress address's weight bucket, each as one
-- MessagePack value. ARGV[1] is a `Sync` and the result is a `Verdict`; both are described in redis_calls.py.
-- The bucket rules are those of bucket.py, function by function, and one test suite runs against both.
-- How classes divide a bucket is floors.py's alone: each wish says what it must leave, and this only checks it.

local sync = cmsgpack.unpack(ARGV[1])
local clock = redis.call('TIME')
local now = sync.time or tonumber(clock[1]) + tonumber(clock[2]) / 1e6
local min, max, floor = math.min, math.max, math.floor

local TEN, WEIGHT = 1, 3
local LIMIT, BELOW_RESERVE = 1, 2 -- a bucket's two ceilings
local EXIT, QUOTE, LANES = 2, 3, 7 -- as in lanes.py, from 0
-- A member's record. Earlier releases lack what follows RATE or QUOTE_RATE, and some of a bucket's fields, but they
-- leave them in place. So each is read with a default.
local FLYING, WANT, SPENT, ALIVE_UNTIL, BURST, RATE, PULLS, QUOTE_RATE, SIGNS, STALE_SINCE = 1, 2, 3, 4, 5, 6, 7, 8, 9, 10
local LOST_FLIGHT_TIME, PROBE_INTERVAL, PHASE_RESOLUTION, MAX_FOREIGN_SHARE = 1, 1, 0.2, 0.6
local MEMBER_TTL, KEY_TTL, CLAIM_TIME = 5, 120, 0.5
local FRESH_FOR, SLOWEST_READING = 0.1, 1
local OVERDUE, ABSENT_TTL, MOST_RIVALS = 1.3, 600, 8

local function new_bucket(length)
  return {
    length = length, count = 0, own = 0, carry = 0, began = now, turn_at = now + length - now % length,
    offset = 0, guard = 0, members = {},
  }
end

local function new_ten()
  local b = new_bucket(10)
  b.fresh = true
  for _, name in ipairs({ 'probe_at', 'slack', 'foreign', 'seen', 'baseline', 'opened', 'seen_at', 'read_at',
    'prior', 'prior_own', 'prior_seen', 'prior_began', 'prior_opened' }) do
    b[name] = 0
  end
  return b
end

local stored = redis.call('MGET', KEYS[1], KEYS[2])
local account = stored[1] and cmsgpack.unpack(stored[1]) or { new_ten(), new_bucket(60), { 0, '' } }
local egress = stored[2] and cmsgpack.unpack(stored[2]) or { new_bucket(60), { 0, '' } }
local buckets, pauses = { account[1], account[2], egress[1] }, { account[3], egress[2] }
local ten, me, flying, rivals = buckets[TEN], {}, { 0, 0, 0 }, { 0, 0, 0 }
local aside, stale_since, unforeseen = { 0, 0, 0 }, {}, 0 -- of the other members

-- A member takes a new name each time it joins, with the same stem.
local function stem(name) return string.match(name, '^[^:]*') end

local function snap(b)
  b.turn_at = now + b.length - (now + b.offset - b.guard) % b.length
end

-- A member's clock reaches us late, so the best estimate is the one that proves the most time has passed.
local function align(b)
  local offset, guard = sync.exchange_time - now, sync.guard
  local shift = (guard - offset) - (b.guard - b.offset)
  if b.aligned_at and shift >= 0 and shift < 0.5 + 2 * guard and now - b.aligned_at < 30 then return end
  b.offset, b.guard = offset, guard
  if b.aligned_at and math.abs(shift) < 1 then b.turn_at = b.turn_at + shift else snap(b) end
  b.aligned_at = now
end

local function roll(index, b)
  local windows = floor((now - b.turn_at) / b.length) + 1
  if index == TEN then
    local watched, others = b.read_at - b.opened, b.seen - b.own - flying[TEN] - b.baseline
    local mixed = (b.rejoined_at or 0) >= b.began -- a member's own spending, while apart, looks foreign
    local rate = b.confirmed and not mixed and others > 0 and watched > 0 and others / watched or 0
    local kept = windows == 1 and 1 or 0
    b.prior, b.prior_own, b.prior_seen = b.count * kept, b.own * kept, b.seen * kept
    b.prior_began, b.prior_opened = b.began * kept, b.opened * kept
    b.foreign = min(rate, MAX_FOREIGN_SHARE * sync.ceilings[TEN][LIMIT] / b.length) * kept
    b.confirmed, b.seen, b.probe_at = false, 0, 0
  end
  b.began = min(now, b.turn_at + (windows - 1) * b.length)
  b.turn_at = b.turn_at + windows * b.length
  b.count = windows == 1 and b.carry or 0
  b.own, b.carry, b.heard_at = b.count, 0, 0
  if index == TEN then b.read_at = b.began end
  for _, member in pairs(b.members) do member[SPENT] = 0 end
end

local function confirm(left_at, reading)
  ten.fresh, ten.confirmed, ten.opened = false, true, now
  local still_counting = reading > ten.prior_seen and ten.prior_seen >= floor(sync.ceilings[TEN][LIMIT] / 2)
  if still_counting and now < ten.prior_opened + ten.length then
    ten.began, ten.opened, ten.own = ten.prior_began, ten.prior_opened, ten.own + ten.prior_own
    ten.turn_at = ten.opened + ten.length
    ten.slack = ten.turn_at - now
  elseif still_counting and ten.slack > 0 then
    ten.slack = 0
    snap(ten)
  elseif ten.slack > PHASE_RESOLUTION and left_at - ten.began < PHASE_RESOLUTION
      and reading >= 0 and reading <= ten.prior_seen then
    ten.slack = ten.slack / 2
    ten.turn_at = ten.turn_at - ten.slack
  end
  ten.baseline = max(0, reading - ten.own)
end

local function learn(left_at, reading, status)
  if left_at < ten.began then return end
  if not ten.confirmed then
    if reading < 0 and status ~= 200 then
      ten.probe_at = now
      return
    end
    confirm(left_at, reading)
  end
  if reading < 0 then return end
  if reading > ten.own + flying[TEN] then -- someone is spending unseen, so the absent may well be alive
    for _, b in ipairs(buckets) do
      for name in pairs(b.absent) do b.absent[name] = now + ABSENT_TTL end
    end
  end
  if reading > ten.seen then
    ten.seen, ten.seen_at = reading, now
  elseif left_at > ten.seen_at then
    ten.seen, ten.seen_at, ten.opened = reading, now, now
  end
  ten.read_at = now
end

local function settle(b, left_at, documented, worst, reading, status)
  if now + 2 * b.guard + (status == 0 and LOST_FLIGHT_TIME or 0) >= b.turn_at then b.carry = b.carry + worst end
  b.own = b.own + documented
  if reading < 0 or left_at < b.began then
    b.count = b.count + worst
  else
    b.count = max(b.count, reading)
    if now - left_at <= SLOWEST_READING then b.heard_at = now end
  end
  b.count = max(b.count, b.own)
end

local function fly(index, change)
  flying[index], me[index][FLYING] = flying[index] + change, me[index][FLYING] + change
end

-- Just after a refill, each waiting member has a claim on an equal part, or on as much of it as it wants.
local function claimed(index, b, worst, ceiling)
  if now > max(b.began, b.opened or 0) + CLAIM_TIME then return 0 end
  local active, total = 0, 0
  for _, member in pairs(b.members) do
    if member[WANT] > 0 or member[SPENT] > 0 then active = active + 1 end
  end
  local part = floor(ceiling / max(active, 1))
  if me[index][SPENT] + worst <= part then return 0 end
  for _, member in pairs(b.members) do
    if member ~= me[index] then total = total + max(0, min(member[WANT], part - member[SPENT])) end
  end
  return total
end

local function admits(index, worst, lane, may_probe, kept)
  local b, ceilings = buckets[index], sync.ceilings[index]
  local needed, room = worst + flying[index], ceilings[lane > EXIT and BELOW_RESERVE or LIMIT] - b.count
  local wary = rivals[index] > 0 and (index ~= WEIGHT or lane > EXIT)
  if wary and not (now - (b.heard_at or 0) <= FRESH_FOR and 2 * (rivals[index] + 1) * needed <= room)
      and not (may_probe and (flying[index] == 0 or now >= (b.asked_at or 0) + PROBE_INTERVAL)) then
    return false
  end
  if lane > QUOTE and index ~= 2 then
    local claims = claimed(index, b, worst, ceilings[LIMIT] - kept)
    if claims > 0 then room = min(room, ceilings[LIMIT] - b.count - kept) - claims end
  end
  if needed > room then return false end
  if index ~= TEN or (b.confirmed and b.foreign == 0) then return true end
  local expected = lane > EXIT and b.foreign or 0
  if not b.fresh then
    local unproven = b.confirmed and 0 or b.prior
    local forecast = expected > 0 and (expected + 1 / PROBE_INTERVAL) * (b.turn_at - b.read_at) or 0
    if needed + unproven + forecast <= room then return true end
    local guessing = b.slack > 0 and not b.confirmed and now < b.prior_opened + b.length
    if guessing and needed + unproven + b.count > ceilings[LIMIT] then return false end
  end
  return may_probe and now >= b.probe_at and needed + expected * (now - b.read_at) <= room
end

-- What a bucket would have free after a request, beyond what its claim leaves for others.
local function spare(index, cost, wish)
  local b, changed = buckets[index], index == WEIGHT and wish.lane >= EXIT and unforeseen or 0
  return sync.ceilings[index][LIMIT] - b.count - flying[index] - cost.documented[index] - wish.claims[index][1] - changed
end

-- Charges all three buckets or none. `blocked` keeps a lane's later requests from draining what an earlier one lacks.
local function take(cost, wish, may_probe, blocked)
  if now < pauses[2][1] or (cost.worst[TEN] > 0 and now < pauses[1][1]) then return false end
  local staler = 0
  for _, since in ipairs(wish.age and stale_since or {}) do
    if since < now - wish.age then staler = staler + 1 end
  end
  for index, worst in ipairs(cost.worst) do
    local claim, key = wish.claims[index], 3 * wish.lane + index
    if (worst > 0 or claim) and (blocked[key]
        or claim and spare(index, cost, wish) + 1e-6 < claim[2] + (index == WEIGHT and 0 or staler)
        or worst > 0 and not admits(index, worst, wish.lane, may_probe, claim and claim[1] + claim[2] or 0)) then
      blocked[key] = blocked[key] or may_probe
      return false
    end
  end
  for index, claim in ipairs(wish.claims) do
    if claim and claim[3] > 0 then buckets[index].left[wish.lane + 1] = max(0, spare(index, cost, wish)) / claim[3] end
  end
  for index, worst in ipairs(cost.worst) do
    fly(index, worst)
    if worst > 0 then buckets[index].asked_at = now end
    me[index][SPENT] = me[index][SPENT] + cost.documented[index]
    me[index][WANT] = max(0, me[index][WANT] - cost.documented[index])
  end
  if cost.worst[TEN] > 0 then ten.probe_at = now + PROBE_INTERVAL end
  return true
end

for index, b in ipairs(buckets) do
  if not sync.joining and not b.members[sync.member] then return false end -- we expired, or Redis was emptied
  for _, member in pairs(b.members) do flying[index] = flying[index] + member[FLYING] end
  if sync.exchange_time then align(b) elseif b.turn_at > now + 2 * b.length then snap(b) end
  if now >= b.turn_at then roll(index, b) end
  if b.left_in ~= b.began then -- any release may have turned the window
    b.left_in, b.left = b.began, {}
    for lane = 1, LANES do b.left[lane] = -1 end
  end
  -- A member that falls silent without leaving may be dead, or cut off and spending its fallback share.
  b.absent = b.absent or {}
  for id, member in pairs(b.members) do
    if id ~= sync.member and (member[ALIVE_UNTIL] < now or stem(id) == stem(sync.member)) then
      settle(b, 0, member[FLYING], member[FLYING], -1, 0) -- whatever it had in flight may have arrived
      flying[index], b.members[id], b.absent[stem(id)] = flying[index] - member[FLYING], nil, now + ABSENT_TTL
    elseif id ~= sync.member and member[ALIVE_UNTIL] - MEMBER_TTL + OVERDUE < now then
      rivals[index] = rivals[index] + 1
    end
  end
  for name, expires in pairs(b.absent) do
    if expires < now or name == stem(sync.member) then b.absent[name] = nil else rivals[index] = rivals[index] + 1 end
  end
  rivals[index] = min(rivals[index], MOST_RIVALS)
  if sync.joining then
    b.members[sync.member] = { 0, 0, 0, 0, 0, 0, 0, 0, 0, {} }
    local count, turn_in, limit = unpack(sync.joining[index])
    if math.abs(now + turn_in - b.turn_at) < 1 then b.count = max(b.count, count) end
    if index == TEN and count > 0 then b.rejoined_at = now end
    if (b.limit or 0) == 0 then b.limit = limit end
  end
  if sync.limits[index] > 0 then b.limit = sync.limits[index] end
  me[index] = b.members[sync.member]
  me[index][WANT], me[index][ALIVE_UNTIL], me[index][SIGNS] = sync.wants[index], now + MEMBER_TTL, sync.signs[index]
end
me[WEIGHT][BURST], me[WEIGHT][RATE], me[WEIGHT][PULLS] = unpack(sync.set_aside)
me[TEN][QUOTE_RATE], me[TEN][STALE_SINCE] = sync.quote_rate, {}
for _, age in ipairs(sync.quote_ages) do table.insert(me[TEN][STALE_SINCE], now - age) end
for _, member in pairs(ten.members) do
  for _, since in ipairs(member ~= me[TEN] and member[STALE_SINCE] or {}) do table.insert(stale_since, since) end
end
for _, member in pairs(buckets[WEIGHT].members) do
  unforeseen = unforeseen + member[BURST] + member[RATE] * buckets[WEIGHT].length + (member[PULLS] or 0)
  if member ~= me[WEIGHT] then
    aside = { aside[1] + member[BURST], aside[2] + member[RATE], aside[3] + (member[PULLS] or 0) }
  end
end
unforeseen = max(0, unforeseen - sync.assumed)

for index, pause in ipairs(pauses) do
  local seconds, reason = unpack(sync.pauses[index])
  if seconds > 0 and now + seconds > pause[1] then pause[1], pause[2] = now + seconds, reason end
end

for _, ended in ipairs(sync.ended) do
  for index, worst in ipairs(ended.cost.worst) do
    local reading = ended.readings[index]
    fly(index, -worst)
    if ended.status < 0 then
      me[index][SPENT] = max(0, me[index][SPENT] - ended.cost.documented[index])
      if index == TEN and worst > 0 and flying[TEN] == 0 then ten.probe_at = 0 end
    elseif worst > 0 or (index == WEIGHT and reading > 0) then
      settle(buckets[index], ended.left_at, ended.cost.documented[index], worst, reading, ended.status)
      if index == TEN then learn(ended.left_at, reading, ended.status) end
    end
  end
end

local granted, blocked = {}, {}
for number, wish in ipairs(sync.wishes) do
  granted[number] = take(wish.cost, wish, not wish.single, blocked) and 1
    or wish.single and take(wish.single, wish, true, blocked) and 2 or 0
  if wish.age and granted[number] == 0 then table.insert(me[TEN][STALE_SINCE], now - wish.age) end
end

local states = {}
for index, b in ipairs(buckets) do
  local members, signs, wanted = 0, 0, index == TEN and ten.foreign * ten.length or 0
  for _, member in pairs(b.members) do
    members = members + 1
    signs = bit.bor(signs, member[SIGNS] or 0)
    if member ~= me[index] then wanted = wanted + member[WANT] end
  end
  for _, member in pairs(ten.members) do -- earlier releases show their quotes by this alone
    if (member[QUOTE_RATE] or 0) > 0 then signs = bit.bor(signs, 2 ^ QUOTE) end
  end
  states[index] = {
    b.count, b.turn_at - now, flying[index] - me[index][FLYING], wanted, members, b.limit or 0, signs, b.left,
  }
  if sync.leaving then
    settle(b, 0, me[index][FLYING], me[index][FLYING], -1, 0)
    b.members[sync.member] = nil
  end
end

local left = {}
for index, record in ipairs({ account, egress }) do
  left[index] = { max(0, pauses[index][1] - now), pauses[index][2] }
  redis.call('SET', KEYS[index], cmsgpack.pack(record), 'EX', math.ceil(KEY_TTL + left[index][1]))
end
for number, since in ipairs(stale_since) do stale_since[number] = now - since end
return cmsgpack.pack({ now, granted, states, left, aside, stale_since })
