-- redis.register_function, with which a library's body names its functions.

local modules = ...
local raise, is_text = modules.redis.raise, modules.redis.is_text
local tostring = modules.standard.tostring
local library = {}

-- In the order in which FUNCTION LIST shows them.
local FLAGS = { "no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys" }

-- What the running body has registered: as a list, and by name in lower case. Both are nil at
-- other times, since a function may have kept register_function in a local variable.
local in_order, by_name

local function read_flags(given)
    local is_given = {}
    for _, flag in ipairs(given) do
        if type(flag) ~= "string" or not table.find(FLAGS, string.lower(flag)) then
            raise("unknown flag given")
        end
        is_given[string.lower(flag)] = true
    end
    local flags = {}
    for _, flag in ipairs(FLAGS) do
        if is_given[flag] then
            table.insert(flags, flag)
        end
    end
    return flags
end

local function read_text(value, argument)
    if not is_text(value) then
        raise(argument .. " argument given to redis.register_function must be a string")
    end
    return tostring(value)
end

-- redis.register_function{function_name = ..., callback = ..., flags = ..., description = ...}
local function read_named(arguments)
    if type(arguments) ~= "table" then
        raise("calling redis.register_function with a single argument is only applicable to "
            .. "Lua table (representing named arguments).")
    end
    local entry = { flags = {} }
    for key, value in pairs(arguments) do
        if not is_text(key) then
            raise("named argument key given to redis.register_function is not a string")
        end
        local argument = string.lower(key)
        if argument == "function_name" then
            entry.name = read_text(value, argument)
        elseif argument == "description" then
            entry.description = read_text(value, argument)
        elseif argument == "callback" then
            if type(value) ~= "function" then
                raise("callback argument given to redis.register_function must be a function")
            end
            entry.callback = value
        elseif argument == "flags" then
            if type(value) ~= "table" then
                raise("flags argument to redis.register_function must be a table representing "
                    .. "function flags")
            end
            entry.flags = read_flags(value)
        else
            raise("unknown argument given to redis.register_function")
        end
    end
    if not entry.name then
        raise("redis.register_function must get a function name argument")
    elseif not entry.callback then
        raise("redis.register_function must get a callback argument")
    end
    return entry
end

-- redis.register_function(name, callback)
local function read_positional(name, callback)
    if not is_text(name) then
        raise("first argument to redis.register_function must be a string")
    elseif type(callback) ~= "function" then
        raise("second argument to redis.register_function must be a function")
    end
    return { name = tostring(name), callback = callback, flags = {} }
end

function library.register_function(...)
    local count = select("#", ...)
    if not in_order then
        raise("redis.register_function can only be called on FUNCTION LOAD command")
    elseif count ~= 1 and count ~= 2 then
        raise("wrong number of arguments to redis.register_function")
    end
    local entry = count == 1 and read_named(...) or read_positional(...)
    if not string.find(entry.name, "^[%w_]+$") then
        raise("Library names can only contain letters, numbers, or underscores(_) and must be at "
            .. "least one character long")
    end
    local key = string.lower(entry.name)
    if by_name[key] then
        raise("Function already exists in the library")
    end
    by_name[key] = entry
    table.insert(in_order, entry)
end

function library.open_registration()
    in_order, by_name = {}, {}
end

-- Returns what was registered: as a list, and by name in lower case.
function library.close_registration()
    local list, index = in_order, by_name
    in_order, by_name = nil, nil
    return list, index
end

return library
