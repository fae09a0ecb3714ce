//! Keys from flags and from files.

use super::*;
use crate::keys::{Key, KeyId, Purpose, Secret};

fn with_file(content: &[u8], packet: &str) -> (String, Result<(), Error>) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    let path = file.path().to_str().unwrap();
    printed(args(&["--hex", packet, "--keys", path]), &[])
}

#[test]
fn a_gateway_configuration_serves_as_the_keys_file() {
    let text = format!(
        "\u{feff}[api]\r\ntoken = 'x'\r\n\
         [keys.a-namesake]\r\nid = '20000001'\r\nkey = '{RAND}'\r\nrand = '{RAND}'\r\n\
         [keys.alice]\r\nid = '0x20000001'\r\nkey = '{TGK}'\r\nrand = '{RAND}'\r\n\
         purpose = 'MuSiK'\r\ncs_id = 6\r\nexpires_at = 2030-01-01T00:00:00Z\r\n"
    );
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for content in [text.as_bytes(), &utf16] {
        let (shown, _) = with_file(content, REQUEST_SRTCP);
        assert!(
            shown.contains("MuSiK key=\"alice\" cs_id=6 [decrypted]"),
            "{shown}"
        );
    }
}

#[test]
fn a_key_may_lie_in_a_file_of_its_own() {
    let secret = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&secret, format!("{TGK}\n")).unwrap();
    let text = format!(
        "[keys.alice]\nid = '20000001'\nkey_file = {:?}\nrand = '{RAND}'",
        secret.path()
    );
    let (shown, _) = with_file(text.as_bytes(), REQUEST_SRTCP);
    assert!(shown.contains("[decrypted]"), "{shown}");
}

#[test]
fn a_regroup_key_is_derived_from_its_gmk() {
    use crate::srtp::{PacketBuffer, Roc, SessionKey, rtp};
    let mut key = Key {
        id: KeyId(GMK),
        purpose: Purpose::Gmk,
        tgk: TGK.parse().unwrap(),
        rand: RAND.parse().unwrap(),
        cs_id: None,
    };
    key.tgk = key.regroup_key(&Secret::new([7; 16]), "sip:all@example.org");
    key.id = KeyId(2);
    let csb = key.guk_id(ALICE);
    let session = SessionKey::for_rtp(&key.master_key(crate::keys::CsId(4), csb));
    let mki = crate::keys::Mki::new(rtp::Layout::GROUP.mki, key.id, csb);
    let mut packet: PacketBuffer = octets(RTP).into_iter().collect();
    rtp::protect(&session, rtp::Layout::GROUP, mki, Roc(0), &mut packet).unwrap();
    let text = format!(
        "[keys.fire]\nid = '00112233'\nkey = '{TGK}'\nrand = '{RAND}'\n\
         [keys.all]\nid = '00000002'\n\
         regroup = {{ gmk = 'fire', seed = '{}', group = 'sip:all@example.org' }}",
        "07".repeat(16)
    );
    let (shown, _) = with_file(text.as_bytes(), &hex::encode(packet));
    assert!(shown.contains("key=\"all\" cs_id=4 [decrypted]"), "{shown}");
}

#[test]
fn faults_in_a_file_are_named_without_quoting_a_key() {
    let table = |rest: &str| format!("[keys.a]\nid = '20000001'\nrand = '{RAND}'\n{rest}");
    for (text, cause) in [
        (table(&format!("key = {TGK}")), "line 4: "),
        (
            table(&format!("key = 0x{TGK}")),
            "line 4: keys.a.key: expected a string",
        ),
        (table("id = ''"), "line 4: duplicate key"),
        (table("key = 102030405"), "put the value in quotes"),
        (
            table("key = '0102030405'"),
            "keys.a.key: expected 32 hex digits, found 10",
        ),
        (table(""), "keys.a.key: missing"),
        (
            table(&format!("key = '{TGK}'\npurpose = '{TGK}'")),
            "keys.a.purpose: unknown variant",
        ),
        (
            table(&format!("key = '{TGK}'\ncs_id = 256")),
            "keys.a.cs_id: invalid value",
        ),
        (
            table("regroup = { gmk = 'a' }"),
            "keys.a.regroup.group: missing",
        ),
        ("[api]".into(), "no [keys.NAME] table"),
    ] {
        let message = with_file(text.as_bytes(), REQUEST)
            .1
            .unwrap_err()
            .to_string();
        assert!(
            message.contains(cause) && !message.contains("102030"),
            "{message}"
        );
    }
}

#[test]
fn key_flags_take_a_cs_id_and_hex_with_colons() {
    let status =
        |key: &str| record(args(&["--hex", REQUEST_SRTCP, "--key", key]), &[])["status"].clone();
    let all = octets(&format!("20000001{TGK}{RAND}"));
    let pairs: Vec<_> = all.iter().map(|octet| format!("{octet:02X}")).collect();
    assert_eq!(status(&pairs.join(":")), "decrypted");
    assert_eq!(status(&format!("0x20000001:0x{TGK}:{RAND}:6")), "decrypted");
    assert_eq!(status(&format!("20000001:{TGK}:{RAND}:8")), "diagnosed");
}

#[test]
fn faults_in_a_flag_are_named_without_quoting_it() {
    for (key, cause) in [
        (format!("20000001:{TGK}"), "expected ID:KEY:RAND"),
        (
            format!("20000001:{TGK}0:{RAND}"),
            "KEY: expected 32 hex digits, found 33",
        ),
        (format!("20000001:{TGK}:{RAND}:x"), "CS-ID"),
        (format!("f0000001:{TGK}:{RAND}"), "names no purpose"),
    ] {
        let message = refusal(args(&["--hex", REQUEST, "--key", &key]), &[]);
        assert!(
            message.contains(cause) && !message.contains("102030"),
            "{message}"
        );
    }
}
