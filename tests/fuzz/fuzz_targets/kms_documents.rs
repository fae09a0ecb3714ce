//! KMS requests, responses and redirects. Input is also signed, to reach what lies behind the check.
#![no_main]

use mcx_gateway::internal::{
    keys::{KeyId, Secret, UnixMillis},
    kms::{
        Protection, Request, Response, SharedKey,
        redirect::{Checkpoint, KmsList, Position, Received},
    },
    xmlsec::{TrustedSigners, WorkingKey, sign_document},
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (id, secret) = (KeyId(1), Secret::new([1; 32]));
    let protection = Protection {
        trk: SharedKey {
            id: id.into(),
            key: secret.clone(),
        },
        ink: None,
        derive_for: None,
        accept_unsigned: true,
    };
    let read = |octets: &[u8]| {
        for protection in [None, Some(&protection)] {
            Response::read(octets, protection, None).ok();
            Request::read_body(octets, protection).ok();
        }
    };
    read(data);
    if let Ok(text) = str::from_utf8(data) {
        if let Some(request) = Request::from_path(text) {
            assert_eq!(Request::from_path(&request.path()), Some(request));
        }
        if let Ok(signed) = sign_document(text, "xmldoc", &WorkingKey { id: id.into(), secret }) {
            read(signed.as_bytes());
        }
    }

    let signers = TrustedSigners::default();
    let Ok(received) = Received::read(data, &signers) else {
        return;
    };
    assert!(!received.is_signed());
    let checkpoint = Checkpoint {
        creator: "sip:proxy@example.org".into(),
        position: Position::FromClient,
        initiator: KmsList::Any,
        receiver: KmsList::Only(vec!["kms.example.org".into()]),
    };
    if let Some(narrowed) = checkpoint.narrow(&received, UnixMillis(0))
        && let Ok(xml) = narrowed.to_xml(None)
        && let Ok(again) = Received::read(xml.as_bytes(), &signers)
    {
        assert_eq!(again.redirect().receiver_list, narrowed.receiver_list);
    }
});
