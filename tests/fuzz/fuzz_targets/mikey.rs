//! I_MESSAGEs in every form of carriage, and the parsers that lie behind the signature.

#![no_main]

use mcx_gateway::internal::{
    keys::{Key, KeyId, Purpose, Secret},
    mikey::{SignedMessage, encoding, unprotect_parameters},
};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(octets) = encoding::decode(input) else {
        return;
    };
    let Ok(SignedMessage {
        message, signature, ..
    }) = SignedMessage::parse(&octets)
    else {
        return;
    };
    let written = [&message.unsigned().unwrap()[..], &signature.0].concat();
    let carried = encoding::decode(encoding::to_sdp(&written).as_bytes()).unwrap();
    assert_eq!(SignedMessage::parse(&carried).unwrap().message, message);

    let _ = message.carries_roc();
    if let Some(data) = &message.parameters {
        let key = Key::new(
            KeyId(0),
            Purpose::Gmk,
            Secret::new([0; 16]),
            message.rand.clone(),
        );
        let _ = unprotect_parameters(data, &key, message.csb_id);
    }
});
