#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ratchetdb::fuzz::peer_frames(input));
