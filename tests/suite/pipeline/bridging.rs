//! Bridged groups and interworking legs.

use std::collections::HashSet;

use base64::{Engine, engine::general_purpose::STANDARD};
use mcx_gateway::{
    call::{DropReason::*, Order},
    floor::mcpt::{Field, MessageType, SequenceNumber},
    keys::Purpose,
    lab::{NamedKey, Rig, Voice},
    srtp::rtp::Header,
};
use serde_json::{Value, json};
use webrtc_srtp::{context::Context, protection_profile::ProtectionProfile};

use crate::support::*;

const BOB: &str = "sip:bob@example.org";

/// Alice under the call's GMK, and two more legs that differ by `patch`.
fn call(patch: Value) -> (Rig, [NamedKey; 2], Vec<FarEnd>) {
    let mut rig = Rig::default();
    let (keys, csk) = (
        ["ours", "theirs"].map(|name| add_key(&mut rig, name, Purpose::Gmk)),
        add_key(&mut rig, "csk", Purpose::Csk),
    );
    let mut ends = Vec::from([5000, 5010, 5020].map(|port| FarEnd::new(port, &csk)));
    let other = |end: &FarEnd| merged(json!({"user": BOB, "peer": end.hop()}), patch.clone());
    let legs = json!({"a": {"user": ALICE, "peer": ends[0].hop()}, "b": other(&ends[1]), "c": other(&ends[2])});
    let call = rig.put_call("c", &json!({"role": "controlling", "group": GROUP, "floor": {"t3_ms": 0}, "media": {"mode": "verify", "keys": ["ours"]}, "legs": legs})).unwrap();
    assert!(call.decryptable && !json!(call).to_string().contains("receive\""));
    ends.iter_mut()
        .zip(call.legs.values())
        .for_each(|(end, leg)| end.local = leg.peer.local);
    (rig, keys, ends)
}

fn grant(rig: &mut Rig, leg: &str) {
    rig.pipeline
        .order("c", &Order::Grant(leg.into()), rig.now, &mut rig.out)
        .unwrap();
}

fn opens(key: &NamedKey, user: &str, packet: &[u8]) -> bool {
    Voice::in_group(&key.key, user)
        .hear(&mut packet.to_vec())
        .is_ok_and(|payload| payload == b"voice")
}

#[test]
fn neither_sides_key_opens_the_others_packets() {
    let (mut rig, [ours, theirs], ends) = call(json!({"media_key": "theirs"}));
    grant(&mut rig, "a");
    let spoken = Voice::in_group(&ours.key, ALICE).speak(b"voice").unwrap();
    let sent = ends[0].send_media(&mut rig, &spoken).unwrap();
    assert_eq!(sent[0].bytes, sent[1].bytes);
    assert_eq!(
        [
            opens(&theirs, ALICE, &sent[0].bytes),
            opens(&ours, ALICE, &sent[0].bytes),
            opens(&theirs, ALICE, &spoken)
        ],
        [true, false, false]
    );
    assert_eq!(ends[1].send_media(&mut rig, &sent[0].bytes), Err(Reflected));

    grant(&mut rig, "b");
    assert_eq!(
        ends[1].send_media(
            &mut rig,
            &Voice::in_group(&ours.key, BOB).speak(b"voice").unwrap()
        ),
        Err(UnknownKey)
    );
    let spoken = Voice::in_group(&theirs.key, BOB).speak(b"voice").unwrap();
    let sent = ends[1].send_media(&mut rig, &spoken).unwrap();
    assert!(
        opens(&ours, BOB, &sent[0].bytes)
            && !opens(&theirs, BOB, &sent[0].bytes)
            && sent[1].bytes == spoken[..]
    );
    assert!(
        rig.change(|directory| directory.delete_key("theirs"))
            .is_err()
    );
}

#[test]
fn no_nonce_repeats_whatever_a_sender_does_with_its_numbers() {
    let (mut rig, _, mut ends) = call(json!({"clear": true, "peer": {"floor_key": null}}));
    let (document, mut nonces) = (json!(rig.directory.call("c").unwrap()), HashSet::new());
    for round in 0..3_u8 {
        grant(&mut rig, "b");
        for (step, sequence) in [1_u16, 2, 2, 1, 4, 3, 40_000, 2, 3, 65_535, 0, 1, 2, 900, 2]
            .into_iter()
            .enumerate()
        {
            rig.advance(std::time::Duration::from_millis(1100));
            let packet = [
                &[0x80, 96][..],
                &sequence.to_be_bytes(),
                &[7; 8],
                &[round, step as u8],
            ]
            .concat();
            for sent in ends[1]
                .send_media(&mut rig, &packet)
                .unwrap()
                .iter()
                .filter(|sent| sent.to == ends[0].media)
            {
                let header = Header::parse(&sent.bytes).unwrap();
                assert!(nonces.insert((header.ssrc, header.sequence)));
            }
        }
        rig.change(|directory| directory.delete_call("c")).unwrap();
        ends[1].local = rig.put_call("c", &document).unwrap().legs["b"].peer.local;
    }
    // Six packets of each round fall on numbers that are taken, and are not sent.
    assert_eq!(nonces.len(), 3 * 9);
}

#[test]
fn a_relayed_leg_is_bridged_once_for_all_its_copies() {
    let mut relay = Relay::new();
    let theirs = add_key(&mut relay.rig, "theirs", Purpose::Gmk);
    let twin = json!({"user": ALICE, "media_key": "theirs", "peer": FarEnd::new(5010, &relay.handset.key).hop(), "upstream": relay.server.hop()});
    let call = relay.update(json!({"legs": {"alice": {"media_key": "theirs"}, "twin": twin}}));
    assert!(opens(
        &relay.gmk.clone(),
        ALICE,
        &only(relay.uplink(&Voice::in_group(&theirs.key, ALICE).speak(b"voice").unwrap())).bytes
    ));
    let mut bob = Voice::in_group(&relay.gmk.key, BOB);
    assert_eq!(
        relay.downlink(&bob.speak(b"voice").unwrap()),
        Err(WrongTalker)
    );
    relay
        .server
        .say(
            &mut relay.rig,
            MessageType::Taken,
            &[Field::GrantedParty(BOB), Field::Sequence(SequenceNumber(1))],
        )
        .unwrap();
    let (spoken, second) = (
        bob.speak(b"voice").unwrap(),
        FarEnd {
            local: call.legs["twin"].upstream.as_ref().unwrap().local,
            ..relay.server.clone()
        },
    );
    let copy = only(relay.downlink(&spoken)).bytes;
    assert!(
        opens(&theirs, BOB, &copy)
            && only(second.send_media(&mut relay.rig, &spoken)).bytes == copy
    );
}

#[test]
fn an_sdes_leg_listens_and_talks_when_it_is_given_the_floor() {
    for (suite, profile) in [
        (
            "AES_CM_128_HMAC_SHA1_32",
            ProtectionProfile::Aes128CmHmacSha1_32,
        ),
        ("AEAD_AES_128_GCM", ProtectionProfile::AeadAes128Gcm),
    ] {
        let inline = |octet, len| format!("inline:{}|2^31", STANDARD.encode(vec![octet; len]));
        let sdes = |len| json!({"sdes": {"suite": suite, "receive": inline(1, len), "send": inline(2, len)}, "peer": {"floor_key": null}});
        let (mut rig, [ours, _], ends) = call(sdes(16 + profile.salt_len()));
        let [mut sending, mut receiving] = [1, 2].map(|octet| {
            Context::new(
                &[octet; 16],
                &vec![octet; profile.salt_len()],
                profile,
                None,
                None,
            )
            .unwrap()
        });
        let mut say = |sequence| {
            sending
                .encrypt_rtp(&[&[0x80, 96, 0, sequence][..], &[9; 8], b"voice"].concat())
                .unwrap()
                .to_vec()
        };
        grant(&mut rig, "a");
        assert!(rig.out.sent.iter().all(|sent| sent.to == ends[0].floor));
        let sent = ends[0]
            .send_media(
                &mut rig,
                &Voice::in_group(&ours.key, ALICE).speak(b"voice").unwrap(),
            )
            .unwrap();
        assert!(
            receiving
                .decrypt_rtp(&sent[0].bytes)
                .unwrap()
                .ends_with(b"voice")
                && sent[0].bytes != sent[1].bytes
        );
        assert_eq!(ends[1].send_media(&mut rig, &say(1)), Err(NoFloor));

        grant(&mut rig, "b");
        let packet = say(2);
        for len in 0..packet.len() {
            assert!(ends[1].send_media(&mut rig, &packet[..len]).is_err());
        }
        assert!(opens(
            &ours,
            BOB,
            &ends[1].send_media(&mut rig, &packet).unwrap()[0].bytes
        ));
        assert_eq!(ends[1].send_media(&mut rig, &packet), Err(Replayed));
        let wrong_salt = merged(json!({"user": BOB, "peer": {"media": at(9)}}), sdes(29));
        assert_eq!(
            rig.change(|directory| directory.put_leg(
                "c",
                "d",
                serde_json::from_value(wrong_salt).unwrap()
            ))
            .unwrap_err()
            .field()
            .unwrap(),
            "sdes.receive"
        );
    }
}
