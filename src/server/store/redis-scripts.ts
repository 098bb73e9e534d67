// Each script works within one shard, atomically. KEYS[1] is the shard's prefix, whose hash tag keeps all
// the keys that are built from it in one slot. docs/formats.md lists those keys.

const PRELUDE = `
  local p = KEYS[1]
  local function millis()
    local time = redis.call('TIME')
    return time[1] * 1000 + math.floor(time[2] / 1000)
  end`;

const BODIES = {
  // Judges a request, and keeps it whole until every shard has its pieces.
  stage: `
    local request, project, payload, now, idMillis = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]
    local processes, baselines = cjson.decode(ARGV[6]), cjson.decode(ARGV[7])
    local isRepeat = processes[1] and redis.call('HGET', p .. 'last:' .. project, processes[1][1]) == request
    if isRepeat or redis.call('EXISTS', p .. 'request:' .. request) == 1 then return {'duplicate'} end
    for _, baseline in ipairs(baselines) do
      local version = redis.call('HGET', p .. 'baseline:' .. baseline[1], 'version') or 0
      if tonumber(version) ~= baseline[2] then return {'conflict'} end
    end
    redis.call('SET', p .. 'request:' .. request, 1, 'PX', idMillis)
    for at, baseline in ipairs(baselines) do
      if ARGV[8 + at] == '' then
        redis.call('DEL', p .. 'baseline:' .. baseline[1])
        redis.call('ZREM', p .. 'baselines', baseline[1])
      else
        redis.call('HSET', p .. 'baseline:' .. baseline[1], 'version', baseline[2] + 1, 'bytes', ARGV[8 + at])
        redis.call('ZADD', p .. 'baselines', now, baseline[1])
      end
    end
    for _, process in ipairs(processes) do
      redis.call('SADD', p .. 'projects', project)
      redis.call('ZADD', p .. 'heard:' .. project, now, process[1])
      redis.call('HSET', p .. 'started:' .. project, process[1], process[2])
      if ARGV[8] == '1' then redis.call('HSET', p .. 'last:' .. project, process[1], request) end
    end
    if payload ~= '' then
      redis.call('HSET', p .. 'staged', request, payload)
      redis.call('ZADD', p .. 'staged-at', millis(), request)
    end
    return {'applied', millis()}`,

  staged: `return {millis(), redis.call('HGET', p .. 'staged', ARGV[1])}`,

  unstage: `
    redis.call('HDEL', p .. 'staged', ARGV[1])
    redis.call('ZREM', p .. 'staged-at', ARGV[1])`,

  abandoned: `return redis.call('ZRANGEBYSCORE', p .. 'staged-at', 0, millis() - ARGV[1], 'LIMIT', 0, ARGV[2])`,

  // Adds this shard's pieces of a request, once. A server that was held up past the deadline must not:
  // the note that they are here may be gone by then.
  append: `
    local request, project, now, deadline = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
    if millis() > tonumber(deadline) then return redis.error_reply('the clocks of the Redis nodes differ, or this server stalled') end
    if redis.call('ZADD', p .. 'appended', millis(), request) == 0 then return end
    redis.call('SADD', p .. 'projects', project)
    for at = 5, #ARGV, 2 do
      local lane = project .. ' ' .. ARGV[at]
      redis.call('RPUSH', p .. 'pieces:' .. lane, ARGV[at + 1])
      redis.call('HINCRBY', p .. 'lanes', lane, #ARGV[at + 1])
      redis.call('ZADD', p .. 'names:' .. project, now, ARGV[at])
    end`,

  forgetAppended: `redis.call('ZREMRANGEBYSCORE', p .. 'appended', 0, millis() - ARGV[1])`,

  read: `
    local lane, room, rows = ARGV[1], tonumber(ARGV[2]), {}
    room = room - (redis.call('HGET', p .. 'lanes', lane) or 0)
    for at = 3, #ARGV, 3 do
      local kind = ARGV[at] .. ':' .. lane
      for _, field in ipairs(redis.call('ZRANGEBYSCORE', p .. 'starts:' .. kind, ARGV[at + 1], '(' .. ARGV[at + 2])) do
        rows[#rows + 1] = redis.call('HGET', p .. 'rows:' .. kind, field)
        room = room - #rows[#rows]
        if room < 0 then return false end
      end
    end
    return room >= 0 and {rows, redis.call('LRANGE', p .. 'pieces:' .. lane, 0, -1)}`,

  lanes: `
    local found, all = {}, redis.call('HGETALL', p .. 'lanes')
    for at = 1, #all, 2 do found[#found + 1] = {all[at], all[at + 1], redis.call('LLEN', p .. 'pieces:' .. all[at])} end
    return found`,

  unfolded: `
    local folds = tonumber(redis.call('HGET', p .. 'folds', ARGV[1]) or 0)
    return {folds, redis.call('LRANGE', p .. 'pieces:' .. ARGV[1], 0, ARGV[2] - 1)}`,

  fold: `
    local lane, folds, count, bytes, sealed = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]
    if (redis.call('HGET', p .. 'folds', lane) or '0') ~= folds then return 0 end
    if (redis.call('GET', p .. 'sealed') or '0') ~= sealed then return 0 end
    redis.call('HINCRBY', p .. 'folds', lane, 1)
    redis.call('LTRIM', p .. 'pieces:' .. lane, count, -1)
    if redis.call('HINCRBY', p .. 'lanes', lane, 0 - bytes) <= 0 then redis.call('HDEL', p .. 'lanes', lane) end
    for at = 6, #ARGV, 4 do
      local resolution, start, due = ARGV[at], ARGV[at + 1], ARGV[at + 2]
      if redis.call('HSET', p .. 'rows:' .. resolution .. ':' .. lane, start .. ' ' .. due, ARGV[at + 3]) == 1 then
        redis.call('ZADD', p .. 'starts:' .. resolution .. ':' .. lane, start, start .. ' ' .. due)
        local index = p .. 'due:' .. resolution .. ':' .. due
        redis.call('HSET', index, lane, (redis.call('HGET', index, lane) or '') .. start .. ' ')
        redis.call('ZADD', p .. 'dues:' .. resolution, due, due)
      end
    end
    return 1`,

  seal: `if tonumber(ARGV[1]) > tonumber(redis.call('GET', p .. 'sealed') or 0) then redis.call('SET', p .. 'sealed', ARGV[1]) end`,

  dueRows: `
    local lane, resolution, due, rows = ARGV[1], ARGV[2], ARGV[3], {}
    for start in string.gmatch(redis.call('HGET', p .. 'due:' .. resolution .. ':' .. due, lane) or '', '%S+') do
      rows[#rows + 1] = redis.call('HGET', p .. 'rows:' .. resolution .. ':' .. lane, start .. ' ' .. due)
    end
    return rows`,

  // Removes some of the rows that were due before a time. Returns 1 if there may be more.
  expireRows: `
    local resolution = ARGV[1]
    local due = redis.call('ZRANGEBYSCORE', p .. 'dues:' .. resolution, '-inf', '(' .. ARGV[2], 'LIMIT', 0, 1)[1]
    if not due then return 0 end
    local index = p .. 'due:' .. resolution .. ':' .. due
    local some = redis.call('HRANDFIELD', index, 500, 'WITHVALUES')
    for at = 1, #some, 2 do
      for start in string.gmatch(some[at + 1], '%S+') do
        redis.call('HDEL', p .. 'rows:' .. resolution .. ':' .. some[at], start .. ' ' .. due)
        redis.call('ZREM', p .. 'starts:' .. resolution .. ':' .. some[at], start .. ' ' .. due)
      end
      redis.call('HDEL', index, some[at])
    end
    if #some == 0 then redis.call('ZREM', p .. 'dues:' .. resolution, due) end
    return 1`,

  // Forgets the given names, and the processes and baselines that were last heard before a time.
  forget: `
    local project, namesBefore, before = ARGV[1], tonumber(ARGV[2]), ARGV[3]
    for at = 4, #ARGV do
      local lane = project .. ' ' .. ARGV[at]
      local heard = tonumber(redis.call('ZSCORE', p .. 'names:' .. project, ARGV[at]) or namesBefore)
      if heard < namesBefore and redis.call('HEXISTS', p .. 'lanes', lane) == 0 then
        redis.call('ZREM', p .. 'names:' .. project, ARGV[at])
        redis.call('DEL', p .. 'rows:0:' .. lane, p .. 'starts:0:' .. lane)
        for _, hash in ipairs({'folds', 'due:0:0'}) do redis.call('HDEL', p .. hash, lane) end
      end
    end
    for _, process in ipairs(redis.call('ZRANGEBYSCORE', p .. 'heard:' .. project, 0, before, 'LIMIT', 0, 5000)) do
      redis.call('ZREM', p .. 'heard:' .. project, process)
      for _, hash in ipairs({'started:', 'last:'}) do redis.call('HDEL', p .. hash .. project, process) end
    end
    for _, baseline in ipairs(redis.call('ZRANGEBYSCORE', p .. 'baselines', 0, before, 'LIMIT', 0, 5000)) do
      redis.call('ZREM', p .. 'baselines', baseline)
      redis.call('DEL', p .. 'baseline:' .. baseline)
    end
    if redis.call('EXISTS', p .. 'names:' .. project, p .. 'heard:' .. project) == 0 then
      redis.call('SREM', p .. 'projects', project)
    end`,

  processes: `
    local found, heard = {}, redis.call('ZRANGEBYSCORE', p .. 'heard:' .. ARGV[1], ARGV[2], '+inf', 'WITHSCORES')
    for at = 1, #heard, 2 do
      found[#found + 1] = {heard[at], heard[at + 1], redis.call('HGET', p .. 'started:' .. ARGV[1], heard[at])}
    end
    return found`,

  lease: `
    local holder = redis.call('GET', p .. 'lease:' .. ARGV[1])
    if holder and holder ~= ARGV[2] then return 0 end
    redis.call('SET', p .. 'lease:' .. ARGV[1], ARGV[2], 'PX', ARGV[3])
    return 1`,
};

export type ScriptName = keyof typeof BODIES;

export const SCRIPTS = Object.entries(BODIES).map(([name, body]) => ({ name, lua: `${PRELUDE}\n${body}` }));
