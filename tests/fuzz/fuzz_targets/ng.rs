//! ng messages, split at NULs, on one gateway. Deleting every call must give all ports back.
#![no_main]

use mcx_gateway::internal::{
    control::PageQuery,
    keys::Purpose::*,
    lab::{NamedKey, Rig},
    ng::{Request, apply},
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut rig = Rig::default();
    for (name, purpose) in [("gmk", Gmk), ("csk", Csk), ("spk", Spk)] {
        rig.add_key(&NamedKey::generate(name, purpose)).unwrap();
    }
    for message in data.split(|&octet| octet == 0).take(16) {
        if let Ok(Request::Command(command)) = Request::parse(message, true)
            && let Ok(reply) = rig.change(|state| apply(state, &command))
        {
            assert!(reply.encode(b"1").starts_with(b"1 d"));
        }
    }
    for call in rig.state.calls(&PageQuery::default()).unwrap().items {
        let name = call.name.unwrap();
        assert!(!call.legs.is_empty());
        rig.change(|state| state.delete_call(&name)).unwrap();
    }
    assert_eq!(rig.state.resource_counts().ports_open, 0);
});
