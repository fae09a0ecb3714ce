use super::{INFO, USER, csk, key, selection, spk};
use crate::{
    keys::{KeyId, Secret},
    xmlsec::{Element, Error, Selection, WorkingKey, XENC, Xpk, parse, write::base64},
};

fn encrypted() -> String {
    csk()
        .encrypt(INFO.as_bytes(), &selection())
        .unwrap()
        .xml
        .to_string()
}

fn decrypt(xpk: &Xpk, xml: &str) -> Result<String, Error> {
    xpk.decrypt(xml.as_bytes()).map(|done| done.xml.to_string())
}

#[test]
fn a_body_comes_back_octet_for_octet() {
    let done = csk().encrypt(INFO.as_bytes(), &selection()).unwrap();
    assert_eq!(done.items, 3);
    assert!(done.xml.contains("type=\"Encrypted\""));
    for secret in ["fire@", "Zoë", "bob@"] {
        assert!(!done.xml.contains(secret));
    }
    assert_eq!(decrypt(&csk(), &done.xml).unwrap(), INFO);
    assert_eq!(
        csk()
            .encrypt(done.xml.as_bytes(), &selection())
            .unwrap()
            .items,
        0
    );
    assert_ne!(*done.xml, encrypted(), "IVs are fresh");
    let empty = csk().encrypt(b"<a><note /></a>", &selection()).unwrap();
    assert_eq!(
        decrypt(&csk(), &empty.xml).unwrap(),
        "<a><note ></note></a>"
    );
}

/// The value was computed from TS 33.180 9.3.4.2 and F.1.4 with another AES-GCM implementation.
#[test]
fn a_known_cipher_value_opens_in_both_forms() {
    let value = hex::decode(
        "202122232425262728292a2bc79b213a8fec323657f5875414a30b1c47125b0f0369e79f2cf5fc6e79cfd95129bec3",
    )
    .unwrap();
    let xml = format!(
        "<a xmlns:s='urn:s' s:type='Encrypted'>\n <e:EncryptedData xmlns:e='{XENC}'><e:CipherData>\
         <e:CipherValue>\n{}\n</e:CipherValue></e:CipherData></e:EncryptedData>\n</a>",
        base64(&value)
    );
    assert_eq!(
        decrypt(&csk(), &xml).unwrap(),
        "<a xmlns:s='urn:s' s:type='Normal'>sip:bob@example.org</a>"
    );
    let url_safe = base64(&value[12..])
        .replace('+', "-")
        .replace('/', "_")
        .replace('=', "");
    let uri = format!(
        "sip:{url_safe} ;iv={};key-id=IAAAAQ;alg=128-AES-GCM@x.org ",
        base64(&value[..12])
    );
    assert_eq!(*csk().decrypt_uri(&uri).unwrap(), "sip:bob@example.org");
}

#[test]
fn tampering_gives_one_error() {
    let xml = encrypted();
    let markers = [
        "<CipherValue>",
        "<ds:KeyName>",
        "xmlenc11#",
        "uri='sip:",
        ";iv=",
        ";key-id=",
        ";alg=",
    ];
    for marker in markers {
        assert!(xml.contains(marker));
        for (start, _) in xml.match_indices(marker) {
            let at = start + marker.len();
            let other = if xml[at..].starts_with('B') { "C" } else { "B" };
            let altered = [&xml[..at], other, &xml[at + 1..]].concat();
            assert_eq!(decrypt(&csk(), &altered), Err(Error::Refused), "{marker}");
            assert_eq!(
                csk().reprotect(altered.as_bytes(), &spk()).err(),
                Some(Error::Refused)
            );
        }
    }
    assert_eq!(
        decrypt(&csk(), &xml.replace("xmlenc#\"", "other\"")),
        Err(Error::Refused)
    );
    let other_user = Xpk::new(&key(0x2000_0001), "sip:eve@example.org").unwrap();
    assert_eq!(decrypt(&other_user, &xml), Err(Error::Refused));
}

#[test]
fn decrypted_content_cannot_leave_its_element() {
    for plain in [
        &b"</b><b>"[..],
        b"<c>",
        b"<!--",
        b"</fragment><fragment>",
        b"&e;",
        b"\xff",
        b"<p:c/>",
    ] {
        let xml = format!(
            "<a><b>{}</b><!-- --></a>",
            csk().encrypted_data(plain, "Content")
        );
        assert_eq!(decrypt(&csk(), &xml), Err(Error::Refused));
    }
}

#[test]
fn reprotection_moves_every_layer_and_key_material() {
    let seed = Secret::new([7; 16]);
    let wrapped = csk().encrypt_key(&seed).unwrap();
    let outer = Selection {
        elements: vec!["mcpttinfo".into()],
        ..Selection::default()
    };
    let layered = csk().encrypt(encrypted().as_bytes(), &outer).unwrap().xml;
    let next = spk().with_domain("enc.example.org").unwrap();
    let moved = csk().reprotect(layered.as_bytes(), &next).unwrap();
    assert_eq!(moved.items, 4);
    assert_eq!(decrypt(&next, &moved.xml).unwrap(), INFO);
    assert_eq!(decrypt(&csk(), &moved.xml), Err(Error::Refused));

    let holder = format!("<seed type='Encrypted'>{wrapped}</seed>");
    assert_eq!(
        decrypt(&csk(), &holder).unwrap(),
        holder,
        "keys stay encrypted"
    );
    let moved = csk().reprotect(holder.as_bytes(), &next).unwrap().xml;
    assert_eq!(next.decrypt_key(moved.as_bytes()), Ok(seed));
    assert_eq!(
        csk().decrypt_key::<16>(moved.as_bytes()),
        Err(Error::Refused)
    );
}

#[test]
fn a_seed_may_come_as_encrypted_content() {
    let seed = [0xfb; 16];
    for plain in [seed.to_vec(), hex::encode(seed).into(), base64(seed).into()] {
        let xml = csk().encrypted_data(&plain, "Content");
        assert_eq!(csk().decrypt_key(xml.as_bytes()), Ok(Secret::new(seed)));
    }
    let short = csk().encrypted_data(&seed[1..], "Content");
    assert_eq!(
        csk().decrypt_key::<16>(short.as_bytes()),
        Err(Error::Refused)
    );
}

#[test]
fn misuse_and_excess_are_named() {
    assert!(matches!(Xpk::new(&key(1), USER), Err(Error::Usage(_))));
    assert!(matches!(csk().with_domain("a\"b"), Err(Error::Usage(_))));
    let many = format!("<a>{}</a>", "<note/>".repeat(2049));
    let error = csk().encrypt(many.as_bytes(), &selection()).err().unwrap();
    assert_eq!(
        error.to_string(),
        "the XML has more than 2048 protected items"
    );
}

/// RFC 3394 4.6, then the padding of the KMS interface.
#[test]
fn key_wrap() {
    let key = WorkingKey::<32> {
        id: KeyId(1).into(),
        secret: Secret::new(std::array::from_fn(|i| i as u8)),
    };
    let unwrap = |xml: &str, len| {
        let document = parse(xml).unwrap();
        let (material, id) = key.unwrap_padded(Element::root(&document, &[]), len)?;
        Ok::<_, Error>((material.to_vec(), id))
    };
    let material =
        hex::decode("00112233445566778899AABBCCDDEEFF000102030405060708090A0B0C0D0E0F").unwrap();
    let expected =
        "28C9F404C4B810F4CBCCB35CFB87F8263F5786E2D80ED326CBC7F0E71A99F43BFB988B9B7A02DD21";
    let xml = key.wrap(&material, None).unwrap();
    assert!(xml.contains(&base64(hex::decode(expected).unwrap())));
    assert_eq!(unwrap(&xml, 32), Ok((material, None)));
    assert_eq!(unwrap(&xml, 30), Err(Error::Refused));
    for len in [32, 65, 257] {
        let xml = key
            .wrap_padded(&vec![9; len], Some(&KeyId(2).into()))
            .unwrap();
        assert_eq!(unwrap(&xml, len), Ok((vec![9; len], Some(KeyId(2).into()))));
    }
    let zero_padded = key.wrap(&[&[9; 65][..], &[0; 7]].concat(), None).unwrap();
    assert_eq!(unwrap(&zero_padded, 65), Ok((vec![9; 65], None)));
}
