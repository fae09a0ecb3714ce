//! Our side of scripts/interop-xml.sh, which names the folder for the files.

use std::{env, fs, path::PathBuf};

use super::{INFO, csk, selection};
use crate::{
    keys::Secret,
    xmlsec::{Body, Error},
};

fn path(name: &str) -> PathBuf {
    PathBuf::from(env::var_os("MCX_INTEROP_DIR").expect("MCX_INTEROP_DIR is set")).join(name)
}

pub(crate) fn put(name: &str, content: impl AsRef<[u8]>) {
    fs::write(path(name), content).unwrap();
}

pub(crate) fn get(name: &str) -> Vec<u8> {
    fs::read(path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
}

fn body(content: &[u8]) -> [Body<'_>; 1] {
    let content_id = "<info@example.org>";
    [Body {
        content_id,
        content,
    }]
}

#[test]
#[ignore = "run by scripts/interop-xml.sh"]
fn write_for_xmlsec1() {
    let encrypted = csk().encrypt(INFO.as_bytes(), &selection()).unwrap().xml;
    put("plain.xml", INFO);
    put("our-encrypted.xml", &encrypted);
    put(
        "our-signatures.xml",
        csk().sign(&body(encrypted.as_bytes())).unwrap(),
    );
    put(
        "our-seed.xml",
        csk()
            .encrypt_key(&Secret::new(*b"sixteen-octets!!"))
            .unwrap(),
    );
}

#[test]
#[ignore = "run by scripts/interop-xml.sh"]
fn read_from_xmlsec1() {
    let decrypted = csk().decrypt(&get("their-encrypted.xml")).unwrap();
    assert_eq!(decrypted.items, 1);
    assert!(
        decrypted
            .xml
            .contains("<mcpttURI>sip:fire@example.org</mcpttURI></mcptt-request-uri>")
    );
    let seed = csk().decrypt_key(&get("their-seed.xml"));
    assert_eq!(seed, Ok(Secret::new(*b"sixteen-octets!!")));
    for form in ["octets", "inclusive", "exclusive", "1.1"] {
        let signatures = get(&format!("their-signatures-{form}.xml"));
        assert_eq!(
            csk().verify(&signatures, &body(INFO.as_bytes())),
            Ok(()),
            "{form}"
        );
        for altered in [
            INFO.replace("fire", "fine"),
            INFO.replace("fire", "fi<!---->re"),
        ] {
            assert_eq!(
                csk().verify(&signatures, &body(altered.as_bytes())),
                Err(Error::Refused)
            );
        }
    }
}
