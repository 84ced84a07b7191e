#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mendfs::decode_anything(bytes));
