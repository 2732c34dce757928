-- Lua 5.1's standard library, made out of Luau's.
--
-- Functions are picked by name, so nothing that a later Luau adds can reach scripts unnoticed.
-- The watchdog runs only between steps of Lua code, so the functions that could work for very long
-- in C++ are guarded or rewritten here.

local modules = ...
local errors, libraries = modules.errors, modules.libraries

local function pick(library, names)
    local picked = {}
    for name in string.gmatch(names, "%S+") do
        picked[name] = assert(library[name], name)
    end
    return picked
end

local standard = pick(_G, [[
    assert error gcinfo getmetatable ipairs next pairs rawequal rawget rawset select setmetatable
    tonumber type unpack
]])

standard._VERSION = "Lua 5.1"
standard.pcall = errors.pcall
standard.xpcall = errors.xpcall
standard.os = pick(os, "clock")

function standard.tostring(...)
    if type((...)) == "number" then
        return string.format("%.14g", ...)
    end
    return tostring(...)
end

-- The collector's settings would outlast the run, so a script may only ask how much is in use.
function standard.collectgarbage(option)
    return option == "count" and collectgarbage("count") or 0
end

standard.coroutine = pick(coroutine, "create running status yield")
standard.coroutine.resume = errors.resume
standard.coroutine.wrap = errors.wrap

standard.math = pick(math, [[
    abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge ldexp log log10 max min
    modf pi pow rad sin sinh sqrt tan tanh
]])
standard.math.mod = math.fmod
standard.math.random = libraries.random.random
standard.math.randomseed = libraries.random.randomseed

-- Between two of the watchdog's checks, a search may compare each byte of the pattern with each
-- byte of the subject. This bounds their product.
local MAX_SEARCH_STEPS = 2 ^ 29

local function guard_search(search)
    return function(subject, pattern, ...)
        local are_strings = type(subject) == "string" and type(pattern) == "string"
        if are_strings and #subject * #pattern > MAX_SEARCH_STEPS then
            error("pattern too complex", 2)
        end
        return search(subject, pattern, ...)
    end
end

standard.string = pick(string, "byte char format len lower rep reverse sub upper")
for name, search in pairs(pick(string, "find gmatch gsub match")) do
    standard.string[name] = guard_search(search)
end

-- In a replacement, Lua 5.1 lets `%` escape any character, and Luau only another `%`.
local guarded_gsub = standard.string.gsub
local function unescape(character)
    return (character == "%" or string.find(character, "%d")) and "%" .. character or character
end
function standard.string.gsub(subject, pattern, replacement, ...)
    if type(replacement) == "string" then
        replacement = string.gsub(replacement, "%%(.)", unescape)
    end
    return guarded_gsub(subject, pattern, replacement, ...)
end

standard.string.gfind = standard.string.gmatch

standard.table = pick(table, "concat getn insert maxn remove")

local function less_than(left, right)
    return left < right
end

-- The comparison is always Lua code, so that the watchdog runs during the sort.
function standard.table.sort(list, comes_before)
    if type(comes_before) == "function" and debug.info(comes_before, "s") == "[C]" then
        return table.sort(list, function(left, right)
            return comes_before(left, right)
        end)
    end
    return table.sort(list, comes_before or less_than)
end

local function visit_with(iterate)
    return function(subject, visit)
        for key, value in iterate(subject) do
            local result = visit(key, value)
            if result ~= nil then
                return result
            end
        end
    end
end

standard.table.foreach = visit_with(pairs)
standard.table.foreachi = visit_with(ipairs)

standard.bit = libraries.bit
standard.cjson = libraries.cjson
standard.cmsgpack = libraries.cmsgpack
standard.struct = libraries.struct

for _, value in pairs(standard) do
    if type(value) == "table" then
        table.freeze(value)
    end
end

-- This is where ("text"):find(...) looks for its method.
local string_metatable = getmetatable("")
string_metatable.__index = standard.string
table.freeze(string_metatable)

return standard
