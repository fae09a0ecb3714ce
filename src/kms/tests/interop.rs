//! Our side of scripts/interop-xml.sh.

use super::*;
use crate::{
    keys::{KeyId, Secret},
    kms::{Header, Message, Protection, SharedKey},
    xmlsec::{
        SigningIdentity,
        tests::interop::{get, put},
    },
};

fn protection() -> Protection {
    Protection {
        trk: SharedKey {
            id: KeyId(11).into(),
            key: Secret::new(std::array::from_fn(|i| i as u8)),
        },
        ink: None,
        derive_for: Some(SERVER.into()),
        accept_unsigned: false,
    }
}

#[test]
#[ignore = "run by scripts/interop-xml.sh"]
fn write_for_xmlsec1() {
    let kms = Kms::new(HOME, false);
    let session = kms.session(Role::Home);
    let header = Header {
        user: SERVER.into(),
        kms_uri: HOME.into(),
        time: at(0),
        url: "https://kms".into(),
    };
    for request in [
        Request::Init,
        key_prov(at(0)),
        Request::Cert {
            kms_uri: HOME.into(),
        },
    ] {
        let response = kms.exchange(&session, &request, at(0)).unwrap();
        let name = request.name();
        put(
            &format!("our-{name}.xml"),
            response.to_xml(&header, Some(&protection())).unwrap(),
        );
        put(
            &format!("clear-{name}.xml"),
            response.to_xml(&header, None).unwrap(),
        );
    }
    let signer = SigningIdentity::from_pem(&get("signer.pem"), &get("signer-key.pem")).unwrap();
    let mut outer = redirect(KmsList::Any, only(&[PARTNER]));
    outer.embedded = Some(Box::new(unsigned(&outer)));
    put("our-redirect.xml", outer.to_xml(Some(&signer)).unwrap());
    let upload = Request::Redirect(vec![unsigned(&outer).xml().into()]);
    put(
        "our-request.xml",
        upload.to_xml(&header, Some(&protection())).unwrap(),
    );
}

#[test]
#[ignore = "run by scripts/interop-xml.sh"]
fn read_from_xmlsec1() {
    let clear = Response::read(&get("clear-keyprov.xml"), None, None).unwrap();
    assert!(matches!(&clear.message, Message::KeyProv(records) if records[0].material.is_some()));
    for form in ["inclusive", "exclusive", "1.1"] {
        let signed = get(&format!("their-keyprov-{form}.xml"));
        assert_eq!(
            Response::read(&signed, Some(&protection()), None).unwrap(),
            clear,
            "{form}"
        );
    }
    let trust = TrustedSigners::from_pem(&get("signer.pem")).unwrap();
    let received = Received::read(&get("their-redirect.xml"), &trust).unwrap();
    assert!(received.is_signed());
    assert_eq!(received.redirect().receiver_list, only(&[PARTNER]));
}
