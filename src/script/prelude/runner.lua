-- Puts together the globals that a client's code sees, and runs that code for vm.rs.

local modules = ...
local errors, library, native = modules.errors, modules.library, modules.native
local redis, standard = modules.redis, modules.standard
local runner = {}

local STRICT = table.freeze({
    __index = function(_, name)
        local message = "Script attempted to access nonexistent global variable '%s'"
        error(string.format(message, tostring(name)), 2)
    end,
})

-- Makes a table read-only, and makes it an error to read a field that the table lacks.
local function seal(fields)
    return table.freeze(setmetatable(fields, STRICT))
end

local function make_globals(redis_table)
    local globals = table.clone(standard)
    globals._G = globals
    globals.redis = redis_table
    function globals.loadstring(source, name)
        return native.loadstring(source, name or "loadstring", globals)
    end
    return seal(globals)
end

-- What EVAL's scripts see. Each run sets KEYS and ARGV in it.
runner.script_globals = make_globals(redis.api)

-- What a library's functions see. Luau's message for calling a nil field would not name the field.
local function_redis = table.clone(redis.api)
function function_redis.register_function()
    error("attempt to call field 'register_function' (a nil value)", 2)
end
local function_globals = make_globals(table.freeze(function_redis))

-- What a library's body sees.
local body_redis = table.clone(redis.common)
body_redis.register_function = library.register_function
local body_globals = seal({ redis = seal(body_redis) })

-- A body and its functions share one table of globals. That table is empty, and forwards to
-- whichever of the two above is in force.
local forwarding = { __index = function_globals }
runner.library_globals = table.freeze(setmetatable({}, forwarding))

-- The error handler. It runs before the stack unwinds, and finds the innermost line of the client's
-- code. Other frames have no line numbers.
local function locate(problem)
    local raiser = debug.info(2, "f")
    local level = 2
    while (debug.info(level, "l") or 1) < 1 do
        level = level + 1
    end
    local source, line = debug.info(level, "sl")
    local is_deliberate = level == 3 and (raiser == error or raiser == assert)
    return { problem = problem, source = source, line = line, is_deliberate = is_deliberate }
end

-- Describes an error that the client's code did not catch, given what `locate` returned.
local function describe(failure)
    -- The handler itself fails only if it cannot allocate.
    if type(failure) ~= "table" then
        native.stop_out_of_memory()
    end
    local problem = errors.translate(failure.problem)
    if errors.is_stack_overflow(problem) and not failure.is_deliberate then
        native.stop_too_deep()
    end
    if type(problem) == "table" then
        return errors.message(problem) or "ERR unknown error"
    end
    return "ERR " .. standard.tostring(problem)
end

-- Calls a script or a function. Returns its result, or else an error table.
local function run(host, name, body, ...)
    redis.set_host(host)
    local succeeded, result = xpcall(body, locate, ...)
    redis.set_host(nil)
    if succeeded then
        return result
    end
    local message = describe(result)
    if result.line then
        local position = result.source .. ":" .. result.line
        message = message .. " script: " .. name .. ", on @" .. position .. "."
    end
    return { err = message }
end

-- Runs a library's body. Returns an error message or nil, then its functions as a list and by name.
local function register(body)
    forwarding.__index = body_globals
    library.open_registration()
    local succeeded, failure = xpcall(body, locate)
    local in_order, by_name = library.close_registration()
    forwarding.__index = function_globals
    if not succeeded then
        return describe(failure)
    end
    return nil, in_order, by_name
end

function runner.run_script(host, script, sha)
    return run(host, sha, script)
end

local MAX_LOAD_ERROR_BYTES = 4096

-- Returns the list of a library's functions, or else an error message.
function runner.load_library(body)
    local message, in_order = register(body)
    return in_order or string.sub(message, 1, MAX_LOAD_ERROR_BYTES)
end

function runner.call_function(host, body, name, keys, arguments)
    local message, _, by_name = register(body)
    local entry = by_name and by_name[string.lower(name)]
    if not entry then
        return { err = message or "ERR Function not found" }
    end
    return run(host, entry.name, entry.callback, keys, arguments)
end

return runner
