// Each script works within one shard, atomically. It touches only the keys that it is given: while a cluster moves
// a slot, that is how Redis knows which node can run it. A key that a script has emptied counts as moved then, so
// a script that cannot simply be run again does not touch such a key twice.
//
// A full Redis refuses a script whose first write needs memory, and lets any other run to its end. Requests must be
// refused. Folding and forwarding must go on, so their scripts start with a write that needs none.

/** A request that has been staged for this long is taken to have lost its server. */
const ABANDONED_MILLIS = 3000;
/** A shard with this many takes no more, so that a node which is full or away does not fill the others. */
const MAX_ABANDONED = 100;

const PRELUDE = `
  local function millis()
    local time = redis.call('TIME')
    return time[1] * 1000 + math.floor(time[2] / 1000)
  end
  local function allowWhenFull() redis.call('PERSIST', KEYS[1]) end`;

const BODIES = {
  // Judges a request, and keeps it whole until every shard has its pieces. Keys from the ninth are its baselines,
  // and the last argument has their bytes, one after another.
  stage: `
    local seen, last, heard, started, projects, staged, stagedAt, index = unpack(KEYS, 1, 8)
    local request, project, payload, now, idMillis = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]
    local processes, baselines = cjson.decode(ARGV[6]), cjson.decode(ARGV[7])
    local isRepeat = processes[1] and redis.call('HGET', last, processes[1][1]) == request
    if isRepeat or redis.call('EXISTS', seen) == 1 then return {'duplicate'} end
    if redis.call('ZCOUNT', stagedAt, 0, millis() - ${ABANDONED_MILLIS}) >= ${MAX_ABANDONED} then return {'backlog'} end
    for at, baseline in ipairs(baselines) do
      if tonumber(redis.call('HGET', KEYS[8 + at], 'version') or 0) ~= baseline[2] then return {'conflict'} end
    end
    redis.call('SET', seen, 1, 'PX', idMillis)
    local passed = 0
    for at, baseline in ipairs(baselines) do
      local bytes = string.sub(ARGV[9], passed + 1, passed + baseline[3])
      passed = passed + baseline[3]
      if bytes == '' then
        redis.call('DEL', KEYS[8 + at])
        redis.call('ZREM', index, baseline[1])
      else
        redis.call('HSET', KEYS[8 + at], 'version', baseline[2] + 1, 'bytes', bytes)
        redis.call('ZADD', index, now, baseline[1])
      end
    end
    for _, process in ipairs(processes) do
      redis.call('SADD', projects, project)
      redis.call('ZADD', heard, now, process[1])
      redis.call('HSET', started, process[1], process[2])
      if ARGV[8] == '1' then redis.call('HSET', last, process[1], request) end
    end
    if payload ~= '' then
      redis.call('HSET', staged, request, payload)
      redis.call('ZADD', stagedAt, millis(), request)
    end
    return {'applied', millis()}`,

  staged: `return {millis(), redis.call('HGET', KEYS[1], ARGV[1])}`,

  unstage: `
    redis.call('HDEL', KEYS[1], ARGV[1])
    redis.call('ZREM', KEYS[2], ARGV[1])`,

  abandoned: `return redis.call('ZRANGEBYSCORE', KEYS[1], 0, millis() - ${ABANDONED_MILLIS}, 'LIMIT', 0, ${MAX_ABANDONED})`,

  // Adds this shard's pieces of one step of a request, once. A server that was held up past the deadline must not: the note
  // that they are here may be gone by then. Each key from the fifth has a lane, a name and bytes.
  append: `
    local appended, projects, lanes, names = unpack(KEYS, 1, 4)
    local request, project, now, deadline = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
    if millis() > tonumber(deadline) then return redis.error_reply('the clocks of the Redis nodes differ, or this server stalled') end
    if redis.call('ZADD', appended, millis(), request) == 0 then return end
    redis.call('SADD', projects, project)
    for at = 5, #KEYS do
      local lane, name, bytes = unpack(ARGV, 3 * at - 10, 3 * at - 8)
      redis.call('RPUSH', KEYS[at], bytes)
      redis.call('HINCRBY', lanes, lane, #bytes)
      redis.call('ZADD', names, now, name)
    end`,

  forgetAppended: `redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, millis() - ARGV[1])`,

  // After the sizes of the lanes, the keys are each lane's pieces, and then the starts and rows of each range.
  read: `
    local room, countsPieces = tonumber(ARGV[1]), ARGV[2] == '1'
    local lanes, ranges, rows, pieces = cjson.decode(ARGV[3]), cjson.decode(ARGV[4]), {}, {}
    for _, lane in ipairs(lanes) do
      if countsPieces then room = room - (redis.call('HGET', KEYS[1], lane) or 0) end
    end
    for at, range in ipairs(ranges) do
      local starts, stored = KEYS[#lanes + 2 * at], KEYS[#lanes + 2 * at + 1]
      for _, field in ipairs(redis.call('ZRANGEBYSCORE', starts, range[1], range[2])) do
        local row = redis.call('HGET', stored, field)
        if row then rows[#rows + 1], room = row, room - #row end
        if room < 0 then return false end
      end
    end
    if room < 0 then return false end
    for at = 1, #lanes do pieces[at] = redis.call('LRANGE', KEYS[1 + at], 0, -1) end
    return {rows, pieces}`,

  unfolded: `
    local folds = tonumber(redis.call('HGET', KEYS[1], ARGV[1]) or 0)
    return {folds, ARGV[2] == '0' and {} or redis.call('LRANGE', KEYS[2], 0, ARGV[2] - 1)}`,

  // Each row has four keys after the first four, and a start, a due and bytes.
  fold: `
    local folds, sealed, pieces, lanes = unpack(KEYS, 1, 4)
    local lane, mark, count, size, seal = unpack(ARGV, 1, 5)
    if (redis.call('HGET', folds, lane) or '0') ~= mark then return 0 end
    if (redis.call('GET', sealed) or '0') ~= seal then return 0 end
    redis.call('LTRIM', pieces, count, -1)
    redis.call('HINCRBY', folds, lane, 1)
    if redis.call('HINCRBY', lanes, lane, 0 - size) <= 0 then redis.call('HDEL', lanes, lane) end
    for row = 1, #KEYS / 4 - 1 do
      local rows, starts, index, dues = unpack(KEYS, 4 * row + 1, 4 * row + 4)
      local start, due, bytes = unpack(ARGV, 3 * row + 3, 3 * row + 5)
      local field, listed = start .. ' ' .. due, redis.call('HGET', index, lane) or ''
      if bytes == '' then
        redis.call('HDEL', rows, field)
        redis.call('ZREM', starts, field)
      elseif redis.call('HSET', rows, field, bytes) == 1 then
        redis.call('ZADD', starts, start, field)
        if not string.find(' ' .. listed, ' ' .. start .. ' ', 1, true) then
          redis.call('HSET', index, lane, listed .. start .. ' ')
        end
        redis.call('ZADD', dues, due, due)
      end
    end
    return 1`,

  seal: `
    if (redis.call('GET', KEYS[1]) or '0') ~= ARGV[1] then return 0 end
    allowWhenFull()
    redis.call('SET', KEYS[1], ARGV[2])
    return 1`,

  setNote: `
    allowWhenFull()
    redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])`,

  // The key is never there, so this writes nothing. But it is refused whenever a request would be.
  probe: `redis.call('SET', KEYS[1], '', 'XX')`,

  // After the index, each key holds the rows of the lane in the argument of its place.
  dueRows: `
    local rows = {}
    for at = 2, #KEYS do
      for start in string.gmatch(redis.call('HGET', KEYS[1], ARGV[at]) or '', '%S+') do
        rows[#rows + 1] = redis.call('HGET', KEYS[at], start .. ' ' .. ARGV[1]) or nil
      end
    end
    return rows`,

  // Removes the rows of the given lanes that were due at one time. Each lane has two keys after the first two.
  expireRows: `
    local index, dues, due = KEYS[1], KEYS[2], ARGV[1]
    for at = 2, #ARGV do
      for start in string.gmatch(redis.call('HGET', index, ARGV[at]) or '', '%S+') do
        redis.call('HDEL', KEYS[2 * at - 1], start .. ' ' .. due)
        redis.call('ZREM', KEYS[2 * at], start .. ' ' .. due)
      end
      redis.call('HDEL', index, ARGV[at])
    end
    if redis.call('EXISTS', index) == 0 then redis.call('ZREM', dues, due) end`,

  // Forgets a name that is still silent, with its running totals, which are the keys after the first four.
  forgetName: `
    local names, lanes, folds, index = unpack(KEYS, 1, 4)
    local name, before = ARGV[1], tonumber(ARGV[2])
    if tonumber(redis.call('ZSCORE', names, name) or before) >= before then return end
    for at = 3, #ARGV do
      if redis.call('HEXISTS', lanes, ARGV[at]) == 1 then return end
    end
    redis.call('ZREM', names, name)
    redis.call('DEL', unpack(KEYS, 5))
    for _, hash in ipairs({folds, index}) do redis.call('HDEL', hash, unpack(ARGV, 3)) end`,

  // After the names, the keys are all that could hold something of the metric.
  unlist: `
    if redis.call('EXISTS', unpack(KEYS, 2)) > 0 then return end
    allowWhenFull()
    redis.call('ZADD', KEYS[1], 'XX', 0, ARGV[1])`,

  // Forgets some processes that were last heard before a time, and the project if nothing is left. Returns how many.
  forgetProcesses: `
    local heard, started, last, names, projects = unpack(KEYS)
    local silent = redis.call('ZRANGEBYSCORE', heard, 0, ARGV[2], 'LIMIT', 0, 5000)
    for _, process in ipairs(silent) do
      redis.call('ZREM', heard, process)
      for _, hash in ipairs({started, last}) do redis.call('HDEL', hash, process) end
    end
    if redis.call('EXISTS', names, heard) == 0 then redis.call('SREM', projects, ARGV[1]) end
    return #silent`,

  // After the index, each key is the baseline in the argument of its place.
  forgetBaselines: `
    for at = 2, #KEYS do
      if tonumber(redis.call('ZSCORE', KEYS[1], ARGV[at]) or 0) <= tonumber(ARGV[1]) then
        redis.call('ZREM', KEYS[1], ARGV[at])
        redis.call('DEL', KEYS[at])
      end
    end`,

  setAside: `
    if redis.call('ZADD', KEYS[1], 'NX', ARGV[2], ARGV[1]) == 1 and redis.call('HLEN', KEYS[2]) < tonumber(ARGV[3]) then
      redis.call('HSET', KEYS[2], ARGV[1], ARGV[4])
    end`,

  forgetDamaged: `
    for _, id in ipairs(redis.call('ZRANGEBYSCORE', KEYS[1], 0, ARGV[1], 'LIMIT', 0, 5000)) do
      redis.call('ZREM', KEYS[1], id)
      redis.call('HDEL', KEYS[2], id)
    end`,

  processes: `
    local found, heard = {}, redis.call('ZRANGEBYSCORE', KEYS[1], ARGV[1], '+inf', 'WITHSCORES')
    for at = 1, #heard, 2 do found[#found + 1] = {heard[at], heard[at + 1], redis.call('HGET', KEYS[2], heard[at])} end
    return found`,

  lease: `
    local holder = redis.call('GET', KEYS[1])
    if holder and holder ~= ARGV[1] then return 0 end
    allowWhenFull()
    redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
    return 1`,
};

/** Marks new data, or that of the version before, as of this one. Returns the version that the data now has. */
export const CLAIM_VERSION = `${PRELUDE}
  local version = redis.call('GET', KEYS[1])
  if version and version ~= ARGV[2] then return version end
  allowWhenFull()
  redis.call('SET', KEYS[1], ARGV[1])
  return ARGV[1]`;

export type ScriptName = keyof typeof BODIES;

export const SCRIPTS = Object.entries(BODIES).map(([name, body]) => ({ name, lua: `${PRELUDE}\n${body}` }));
