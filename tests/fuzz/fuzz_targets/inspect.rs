//! Any input to `inspect`: the capture and hex readers, the decoders and the capture writer.
//! The keys open the seeds' packets, so the code behind authentication is reached too.

#![no_main]

use mcx_gateway::internal::inspect::{Args, run_with_stdin};

const KEY_AND_RAND: &str = "000102030405060708090a0b0c0d0e0f:101112131415161718191a1b1c1d1e1f";

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // Trying every mistake is slow, so most inputs go without keys.
    let ids: &[&str] = match data.len() % 8 {
        0 => &["00112233", "20000001"],
        _ => &[],
    };
    let with_material = |id| format!("{id}:{KEY_AND_RAND}").into();
    let args = Args {
        input: Some("-".into()),
        keys: ids.iter().map(with_material).collect(),
        json: data.len() % 3 == 0,
        write: Some("/dev/null".into()),
        ..Args::default()
    };
    let mut out = Vec::new();
    let error = run_with_stdin(args, &mut &data[..], &mut out).err();
    let mut text = String::from_utf8(out).expect("the report is UTF-8");
    text.extend(error.map(|error| error.to_string()));
    assert!(text.chars().all(|c| c == '\n' || !c.is_control()));
});
