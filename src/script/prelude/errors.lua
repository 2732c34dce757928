-- The functions that catch errors. Every error that a script catches passes through `translate`,
-- so a script sees it as it would in Redis, and cannot carry on after running out of memory.

local native = (...).native
local errors = {}

local OUT_OF_MEMORY = "not enough memory"
local READ_ONLY = "attempt to modify a readonly table"

local function ends_with(text, suffix)
    return string.sub(text, -#suffix) == suffix
end

function errors.translate(problem)
    -- mlua raises the errors of Rust functions as userdata.
    if type(problem) == "userdata" then
        problem = native.error_text(problem) or problem
    end
    if type(problem) ~= "string" then
        return problem
    end
    if problem == OUT_OF_MEMORY then
        native.stop_out_of_memory()
    end
    problem = string.gsub(problem, "^prelude:0: ", "")
    if ends_with(problem, READ_ONLY) then
        return string.sub(problem, 1, -#READ_ONLY - 1) .. "Attempt to modify a readonly table"
    end
    return problem
end

function errors.is_stack_overflow(problem)
    return type(problem) == "string" and ends_with(problem, "stack overflow")
end

-- The message of an error table, such as redis.call raises. Nil for any other value.
function errors.message(problem)
    local message = type(problem) == "table" and rawget(problem, "err")
    return type(message) == "string" and message or nil
end

local function translate_results(succeeded, ...)
    if succeeded then
        return true, ...
    end
    return false, errors.translate((...))
end

local function pcall_results(succeeded, ...)
    if succeeded then
        return true, ...
    end
    local problem = errors.translate((...))
    return false, errors.message(problem) or problem
end

-- Redis's pcall returns the message of an error table, since older scripts expect a string.
function errors.pcall(...)
    return pcall_results(pcall(...))
end

function errors.xpcall(body, handler, ...)
    local function handle(problem)
        -- Luau would replace the handler's own error, which may be a lack of memory.
        local _, result = translate_results(pcall(handler, errors.translate(problem)))
        return result
    end
    return translate_results(xpcall(body, handle, ...))
end

function errors.resume(...)
    return translate_results(coroutine.resume(...))
end

local function wrap_results(succeeded, ...)
    if not succeeded then
        error(errors.translate((...)), 0)
    end
    return ...
end

function errors.wrap(body)
    local thread = coroutine.create(body)
    return function(...)
        return wrap_results(coroutine.resume(thread, ...))
    end
end

return errors
