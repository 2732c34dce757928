-- The `redis` table. Whatever needs the database goes through `host`, which bridge.rs serves.

local modules = ...
local native, tostring = modules.native, modules.standard.tostring

-- The current run's host. It is nil while a library's body runs.
local host

-- Raises an error table, whose message reaches the client without a position in front of it.
local function raise(message)
    error({ err = "ERR " .. message })
end

local function is_text(value)
    return type(value) == "string" or type(value) == "number"
end

-- What a library's body may use, as well as scripts and functions.
local common = {
    LOG_DEBUG = 0,
    LOG_VERBOSE = 1,
    LOG_NOTICE = 2,
    LOG_WARNING = 3,
    REDIS_VERSION = "7.2.0",
    REDIS_VERSION_NUM = 0x070200,
}

local MAX_LOG_BYTES = 1024

function common.log(...)
    local arguments = table.pack(...)
    local level = tonumber(arguments[1])
    if arguments.n < 2 then
        raise("redis.log() requires two arguments or more.")
    elseif not level then
        raise("First argument must be a number (log level).")
    elseif not (level >= common.LOG_DEBUG and level <= common.LOG_WARNING) then
        raise("Invalid debug level.")
    end
    local words = {}
    for index = 2, arguments.n do
        if is_text(arguments[index]) then
            table.insert(words, tostring(arguments[index]))
        end
    end
    if host then
        host("log", math.floor(level), string.sub(table.concat(words, " "), 1, MAX_LOG_BYTES))
    end
end

local redis = table.clone(common)

function redis.call(...)
    local reply, is_error = host("call", ...)
    if is_error then
        error(reply)
    end
    return reply
end

function redis.pcall(...)
    return (host("call", ...))
end

function redis.acl_check_cmd(...)
    local reply, is_error = host("may_run", ...)
    if is_error then
        error(reply)
    end
    return reply == 1
end

function redis.setresp(...)
    if select("#", ...) ~= 1 then
        raise("redis.setresp() requires one argument.")
    end
    local version = tonumber((...))
    if version ~= 2 and version ~= 3 then
        raise("RESP version must be 2 or 3.")
    end
    host("set_version", version)
end

function redis.sha1hex(...)
    if select("#", ...) ~= 1 then
        raise("wrong number of arguments")
    end
    return native.sha1hex(is_text(...) and ... or "")
end

local function is_one_string(...)
    return select("#", ...) == 1 and type((...)) == "string"
end

function redis.status_reply(...)
    if not is_one_string(...) then
        return { err = "ERR wrong number or type of arguments" }
    end
    return { ok = ... }
end

-- The first word is the error's code. A message of only one word gets the code ERR.
function redis.error_reply(...)
    if not is_one_string(...) then
        return { err = "ERR wrong number or type of arguments" }
    end
    local message = string.match(..., "^%-?(.*[^\r\n])") or ""
    return { err = string.find(message, " ", 1, true) and message or "ERR " .. message }
end

redis.REPL_NONE = 0
redis.REPL_AOF = 1
redis.REPL_SLAVE = 2
redis.REPL_REPLICA = 2
redis.REPL_ALL = 3

-- Only checks its argument. Every write is replicated, or the nodes would come to disagree.
function redis.set_repl(...)
    if select("#", ...) ~= 1 then
        raise("redis.set_repl() requires two arguments.")
    end
    local flags = tonumber((...)) or redis.REPL_NONE
    if flags < redis.REPL_NONE or flags > redis.REPL_ALL then
        raise("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
    end
end

-- These three answer as Redis does when it replicates a script's effects, and has no debugger on.
function redis.replicate_commands()
    return true
end

function redis.breakpoint()
    return false
end

function redis.debug() end

return {
    common = common,
    api = table.freeze(redis),
    raise = raise,
    is_text = is_text,
    set_host = function(new_host)
        host = new_host
    end,
}
