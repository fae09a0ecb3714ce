//! `mikey open` on vendors' messages, from the file that `MCX_PEER_VECTORS` names.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

const NAMESPACE: &str = "urn:3gpp:ns:mcsecKMSInterface:1.0";

/// A KmsInit and a KmsKeyProv response. The vectors have no signing key.
fn responses(vector: &Value) -> [String; 2] {
    let field = |name: &str| vector[name].as_str().unwrap();
    let text = |name| String::from_utf8(hex::decode(field(name)).unwrap()).unwrap();
    let [length, offset, period] = ["key_period", "key_offset", "key_period_no"]
        .map(|name| u64::from_str_radix(field(name), 16).unwrap());
    let [kms, user] = ["kms_uri", "responder"].map(text);
    let [z, kpak, rsk] = ["Z", "KPAK", "responder_rsk"].map(field);
    let init = format!(
        r#"<KmsInit Version="1.0.0"><KmsCertificate Version="1.1.0" Role="Root">
<KmsUri>{kms}</KmsUri><ValidTo>2020-01-01T00:00:00</ValidTo><UserIdFormat>2</UserIdFormat>
<UserKeyPeriod>{length}</UserKeyPeriod><UserKeyOffset>{offset}</UserKeyOffset>
<PubEncKey>{z}</PubEncKey><PubAuthKey>{kpak}</PubAuthKey></KmsCertificate></KmsInit>"#
    );
    let keys = format!(
        r#"<KmsKeyProv Version="1.0.0"><KmsKeySet Version="1.1.0">
<KmsUri>{kms}</KmsUri><UserUri>{user}</UserUri><KeyPeriodNo>{period}</KeyPeriodNo>
<UserDecryptKey>{rsk}</UserDecryptKey></KmsKeySet></KmsKeyProv>"#
    );
    [init, keys].map(|message| {
        format!(
            r#"<KmsResponse xmlns="{NAMESPACE}" Version="1.0.0">
<UserUri>{user}</UserUri><KmsUri>{kms}</KmsUri><Time>2019-01-01T00:00:00</Time>
<KmsMessage>{message}</KmsMessage></KmsResponse>"#
        )
    })
}

#[test]
#[ignore = "needs MCX_PEER_VECTORS"]
fn the_command_opens_their_messages_however_the_responses_are_written() {
    let path = std::env::var("MCX_PEER_VECTORS").expect("MCX_PEER_VECTORS names a file");
    let file: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    let vectors = file["vectors"].as_array().unwrap().iter();
    let vectors: Vec<_> = vectors
        .filter(|vector| vector.get("i_message").is_some())
        .collect();
    assert!(vectors.len() >= 4);
    let forms: [fn(String) -> String; 4] = [
        |xml| xml,
        |xml| {
            xml.replace('<', "<k:")
                .replace("<k:/", "</k:")
                .replace("xmlns=", "xmlns:k=")
        },
        |xml| xml.replace('>', ">\r\n\t").replace("</", "\r\n</"),
        |xml| {
            format!(
                "<SignedKmsResponse xmlns=\"{NAMESPACE}\" Id=\"xmldoc\">{xml}</SignedKmsResponse>"
            )
        },
    ];
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, content: &[u8]| {
        let path = folder.path().join(name);
        fs::write(&path, content).unwrap();
        path.to_str().unwrap().to_owned()
    };
    for (vector, form) in vectors
        .into_iter()
        .flat_map(|vector| forms.map(|form| (vector, form)))
    {
        let octets = |name: &str| hex::decode(vector[name].as_str().unwrap()).unwrap();
        let [init, keys] = responses(vector).map(form);
        let (code, out, errors) = run(&[
            "mikey",
            "open",
            "--certificate",
            &write("init", init.as_bytes()),
            "--keyset",
            &write("keys", keys.as_bytes()),
            "--from",
            &String::from_utf8(octets("initiator")).unwrap(),
            "--show-key",
            &write("message", &octets("i_message")),
        ]);
        assert_eq!(code, 0, "{errors}");
        let opened: Value = serde_json::from_str(&out).unwrap();
        assert_eq!(
            json!(["id", "key", "rand", "revoked"].map(|field| &opened[field])),
            json!([vector["key_id"], vector["key"], vector["rand"], false])
        );
    }
}
