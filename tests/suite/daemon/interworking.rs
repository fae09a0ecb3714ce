//! An SDES leg across crashes.

use std::{collections::HashSet, fs};

use base64::{Engine, engine::general_purpose::STANDARD};
use mcx_gateway::internal::{keys::Purpose, lab::Line, srtp::rtp::Header};
use serde_json::json;
use webrtc_srtp::{context::Context, protection_profile::ProtectionProfile};

use crate::support::*;

#[test]
fn a_console_outlives_crashes_with_its_roc_and_no_keystream_or_key_is_given_away() {
    let (mut process, mut api) = Process::start("state.checkpoint_ms = 50");
    put_key(&api, "gmk", Purpose::Gmk);
    let secrets: [[u8; 30]; 2] = rand::random();
    let inline = secrets.map(|secret| STANDARD.encode(secret));
    let context = |secret: [u8; 30]| {
        Context::new(
            &secret[..16],
            &secret[16..],
            ProtectionProfile::Aes128CmHmacSha1_80,
            None,
            None,
        )
        .unwrap()
    };
    let [mut sending, mut receiving] = secrets.map(context);
    let (mut console, recorder) = (Line::new().unwrap(), Line::new().unwrap());
    let leg = |line: &Line| {
        let sdes =
            json!({"suite": "AES_CM_128_HMAC_SHA1_80", "receive": inline[0], "send": inline[1]});
        json!({"user": ALICE, "sdes": sdes, "peer": {"media": line.address}})
    };
    let call = json!({
        "role": "controlling", "group": GROUP, "floor_control": false,
        "media": {"mode": "verify", "keys": ["gmk"]},
        "legs": {"console": leg(&console), "recorder": leg(&recorder)},
    });
    let reply = api.put("/v1/calls/c", &call).unwrap();
    console.gateway = reply["legs"]["console"]["peer"]["local"]["media"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();

    let (mut nonces, mut sequence, mut shown) = (HashSet::new(), 0_u16, reply.to_string());
    for _ in 0..3 {
        let mut packet = Vec::new();
        // More wraps than a search from zero would find.
        for _ in 0..30 {
            sequence = sequence.wrapping_add(25_000);
            let rtp = [&[0x80, 0][..], &sequence.to_be_bytes(), &[9; 8], b"voice"].concat();
            packet = sending.encrypt_rtp(&rtp).unwrap().to_vec();
            console.send(&packet).unwrap();
            let heard = recorder.receive().unwrap();
            let header = Header::parse(&heard).unwrap();
            assert!(nonces.insert((header.ssrc, header.sequence)));
            assert!(receiving.decrypt_rtp(&heard).unwrap().ends_with(b"voice"));
        }
        process.await_checkpoint(&api);
        shown += &process.log();
        api = process.crash_and_restart();
        console.send(&packet).unwrap();
        await_drops(&api, "replayed", 1);
    }

    for path in ["/v1/calls", "/v1/calls/c", "/v1/calls/c/legs/console"] {
        shown += &api.get(path).unwrap().to_string();
    }
    for file in fs::read_dir(process.path("state")).unwrap() {
        shown += &String::from_utf8_lossy(&fs::read(file.unwrap().path()).unwrap());
    }
    assert!(shown.contains("recorder") && !inline.iter().any(|key| shown.contains(key)));
}
