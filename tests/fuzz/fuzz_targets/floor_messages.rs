//! Floor control datagrams. Whatever decodes must encode to something that decodes the same.
#![no_main]

use mcx_gateway::internal::{floor::mcpt, lab::floor_messages};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for message in floor_messages(data) {
        let fields: Vec<_> = message.fields().collect();
        let Ok(encoded) = mcpt::encode(message.kind, message.ack_required, message.ssrc, &fields)
        else {
            continue;
        };
        let again = floor_messages(&encoded).next().unwrap();
        assert_eq!(
            (again.kind, again.fields().collect::<Vec<_>>()),
            (message.kind, fields)
        );
    }
});
