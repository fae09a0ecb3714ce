//! JSON bodies, through validation and placement. A reply must be accepted back unchanged.
#![no_main]

use mcx_gateway::internal::{
    control::spec::from_json,
    keys::Purpose::*,
    lab::{NamedKey, Rig},
    text,
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Ok(json) = text::decode(data) else { return };
    let mut rig = Rig::default();
    for (name, purpose) in [
        ("gmk", Gmk),
        ("pck", Pck),
        ("csk", Csk),
        ("spk", Spk),
        ("mkfc", Mkfc),
        ("mscck", Mscck),
    ] {
        rig.add_key(&NamedKey::generate(name, purpose)).unwrap();
    }
    let bearer = serde_json::json!({"tmgi": "000001", "mscck": "mscck", "control": "239.1.1.1:1", "subchannels": ["239.1.1.1:2"]});
    rig.put_bearer("city", &bearer).unwrap();
    let _ = rig.change(|state| state.put_key("csk", from_json(&json)?));
    let _ = rig.change(|state| state.put_bearer("city", from_json(&json)?));
    if let Ok(put) = rig.change(|state| state.put_call("call", from_json(&json)?)) {
        assert_eq!(
            rig.put_call("call", &serde_json::json!(put.resource))
                .unwrap(),
            put.resource
        );
        rig.change(|state| state.delete_call("call")).unwrap();
        assert_eq!(rig.state.resource_counts().ports_open, 0);
    }
});
