//! The standard library, and the libraries that Redis adds to it.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::script::fuzz_decoders;

#[test]
fn the_standard_library_is_lua_five_one() {
    assert_values(&[
        ("0.1 + 0.2, 1e15, 2^53, 12, 1/0", "0.3 1e+15 9.007199254741e+15 12 inf"),
        ("math.pow(2, 3), math.mod(7, 3), table.getn({1, 2}), unpack({4, 5})", "8 1 2 4 5"),
        ("string.gfind('ab cd', '%a+')(), ('abc'):find('b')", "ab 2 2"),
        ("('a.b'):gsub('%.', '%-%%-%0%%0')", "a-%-.%0b 1"),
        ("table.foreach({5}, math.max), table.foreachi({6}, math.max)", "5 6"),
        ("coroutine.wrap(function(a) pcall(coroutine.yield, a + 1) end)(1)", "2"),
        ("redis.sha1hex('abc')", "a9993e364706816aba3e25717850c26c9cd0d89d"),
        ("math.randomseed(10), math.random(100), math.random(-5, 5)", "nil 88 3"),
    ]);
}

#[test]
fn cjson_encodes() {
    assert_values(&[
        ("cjson.encode({1, {a = true}, {}, cjson.null})", r#"[1,{"a":true},{},null]"#),
        ("cjson.encode({1/3, 1e14, 1e-5, -7})", "[0.33333333333333,1e+14,1e-05,-7]"),
        (r#"cjson.encode('/"\\\n\0\127é')"#, r#""\/\"\\\n\u0000\u007fé""#),
        (r#"cjson.encode('\255') == '"\255"'"#, "true"),
        ("cjson.encode({[3] = 1}), cjson.encode({[0.5] = 1})", r#"[null,null,1] {"0.5":1}"#),
        ("cjson.encode_sparse_array(true), cjson.encode({[20] = 1})", r#"true {"20":1}"#),
        ("cjson.encode_invalid_numbers('null'), cjson.encode(1/0)", "null null"),
        ("cjson.encode_invalid_numbers('on'), cjson.encode({0/0, -1/0})", "true [nan,-inf]"),
        ("cjson.encode_number_precision(3), cjson.encode(999.9)", "3 1e+03"),
    ]);
    assert_errors(&[
        ("cjson.encode({[20] = 1})", "Cannot serialise table: excessively sparse array"),
        ("cjson.encode({[true] = 1})", "table key must be a number or string"),
        ("cjson.encode(type)", "Cannot serialise function: type not supported"),
        ("cjson.encode(0/0)", "must not be NaN or Inf"),
        ("cjson.encode_max_depth(1) cjson.encode({{}})", "excessive nesting (2)"),
        ("cjson.encode_number_precision(15)", "expected integer between 1 and 14"),
    ]);
}

#[test]
fn cjson_decodes() {
    assert_values(&[
        (r#"cjson.decode(' {"a": [1, {"b": false}]} ').a[2].b"#, "false"),
        ("cjson.decode('null') == cjson.null", "true"),
        (
            "unpack(cjson.decode('[-5e3, 0.3e-3, +1, 010, 0x1F, -inf]'))",
            "-5000 0.0003 1 10 31 -inf",
        ),
        (r#"cjson.decode([["a\u00e9\ud83d\ude00\/\tb"]])"#, "aé😀/\tb"),
        (r#"cjson.decode('"\255"') == '\255'"#, "true"),
    ]);
    assert_errors(&[
        ("cjson.decode('[1,]')", "Expected value but found T_ARR_END at character 4"),
        ("cjson.decode('1 2')", "Expected the end but found T_NUMBER at character 3"),
        (r#"cjson.decode([["a\ud83d"]])"#, "invalid unicode escape code at character 3"),
        (r#"cjson.decode('"a')"#, "unexpected end of string"),
        ("cjson.decode_invalid_numbers(false) cjson.decode('01')", "invalid number"),
        ("cjson.decode_max_depth(1) cjson.decode('[[]]')", "too many nested data structures (2)"),
    ]);
}

#[test]
fn cmsgpack_packs_each_value_in_its_shortest_form() {
    let packed = run("return cmsgpack.pack(200, -33, 0.5, 'a', nil, {true}, {[2] = 1}, {})");
    let expected = b"\xCC\xC8\xD0\xDF\xCA\x3F\0\0\0\xA1a\xC0\x91\xC3\x81\x02\x01\x90";
    assert_eq!(packed, Reply::bulk(&expected[..]));
    let cycle = run("local cycle = {} cycle[1] = cycle return cmsgpack.pack(cycle)");
    assert_eq!(cycle, Reply::bulk([&[0x91; 16][..], &[0xC0]].concat()));
}

#[test]
fn cmsgpack_unpacks() {
    assert_values(&[
        ("cmsgpack.unpack(cmsgpack.pack(0.1, -2^40, 'a', nil))", "0.1 -1099511627776 a nil"),
        ("cmsgpack.unpack(cmsgpack.pack({a = {7}})).a[1]", "7"),
        (r"cmsgpack.unpack_one('\1\2', 1)", "-1 2"),
        (r"cmsgpack.unpack_limit('\1\2\3', 2)", "2 1 2"),
    ]);
    assert_errors(&[
        (r"cmsgpack.unpack('\221\255\255\255\255')", "Missing bytes in input."),
        (r"cmsgpack.unpack('\193')", "Bad data format in input."),
        (r"cmsgpack.unpack('\129\192\1')", "table index is nil"),
        (r"cmsgpack.unpack_one('a', 2)", "Start offset 2 greater than input length 1."),
        (r"cmsgpack.unpack(string.rep('\1', 9000))", "too many return values"),
    ]);
}

#[test]
fn struct_packs_and_unpacks() {
    let packed = run("return struct.pack('>h<i3!4bI xsc2', -2, 1, 2, 3, 'a', 'bcd')");
    assert_eq!(packed, Reply::bulk(&b"\xFF\xFE\x01\0\0\x02\0\0\x03\0\0\0\0a\0bc"[..]));
    assert_values(&[
        ("struct.unpack('dLc0', struct.pack('dLc0', 1.5, 2, 'ab'))", "1.5 ab 19"),
        (r"struct.unpack('>bBhs', 'x\255\255\255\254a\0', 2)", "-1 255 -2 a 8"),
        ("struct.size('!bd'), struct.size('bd')", "16 9"),
    ]);
    assert_errors(&[
        ("struct.unpack('i', 'abc')", "data string too short"),
        ("struct.unpack('b', 'a', 2^62)", "data string too short"),
        (r"struct.unpack('bc0', '\255a')", "data string too short"),
        ("struct.pack('i33', 1)", "larger than limit of 32"),
        ("struct.pack('c99999999999', '')", "integral size overflow"),
        ("struct.size('s')", "no fixed size"),
    ]);
}

#[test]
fn bit_works_on_signed_words() {
    assert_values(&[
        ("bit.tobit(2^32 + 5), bit.tobit(2^31), bit.bnot(0)", "5 -2147483648 -1"),
        ("bit.band(7, '6', 3), bit.bor(1, 2, 4), bit.bxor(1, 3)", "2 7 2"),
        ("bit.lshift(1, 33), bit.rshift(-1, 28), bit.arshift(-8, 1)", "2 15 -4"),
        ("bit.rol(2^31, 1), bit.ror(2, 1), bit.bswap(2^24)", "1 1 1"),
        ("bit.tohex(255), bit.tohex(-1, -2), bit.tohex(1, -2^31)", "000000ff FF 00000001"),
    ]);
}

/// Up to 24 of the fragments, end to end. Random bytes seldom get past a decoder's first step.
fn joined(fragments: &'static str) -> impl Strategy<Value = String> {
    vec(select(fragments.split(' ').collect::<Vec<_>>()), 0..24).prop_map(|it| it.concat())
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn decoders_withstand_any_bytes(bytes in vec(any::<u8>(), 0..64)) {
        fuzz_decoders(&bytes);
    }

    #[test]
    fn cjson_withstands_near_misses(text in joined(r#"[ ] { } "a": " , \ \u d83d 0 x - . e inf"#)) {
        fuzz_decoders(text.as_bytes());
    }

    #[test]
    fn struct_withstands_any_format(
        format in joined("< > ! b H l i I f d c s x 0 1 3 32"),
        data in vec(any::<u8>(), 0..64),
    ) {
        fuzz_decoders(&[format.as_bytes(), b"\n", &data].concat());
    }

    #[test]
    fn strings_and_numbers_survive_each_encoding(bytes: Vec<u8>, number: f64) {
        let script = code("
            local text, number = ARGV[1], tonumber(ARGV[2])
            assert(cjson.decode(cjson.encode({[text] = text}))[text] == text)
            assert(cjson.encode(number) == tostring(number))
            local packed = cmsgpack.unpack(cmsgpack.pack({text, number}))
            assert(packed[1] == text and packed[2] == number)
        ");
        let arguments = [bytes.into(), format!("{number:e}").into()];
        let invocation = Invocation { arguments: &arguments, ..NO_INPUT };
        let host = &mut FakeHost::default();
        let reply = Engine::default().run(&script, invocation, unhurried(), host);
        prop_assert_eq!(reply.unwrap(), Reply::Null);
    }
}
