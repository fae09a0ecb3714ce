//! Encryption, re-protection and signatures of signalling XML.
#![no_main]

use mcx_gateway::internal::{
    keys::{Key, KeyId, Purpose, Secret},
    xmlsec::{Body, Element, Error, Selection, Xpk, parse, standalone},
};

fn xpk(id: u32) -> Xpk {
    let key = Key::new(
        KeyId(id),
        Purpose::Csk,
        Secret::new([1; 16]),
        Secret::new([2; 16]),
    );
    Xpk::new(&key, "sip:alice@example.org").unwrap()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (first, second) = (xpk(0x2000_0001), xpk(0x2000_0002));
    first.decrypt_key::<16>(data).ok();
    first.decrypt_uri(&String::from_utf8_lossy(data)).ok();
    let bodies = [Body {
        content_id: "a@example.org",
        content: data,
    }];
    assert!(first.verify(data, &bodies).is_err());
    if let Ok(signatures) = first.sign(&bodies) {
        assert_eq!(first.verify(signatures.as_bytes(), &bodies), Ok(()));
    }

    let Ok(plain) = first.decrypt(data) else {
        return;
    };
    let document = parse(&plain.xml).unwrap();
    if let Ok(canonical) = standalone(Element::root(&document, &[])) {
        match parse(&canonical) {
            Ok(again) => assert_eq!(
                standalone(Element::root(&again, &[])),
                Ok(canonical.clone())
            ),
            Err(error) => assert!(matches!(error, Error::Limit { .. }), "{error}"),
        }
    }
    let selection = Selection {
        marked: true,
        elements: vec!["note".into()],
        attributes: vec!["uri".into()],
    };
    if let Ok(encrypted) = first.encrypt(plain.xml.as_bytes(), &selection)
        && let Ok(moved) = first.reprotect(encrypted.xml.as_bytes(), &second)
    {
        let direct = first.decrypt(encrypted.xml.as_bytes()).ok();
        let forwarded = second.decrypt(moved.xml.as_bytes()).ok();
        assert_eq!(
            direct.map(|done| done.items),
            forwarded.map(|done| done.items)
        );
    }
});
