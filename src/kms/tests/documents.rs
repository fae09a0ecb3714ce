use super::*;
use crate::{
    kms::{Message, Protection, SharedKey, read_domains, read_key_sets},
    mikey::{KeyError, NtpTime},
    xmlsec,
};

fn between<'a>(xml: &'a str, open: &str) -> &'a str {
    let (_, rest) = xml.split_once(open).unwrap();
    &rest[rest.find('>').unwrap() + 1..rest.find("</").unwrap()]
}

/// The examples of TS 33.180 D.2.
#[test]
fn paths() {
    let user = Some("sip:user@example.org".to_owned());
    let time = Some(NtpTime(0xD6B4_3232_0000_0000));
    for (request, tail) in [
        (Request::Init, "init"),
        (
            Request::KeyProv {
                uri: None,
                time: None,
            },
            "keyprov",
        ),
        (
            Request::KeyProv { uri: user, time },
            "keyprov/sip%3Auser%40example.org/D6B4323200000000",
        ),
        (Request::CertCache { known: Some(12345) }, "certcache/12345"),
        (
            Request::Cert {
                kms_uri: "https://a/b".into(),
            },
            "cert/https%3A%2F%2Fa%2Fb",
        ),
    ] {
        assert_eq!(request.path(), format!("/keymanagement/identity/v1/{tail}"));
        assert_eq!(Request::from_path(&request.path()), Some(request));
    }
    for tail in [
        "",
        "init/x",
        "keyprov/a/12",
        "keyprov/%0A",
        "certcache/x",
        "keyprov/a/D6B4323200000000/b",
    ] {
        assert_eq!(
            Request::from_path(&format!("/keymanagement/identity/v1/{tail}")),
            None
        );
    }
}

#[test]
fn each_role_has_only_its_requests() {
    let requests = [
        Request::Init,
        key_prov(at(0)),
        Request::CertCache { known: None },
        Request::Cert {
            kms_uri: HOME.into(),
        },
        Request::Redirect(Vec::new()),
    ];
    for (role, allowed) in [(Role::Home, 5), (Role::Migration, 2), (Role::External, 0)] {
        let session = Session {
            kms_uri: HOME.into(),
            role,
            user: SERVER.into(),
            protection: None,
        };
        for (index, request) in requests.iter().enumerate() {
            let refused = matches!(
                session.prepare("https://kms", request, at(0)),
                Err(Error::NotAllowed { .. })
            );
            assert_eq!(refused, index >= allowed, "{role} {request:?}");
        }
    }
}

#[test]
fn a_signed_response_holds_only_for_its_own_exchange() {
    let kms = Kms::new(HOME, true);
    let (session, request) = (kms.session(Role::Home), key_prov(at(0)));
    let xml = kms.document(&request, at(0));
    let read = |session: &Session, request: &Request, now, xml: &str| {
        let (sent, _) = session.prepare("https://proxy", request, now).unwrap();
        session.interpret(&sent, 200, xml.as_bytes())
    };
    let response = read(&session, &request, at(0), &xml).unwrap();
    let Message::KeyProv(records) = &response.message else {
        panic!()
    };
    assert!(records[0].validate(kms.lab.domain(), None).is_ok());
    let ssk = hex::encode(records[0].material.as_ref().unwrap().ssk.expose());
    assert!(!format!("{xml}{response:?}").to_lowercase().contains(&ssk));

    assert!(matches!(
        read(&session, &request, at(1), &xml),
        Err(Error::Stale(3600))
    ));
    assert!(matches!(
        read(&session, &key_prov(at(24)), at(0), &xml),
        Err(Error::Mismatch("ClientReqUrl"))
    ));
    let other = Session {
        user: BOB.into(),
        ..session.clone()
    };
    assert!(matches!(
        read(&other, &request, at(0), &xml),
        Err(Error::Mismatch("UserUri"))
    ));
    let altered = xml.replace("<Revoked>false", "<Revoked>true");
    assert!(matches!(
        read(&session, &request, at(0), &altered),
        Err(Error::Xml(xmlsec::Error::Refused))
    ));
    let stripped = format!(
        "{}</SignedKmsResponse>",
        xml.split_once("<Signature ").unwrap().0
    );
    assert!(matches!(
        read(&session, &request, at(0), &stripped),
        Err(Error::Xml(xmlsec::Error::Unsigned))
    ));

    let lenient = Protection {
        accept_unsigned: true,
        ..session.protection.unwrap()
    };
    assert_eq!(
        Response::read(stripped.as_bytes(), Some(&lenient), None).unwrap(),
        response
    );
    assert!(matches!(
        Response::read(xml.as_bytes(), None, None),
        Err(Error::NoTransportKey(_))
    ));
    let clear = Kms::new(HOME, false).document(&request, at(0));
    assert!(matches!(
        Response::read(clear.as_bytes(), Some(&lenient), None),
        Err(Error::NotWrapped(_))
    ));
}

#[test]
fn the_ink_signs_and_both_keys_can_be_renewed() {
    let protection = Protection {
        trk: SharedKey::generate(),
        ink: Some(SharedKey::generate()),
        derive_for: None,
        accept_unsigned: false,
    };
    let mut response = Response::from(Message::KeyProv(Vec::new()));
    (response.renewal.trk, response.renewal.ink) =
        (Some(SharedKey::generate()), Some(SharedKey::generate()));
    let header = crate::kms::Header {
        user: SERVER.into(),
        kms_uri: HOME.into(),
        time: at(0),
        url: String::new(),
    };
    let xml = response.to_xml(&header, Some(&protection)).unwrap();
    assert_eq!(
        Response::read(xml.as_bytes(), Some(&protection), None).unwrap(),
        response
    );
    for wrong in [
        Protection {
            ink: None,
            ..protection.clone()
        },
        Protection {
            derive_for: Some(SERVER.into()),
            ..protection
        },
    ] {
        assert!(Response::read(xml.as_bytes(), Some(&wrong), None).is_err());
    }
}

#[test]
fn a_trk_may_have_a_textual_name_and_be_renewed_under_one() {
    let parse = |field: &str, name: &str| {
        serde_json::from_value::<SharedKey>(
            serde_json::json!({field: name, "key": "07".repeat(32)}),
        )
    };
    let under = |trk| Protection {
        trk,
        ink: None,
        derive_for: Some(SERVER.into()),
        accept_unsigned: false,
    };
    let protection = under(parse("id", "tk.12.r&d@example.org").unwrap());
    let header = crate::kms::Header {
        user: SERVER.into(),
        kms_uri: HOME.into(),
        time: at(0),
        url: String::new(),
    };
    // The last two could be taken for hex and for base64.
    for name in ["tk.13.user@example.org", "00000013", "AAAADQ=="] {
        let renewed = parse("name", name).unwrap();
        let stored = serde_json::to_string(&renewed).unwrap();
        assert_eq!(serde_json::from_str::<SharedKey>(&stored).unwrap(), renewed);
        let mut response = Response::from(Message::KeyProv(Vec::new()));
        response.renewal.trk = Some(renewed);
        let xml = response.to_xml(&header, Some(&protection)).unwrap();
        assert!(xml.contains("<ds:KeyName>tk.12.r&amp;d@example.org</ds:KeyName>"));
        assert!(xml.contains(&format!("<CarriedKeyName>{name}<")));
        let read = |protection: &Protection| Response::read(xml.as_bytes(), Some(protection), None);
        assert_eq!(read(&protection).unwrap(), response);
        assert!(read(&under(parse("id", "tk.11.user@example.org").unwrap())).is_err());
    }
    let numbered = serde_json::to_value(parse("id", "0x0000000C").unwrap()).unwrap();
    assert_eq!(
        numbered,
        serde_json::json!({"id": "0000000c", "key": "07".repeat(32)})
    );
    for slip in ["000000c", "", "a\nb"] {
        assert!(parse("id", slip).is_err(), "{slip}");
    }
}

#[test]
fn the_lab_authenticates_and_authorises() {
    let kms = Kms::new(HOME, true);
    let session = kms.session(Role::Home);
    let (sent, body) = session
        .prepare("https://kms", &Request::Init, at(0))
        .unwrap();
    let status = |token: &str, url: &str, body: &str, now| {
        kms.lab.answer(token, url, body.as_bytes(), now).status
    };
    let token = &kms.credentials.token;
    assert_eq!(status(token, &sent.url, &body, at(0)), 200);
    assert_eq!(status("", &sent.url, &body, at(0)), 401);
    assert_eq!(status(token, &sent.url, "", at(0)), 401);
    assert_eq!(
        status(token, &sent.url, &body.replace(HOME, PARTNER), at(0)),
        401
    );
    assert_eq!(status(token, &sent.url, &body, at(1)), 400);
    assert_eq!(
        status(token, &sent.url.replace("init", "keyprov"), &body, at(0)),
        400
    );
    for request in [
        Request::KeyProv {
            uri: Some(BOB.into()),
            time: None,
        },
        key_prov(at(48)),
    ] {
        assert!(matches!(
            kms.exchange(&session, &request, at(0)),
            Err(Error::Refusal { code: 403, .. })
        ));
    }
}

#[test]
fn the_lab_persists_its_domain_privately() {
    use std::os::unix::fs::PermissionsExt;
    let kms = Kms::new(HOME, false);
    let path = kms.folder.path();
    assert_eq!(Lab::open(path).unwrap().domain(), kms.lab.domain());
    assert!(Lab::create(path, HOME, kms.lab.domain().periods, UidEncoding::Raw).is_err());
    for name in ["master.json", "state.json", "tls-key.pem"] {
        assert_eq!(
            path.join(name).metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    assert!(
        !std::fs::read_to_string(path.join("state.json"))
            .unwrap()
            .contains(&*kms.credentials.token)
    );
}

#[test]
fn files_read_as_vendors_and_editors_write_them() {
    let kms = Kms::with_encoding(HOME, false, UidEncoding::Base64);
    let (init, keys) = (
        kms.document(&Request::Init, at(0)),
        kms.document(&key_prov(at(0)), at(0)),
    );
    let (rsk, ssk) = (
        between(&keys, "<UserDecryptKey"),
        between(&keys, "<UserSigningKeySSK"),
    );
    let vendor = keys
        .replace(" xsi:type=\"KeyContentType\"", "")
        .replace("Z</", "</")
        .replace(ssk, &format!("0000{ssk}"))
        .replace(
            rsk,
            &format!("\r\n {} {}\r\n", rsk[..64].to_lowercase(), &rsk[64..]),
        )
        .replace('<', "<k:")
        .replace("<k:/", "</k:")
        .replace("<k:?", "<?")
        .replace("xmlns=", "xmlns:k=");
    let wide: Vec<u8> = format!("\u{feff}{vendor}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let (domains, sets) = read_unprotected(init.as_bytes(), &wide).unwrap();
    assert_eq!(domains, [kms.lab.domain().clone()]);
    assert_eq!((sets[0].user(), sets[0].period().0), (SERVER, PERIOD));

    let error =
        |init: &str, keys: &str| read_unprotected(init.as_bytes(), keys.as_bytes()).unwrap_err();
    let (_, sets) = read_unprotected(init.as_bytes(), keys.replace(ssk, "1").as_bytes()).unwrap();
    assert!(
        sets[0].signer().is_none(),
        "a wrong SSK leaves a key set that only opens"
    );
    assert!(matches!(
        error(&init, &keys.replace(SERVER, BOB)),
        Error::Key(KeyError::NotIssued(_))
    ));
    assert!(matches!(
        error(&init.replace("Revoked>false", "Revoked>1"), &keys),
        Error::Revoked(_)
    ));
    assert_eq!(
        error(&init.replace("Format>2", "Format>1"), &keys).to_string(),
        "<UserIdFormat> on line 3 must be 2, the hashed UID"
    );
    assert_eq!(
        error(&init, &keys.replace(rsk, &rsk[2..])).to_string(),
        "UserDecryptKey: expected 514 hex digits, found 512"
    );
}

fn read_unprotected(
    certificates: &[u8],
    key_sets: &[u8],
) -> Result<(Vec<crate::mikey::Domain>, Vec<crate::mikey::KeySet>), crate::kms::Error> {
    read_key_sets(read_domains(certificates)?, key_sets)
}
