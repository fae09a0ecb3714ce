//! Runs the command as a user would, on captures that the tests build.

mod build;
mod captures;
mod diagnoses;
mod hex_input;
mod keys;
mod messages;
mod output;

use clap::Parser;
use serde_json::Value;

use super::{Args, Error, run_with_stdin};

const TGK: &str = "000102030405060708090a0b0c0d0e0f";
const RAND: &str = "101112131415161718191a1b1c1d1e1f";
const ALICE: &str = "sip:alice@example.org";
const GMK: u32 = 0x0011_2233;
const ALICE_GUK: u32 = 0x027c_ef1b;
const PCK: u32 = 0x1000_0001;
const CSK: u32 = 0x2000_0001;

// Worked out from TS 33.180 and RFC 7714 by other code than this; not taken from a handset.
const RTP: &str = "8060000100000140123456780102030405060708";
const GROUP_SRTP: &str = "806000010000014012345678054173ba49023ae7101a2f2e6d0f888ac7a2301069cb4b14\
                          00112233027cef1b00000001";
const INITIATOR_SRTP: &str =
    "8060000100000140123456783d0871d501c3a0fe7d6edee959f437712492de7c4647ee4510000001";
const RECEIVER_SRTP: &str =
    "8060000100000140123456787d9d646ba99f083a14c1300ea4305b0eb7b7ad441a3ba14e10000001";
const REQUEST: &str = "80cc0003123456784d43505400020500";
const REQUEST_SRTCP: &str =
    "80cc00031234567879e7ba0a9de43b26125d376a9f84c3f5f7b41f59942f2f888000000020000001";

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: Args,
}

fn args(words: &[&str]) -> Args {
    Command::parse_from([&["inspect"], words].concat()).args
}

/// Adds the GMK, PCK and CSK of the worked packets, which are named `key1` to `key3`.
fn keyed(words: &[&str]) -> Args {
    let keys = [GMK, PCK, CSK].map(|id| format!("{id:08x}:{TGK}:{RAND}").into());
    Args {
        keys: keys.into(),
        ..args(words)
    }
}

fn printed(args: Args, mut stdin: &[u8]) -> (String, Result<(), Error>) {
    let mut out = Vec::new();
    let result = run_with_stdin(args, &mut stdin, &mut out);
    (String::from_utf8(out).unwrap(), result)
}

/// The records, then the summary.
fn json_lines(args: Args, stdin: &[u8]) -> Vec<Value> {
    let (text, result) = printed(Args { json: true, ..args }, stdin);
    result.unwrap();
    let parse = |line| serde_json::from_str(line).unwrap();
    text.lines().map(parse).collect()
}

fn record(args: Args, stdin: &[u8]) -> Value {
    json_lines(args, stdin).remove(0)
}

fn refusal(args: Args, stdin: &[u8]) -> String {
    printed(args, stdin).1.unwrap_err().to_string()
}

fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}
