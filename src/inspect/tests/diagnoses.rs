//! Decryption, and senders that get one thing or another wrong.

use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use serde_json::json;

use super::build::capture_of;
use super::*;
use crate::keys::{CsId, CsbId, Key, KeyId, MasterKey, Mki, MkiForm, Purpose, decode_hex};
use crate::srtp::{PacketBuffer, Roc, SessionKey, SrtcpIndex, rtcp, rtp};

const ANY_MKI: Mki = Mki {
    key: KeyId(0),
    talker: None,
};

fn master(cs: u8, csb: u32) -> MasterKey {
    let key = Key {
        id: KeyId(0),
        purpose: Purpose::Gmk,
        tgk: TGK.parse().unwrap(),
        rand: RAND.parse().unwrap(),
        cs_id: None,
    };
    key.master_key(CsId(cs), CsbId(csb))
}

/// Ends with the tag, then `words`.
fn voice_under(key: &SessionKey, roc: u32, sequence: u16, words: &[u32]) -> Vec<u8> {
    let mut buffer: PacketBuffer = octets(RTP).into_iter().collect();
    buffer[2..4].copy_from_slice(&sequence.to_be_bytes());
    rtp::protect(key, rtp::Layout::PRIVATE, ANY_MKI, Roc(roc), &mut buffer).unwrap();
    with_words(&buffer[..buffer.len() - MkiForm::Short.octets()], words)
}

fn voice(cs: u8, csb: u32, roc: u32, words: &[u32]) -> Vec<u8> {
    voice_under(&SessionKey::for_rtp(&master(cs, csb)), roc, 1, words)
}

/// Ends with the tag, the index, then `words`.
fn request_under(key: &SessionKey, words: &[u32]) -> Vec<u8> {
    let mut buffer: PacketBuffer = octets(REQUEST).into_iter().collect();
    rtcp::protect(key, ANY_MKI, SrtcpIndex::new(7).unwrap(), &mut buffer).unwrap();
    with_words(&buffer[..buffer.len() - MkiForm::Short.octets()], words)
}

fn request(cs: u8, csb: u32, words: &[u32]) -> Vec<u8> {
    request_under(&SessionKey::for_rtcp(&master(cs, csb)), words)
}

fn with_words(start: &[u8], words: &[u32]) -> Vec<u8> {
    let words = words.iter().flat_map(|word| word.to_be_bytes());
    start.iter().copied().chain(words).collect()
}

/// Moves the tag behind the `after` octets that follow it.
fn tag_last(mut packet: Vec<u8>, after: usize) -> Vec<u8> {
    let tag_at = packet.len() - after - 16;
    packet[tag_at..].rotate_left(16);
    packet
}

/// RFC 7714 9.3, with the worked packet's session key and nonce.
fn unencrypted_request() -> Vec<u8> {
    let key = decode_hex::<16>("bc261bdac8c636a29aede204e1da4bf4").unwrap();
    let nonce = decode_hex::<12>("1e241c916a860d956351f598").unwrap();
    let aad = with_words(&octets(REQUEST), &[0]);
    let tag = Aes128Gcm::new(&(*key).into())
        .encrypt_inout_detached(&(*nonce).into(), &aad, (&mut [][..]).into())
        .unwrap();
    with_words(&[&octets(REQUEST), &tag[..]].concat(), &[0, CSK])
}

fn codes(record: &Value) -> String {
    let diagnoses = record["diagnoses"].as_array().into_iter().flatten();
    let codes: Vec<_> = diagnoses.map(|d| d["code"].as_str().unwrap()).collect();
    codes.join(" ")
}

#[test]
fn the_worked_packets_decrypt_and_show_their_mki_without_keys() {
    for (packet, clear, mki, purpose, cs_id) in [
        (GROUP_SRTP, RTP, "00112233027cef1b", "gmk", 4),
        (INITIATOR_SRTP, RTP, "10000001", "pck", 0),
        (RECEIVER_SRTP, RTP, "10000001", "pck", 1),
        (REQUEST_SRTCP, REQUEST, "20000001", "csk", 6),
    ] {
        let pick = |r: Value| json!([r["status"], r["mki"], r["purpose"], r["cs_id"], r["clear"]]);
        let with_keys = pick(record(keyed(&["--hex", packet]), &[]));
        assert_eq!(with_keys, json!(["decrypted", mki, purpose, cs_id, clear]));
        let without = pick(record(args(&["--hex", packet]), &[]));
        assert_eq!(without, json!(["no_key", mki, purpose, null, null]));
    }
}

#[test]
fn a_floor_key_opens_under_each_cs_id_that_vendors_use() {
    const MSCCK: u32 = 0x5000_0001;
    const MUSIK: u32 = 0x6000_0001;
    for (id, standard) in [(CSK, 6), (MSCCK, 7), (MUSIK, 7)] {
        for cs_id in [0, 6, 7, 8, 9] {
            let packet = hex::encode(request(cs_id, id, &[id]));
            let key = format!("{id:08x}:{TGK}:{RAND}");
            let record = record(args(&["--hex", &packet, "--key", &key]), &[]);
            let diagnosis = if cs_id == standard { "" } else { "wrong_cs_id" };
            assert_eq!(codes(&record), diagnosis, "{record}");
            assert!(record["cs_id"] == cs_id && record["clear"] == REQUEST);
        }
    }
}

#[test]
fn each_mistake_is_named() {
    const GUK: u32 = ALICE_GUK;
    // RFC 3830 4.1.4 for the CSK, computed with Python's `hmac`.
    let envelope = MasterKey {
        key: "94656a157ee3626323e449aa35b2953c".parse().unwrap(),
        salt: "173a73f89a9da3c8b66d615b".parse().unwrap(),
    };
    let csk = master(6, CSK);
    let underived = SessionKey::new(&csk.key, csk.salt.clone());
    for (packet, expected) in [
        (request(4, GUK, &[GMK, GUK]), ""),
        (request(0, CSK, &[CSK]), "wrong_cs_id"),
        (voice(5, GUK, 0, &[GMK, GUK, 0]), "wrong_cs_id"),
        (voice(4, GMK, 0, &[GMK, GUK, 0]), "gmk_id_as_guk_id"),
        (voice(4, GMK, 0, &[GMK, GMK, 0]), "gmk_id_as_guk_id"),
        (voice(4, GUK, 0, &[GUK, 0]), "mki_length guk_id_as_mki"),
        (voice(4, GUK, 0, &[GUK, GMK, 0]), "mki_swapped"),
        (voice(4, GUK, 3, &[GMK, 3]), "mki_length"),
        (voice(0, PCK, 0, &[PCK, PCK]), "mki_length"),
        (request(6, CSK, &[CSK, CSK]), "mki_length"),
        (request(6, CSK, &[]), "mki_missing"),
        (voice(1, PCK, 0, &[]), "mki_missing"),
        (request(6, CSK, &[CSK.swap_bytes()]), "wrong_mki"),
        (voice(4, GUK, 0, &[GMK, GUK]), "roc_missing"),
        (voice(0, PCK, 0, &[PCK, 0]), "roc_unexpected"),
        (voice(4, GUK, 0, &[GMK, GUK, 2]), "wrong_roc"),
        (voice(4, GUK, 1, &[1, GMK, GUK]), "trailer_order"),
        (tag_last(request(6, CSK, &[CSK]), 8), "trailer_order"),
        (tag_last(voice(0, PCK, 0, &[PCK]), 4), "trailer_order"),
        (
            request_under(&SessionKey::for_rtcp(&envelope), &[CSK]),
            "envelope_derivation",
        ),
        (
            request_under(&SessionKey::for_rtp(&csk), &[CSK]),
            "session_labels",
        ),
        (request_under(&underived, &[CSK]), "master_as_session"),
        (voice(6, CSK, 0, &[CSK]), "not_a_media_key"),
        (unencrypted_request(), "unencrypted"),
        (
            voice(0, GMK, 0, &[GMK]),
            "wrong_cs_id gmk_id_as_guk_id mki_length roc_missing",
        ),
    ] {
        // The three keys share their material, so only the sender's is given.
        let carried = |id: u32| packet.windows(4).any(|word| word == id.to_be_bytes());
        let mut args = keyed(&["--hex", &hex::encode(&packet), "--user", ALICE]);
        if carried(GMK) || carried(GUK) {
            args.keys.truncate(1);
        } else {
            args.keys.remove(0);
        }
        let record = record(args, &[]);
        assert_eq!(codes(&record), expected, "{record}");
        let clear = if rtcp::is_rtcp(&packet) { REQUEST } else { RTP };
        assert_eq!(record["clear"], clear, "{expected}");
    }
}

#[test]
fn a_short_group_mki_needs_the_talker() {
    let packet = hex::encode(voice(4, ALICE_GUK, 0, &[GMK, 0]));
    let unknown = record(
        keyed(&["--hex", &packet, "--user", "sip:bob@example.org"]),
        &[],
    );
    assert_eq!(unknown["status"], "auth_failed");
    assert!(unknown["note"].as_str().unwrap().contains("--user"));
    let known = record(keyed(&["--hex", &packet, "--user", ALICE]), &[]);
    assert_eq!(known["talker"], ALICE);
}

#[test]
fn an_altered_packet_gets_no_diagnosis_and_searches_thin_out() {
    let mut altered = octets(REQUEST_SRTCP);
    altered[9] ^= 1;
    let lines = json_lines(keyed(&["-"]), &capture_of(&vec![altered; 9]));
    let searched = |line: &&Value| line["note"].as_str().unwrap().starts_with("no known");
    let numbers: Vec<_> = lines[..9]
        .iter()
        .filter(searched)
        .map(|l| &l["packet"])
        .collect();
    assert_eq!(numbers, [1, 2, 3, 4, 8]);
    assert_eq!(lines[9]["summary"]["statuses"], json!({"auth_failed": 9}));
    assert_eq!(lines[9]["summary"]["diagnoses"], json!({}));
}

#[test]
fn the_roc_is_found_mid_call_and_followed_across_a_wrap() {
    let key = SessionKey::for_rtp(&master(1, PCK));
    let sent = [
        (5, 65_534),
        (6, 0),
        (5, 65_535),
        (6, 1),
        (6, 30_000),
        (6, 60_000),
        (7, 2),
    ];
    let packets = sent.map(|(roc, sequence)| voice_under(&key, roc, sequence, &[PCK]));
    let lines = json_lines(keyed(&["-"]), &capture_of(&packets));
    for (line, (roc, _)) in lines.iter().zip(sent) {
        assert_eq!(
            json!([line["status"], line["roc"]]),
            json!(["decrypted", roc])
        );
    }
}

#[test]
fn a_mistake_is_remembered_and_summed_up() {
    let mut packets = vec![octets(REQUEST_SRTCP)];
    packets.extend(vec![request(8, CSK, &[CSK]); 20]);
    let (text, _) = printed(keyed(&["-", "--show", "summary"]), &capture_of(&packets));
    let expected = "21 packets: 1 decrypted, 20 diagnosed\n  wrong_cs_id in 20 packets, \
                    first in number 2: the sender derives with CS-ID 8, not 6;";
    assert!(text.starts_with(expected), "{text}");
}

#[test]
fn clear_rtp_is_not_taken_for_srtp() {
    let endings = [[0; 4], [0x12, 3, 4, 5], [0x13, 3, 4, 5]];
    let packets = endings.map(|end| [&octets(RTP)[..], &[0xaa; 28], &end].concat());
    let lines = json_lines(keyed(&["-"]), &capture_of(&packets));
    assert_eq!(lines[3]["summary"]["statuses"], json!({"no_mki": 3}));
}

#[test]
fn unencrypted_srtcp_is_legible_without_its_key_but_not_vouched_for() {
    let record = record(args(&["--hex", &hex::encode(unencrypted_request())]), &[]);
    assert_eq!(record["status"], "no_key");
    assert_eq!(record["messages"][0]["name"], "Floor Request");
    assert_eq!(record["clear"], Value::Null);
}
