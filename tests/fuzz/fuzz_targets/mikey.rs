//! I_MESSAGEs in every form of carriage, and the parsers that lie behind the signature.

#![no_main]

use mcx_gateway::internal::{
    keys::{Key, KeyId, Purpose, Secret},
    mikey::{KeyParameters, SignedMessage, encoding},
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
        let key = Key {
            id: KeyId(0),
            purpose: Purpose::Gmk,
            tgk: Secret::new([0; 16]),
            rand: message.rand.clone(),
            cs_id: None,
        };
        let _ = KeyParameters::unprotect(data, &key, message.csb_id);
    }
});
