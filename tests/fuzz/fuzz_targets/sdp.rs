//! Two SDPs, split at a NUL, through both roles. What the gateway writes must be readable in turn, and a
//! reply must be accepted back unchanged.
#![no_main]

use mcx_gateway::internal::{
    control::spec::CallSpec,
    keys::Purpose,
    lab::{NamedKey, Rig},
    sdp::{Description, SdpError},
};
use serde_json::json;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (first, second) = text.split_once('\0').unwrap_or((text, text));
    if Description::parse(first).is_err() {
        return;
    }
    let hop = |sdp| json!({"sdp": sdp, "clear": true});
    let member = |sdp| json!({"user": "sip:a@example.org", "peer": hop(sdp)});
    let relay = |upstream| json!({"role": "participating", "legs": {"a": {"peer": hop(first), "upstream": upstream}}});
    let group = |legs| json!({"role": "controlling", "media": {"mode": "verify", "keys": ["gmk"]}, "legs": legs});
    let mut rig = Rig::default();
    rig.add_key(&NamedKey::generate("gmk", Purpose::Gmk)).unwrap();
    for (name, document) in [
        ("relay", relay(json!({"clear": true}))),
        ("relay", relay(hop(second))),
        ("group", group(json!({"a": member(first), "b": {"user": "sip:b@example.org", "peer": {"clear": true}}}))),
        ("group", group(json!({"a": member(first), "b": member(second)}))),
    ] {
        if let Ok(reply) = rig.put_call(name, &document) {
            check_readable(&reply);
            let shown = rig.state.call(name).unwrap();
            assert_eq!(rig.put_call(name, &json!(shown)).unwrap(), shown);
        }
    }
});

fn check_readable(call: &CallSpec) {
    for (_, hop) in call.legs.values().flat_map(|leg| leg.hops()) {
        let sdp = hop.local.as_ref().unwrap().sdp.as_ref().unwrap();
        match Description::parse(sdp.text()) {
            // The gateway's own lines may take an SDP past a limit.
            Ok(_) | Err(SdpError::TooLong) => {}
            Err(error) => assert!(error.to_string().contains("at most"), "{error} in {sdp:?}"),
        }
    }
}
