//! Consoles and recorders: what their streams look like, and what is refused of them.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::STANDARD};
use mcx_gateway::internal::{
    floor::mcpt::MessageType,
    lab::{Rig, Voice},
    media::DropReason::*,
    srtp::rtp::Header,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use webrtc_srtp::{context::Context, protection_profile::ProtectionProfile};

use super::bridging::{BOB, call, grant, named, opens, ssrc_of, update, voice_of};
use crate::support::*;

const SUITES: [(&str, ProtectionProfile); 4] = [
    (
        "AES_CM_128_HMAC_SHA1_80",
        ProtectionProfile::Aes128CmHmacSha1_80,
    ),
    (
        "AES_CM_128_HMAC_SHA1_32",
        ProtectionProfile::Aes128CmHmacSha1_32,
    ),
    ("AEAD_AES_128_GCM", ProtectionProfile::AeadAes128Gcm),
    ("AEAD_AES_256_GCM", ProtectionProfile::AeadAes256Gcm),
];
const REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 9];
const PACKET_TIME: Duration = Duration::from_millis(20);

/// What makes a leg an SDES one, and its far end's contexts for sending and receiving.
fn sdes((suite, profile): (&str, ProtectionProfile)) -> (Value, [Context; 2]) {
    let (key, salt) = (profile.key_len(), profile.salt_len());
    let inline = |octet| format!("inline:{}", STANDARD.encode(vec![octet; key + salt]));
    let context =
        |octet| Context::new(&vec![octet; key], &vec![octet; salt], profile, None, None).unwrap();
    let leg = json!({"sdes": {"suite": suite, "receive": inline(1), "send": inline(2)}, "peer": {"floor_key": null}});
    (leg, [1, 2].map(context))
}

fn plain() -> Value {
    json!({"clear": true, "peer": {"floor_key": null}})
}

fn rtp(sequence: u16, ssrc: u8) -> Vec<u8> {
    [
        &[0x80, 96][..],
        &sequence.to_be_bytes(),
        &[0; 7],
        &[ssrc],
        b"voice",
    ]
    .concat()
}

#[test]
fn srtcp_is_authenticated_once_and_never_taken_unencrypted() {
    for suite in SUITES {
        let (leg, [mut sending, mut receiving]) = sdes(suite);
        let (mut rig, _, ends) = call(leg);
        let mut send = |packet: &[u8]| ends[1].send_rtcp(&mut rig, packet);
        let report = sending.encrypt_rtcp(&REPORT).unwrap().to_vec();
        let mut cleared = report.clone();
        cleared[report.len() - suite.1.rtcp_auth_tag_len() - 4] &= 0x7f;
        assert_eq!(send(&cleared), Err(Unencrypted));
        for len in 1..report.len() {
            assert!(send(&report[..len]).is_err());
        }
        let answer = only(send(&report));
        assert_eq!(
            (answer.to, receiving.decrypt_rtcp(&answer.bytes).unwrap()[1]),
            (ends[1].floor, 201)
        );
        assert_eq!(send(&report), Err(Replayed));
        assert_eq!(send(&answer.bytes), Err(Reflected));
        let mut next = sending.encrypt_rtcp(&REPORT).unwrap().to_vec();
        next[0] ^= 1;
        assert_eq!(send(&next), Err(AuthFailed));
        next[0] ^= 1;
        assert_eq!(send(&next), Ok(vec![]));
    }
}

#[test]
fn damaged_packets_move_no_state_and_header_extensions_pass() {
    let mut random = StdRng::seed_from_u64(1);
    for suite in SUITES {
        let (leg, [mut sending, _]) = sdes(suite);
        let (mut rig, [ours, _], ends) = call(leg);
        grant(&mut rig, "b");
        for sequence in 1..3 {
            let mut extended = rtp(sequence, 9);
            extended[0] |= 0x10;
            extended.splice(12..12, [0xbe, 0xde, 0, 1, 0x10, 0x55, 0, 0]);
            let packet = sending.encrypt_rtp(&extended).unwrap();
            for _ in 0..200 {
                let mut damaged = packet.to_vec();
                damaged[random.random_range(0..packet.len())] ^= random.random_range(1..=u8::MAX);
                assert!(ends[1].send_media(&mut rig, &damaged).is_err());
            }
            let status = json!(rig.pipeline.status("c").unwrap());
            assert_eq!(status["legs"]["b"]["peer"]["media_streams"], sequence - 1);
            rig.advance(Duration::from_secs(2));
            assert!(opens(
                &ours,
                BOB,
                &ends[1].send_media(&mut rig, &packet).unwrap()[0].bytes
            ));
        }
    }
}

#[test]
fn a_console_is_heard_after_a_long_hold_and_has_a_bounded_number_of_streams() {
    let (leg, [mut sending, _]) = sdes(SUITES[0]);
    let (mut rig, [ours, _], ends) = call(leg);
    grant(&mut rig, "b");
    for step in 0..12_u16 {
        // 40,000 numbers pass between two packets that arrive.
        let packet = sending
            .encrypt_rtp(&rtp(step.wrapping_mul(20_000), 0))
            .unwrap();
        if step % 2 == 0 {
            assert!(opens(
                &ours,
                BOB,
                &ends[1].send_media(&mut rig, &packet).unwrap()[0].bytes
            ));
        }
    }
    for ssrc in 1..=32 {
        rig.advance(PACKET_TIME);
        let outcome = ends[1].send_media(&mut rig, &sending.encrypt_rtp(&rtp(1, ssrc)).unwrap());
        assert_eq!(outcome.err(), (ssrc == 32).then_some(TooManyStreams));
    }
}

#[test]
fn an_authentic_packet_whose_header_runs_into_its_tag_is_malformed() {
    for suite in SUITES {
        let (leg, [mut sending, _]) = sdes(suite);
        let (mut rig, _, ends) = call(leg);
        grant(&mut rig, "b");
        let mut header = webrtc_rtp::header::Header::default();
        for claimed in 1..=6_u8 {
            let csrcs = [0x80 | claimed, 96];
            let extension = [0x90, 96];
            for (start, len) in [csrcs, extension]
                .into_iter()
                .flat_map(|start| (0..4 * usize::from(claimed)).map(move |len| (start, len)))
            {
                header.sequence_number += 1;
                let mut plain = rtp(header.sequence_number, 0)[..12].to_vec();
                plain[..2].copy_from_slice(&start);
                plain.resize(12 + len, 0);
                // The library is told of a fixed header, so that it signs what it would not make.
                let mut packet = sending
                    .encrypt_rtp_with_header(&plain, &header)
                    .unwrap()
                    .to_vec();
                if start == extension && len >= 4 {
                    // Encryption is an XOR, so this puts the length in clear under a valid tag.
                    let wanted = [0xbe, 0xde, 0, claimed - 1];
                    (0..4).for_each(|at| plain[12 + at] = packet[12 + at] ^ wanted[at]);
                    let again = sending.encrypt_rtp_with_header(&plain, &header);
                    packet = again.unwrap().to_vec();
                }
                assert_eq!(ends[1].send_media(&mut rig, &packet), Err(Malformed));
            }
        }
    }
}

#[test]
fn a_stream_that_has_made_room_for_others_cannot_be_replayed_but_can_go_on() {
    let (leg, [mut sending, _]) = sdes(SUITES[0]);
    let (mut rig, _, ends) = call(leg.clone());
    let mut seal = |sequence, ssrc| sending.encrypt_rtp(&rtp(sequence, ssrc)).unwrap();
    // Without the floor, a packet that passes as fresh is counted as `no_floor`.
    let send = |rig: &mut Rig, packet: &[u8]| ends[1].send_media(rig, packet).unwrap_err();
    // More wraps than a search from zero would find.
    let sequences = (0..40_u16).map(|step| step.wrapping_mul(20_000));
    let recorded: Vec<_> = sequences.map(|sequence| seal(sequence, 0)).collect();
    for packet in &recorded {
        assert_eq!(send(&mut rig, packet), NoFloor);
    }
    for ssrc in 1..=32 {
        rig.advance(Duration::from_secs(2));
        assert_eq!(send(&mut rig, &seal(1, ssrc)), NoFloor);
    }
    let rekeyed = json!({"sdes": {"send": STANDARD.encode([3; 30])}});
    update(
        &mut rig,
        json!({"legs": {"b": merged(leg, rekeyed), "c": null}}),
    );
    for packet in &recorded {
        assert_ne!(send(&mut rig, packet), NoFloor);
    }
    let next = 39_u16.wrapping_mul(20_000) + 1;
    assert_eq!(send(&mut rig, &seal(next, 0)), NoFloor);
    assert_eq!(send(&mut rig, &recorded[39]), Replayed);
}

#[test]
fn our_own_numbers_wrap_where_the_far_end_expects() {
    let (leg, [_, mut receiving]) = sdes(SUITES[0]);
    let (mut rig, [ours, _], ends) = call(leg);
    grant(&mut rig, "a");
    let mut alice = Voice::in_group(&ours.key, ALICE);
    for _ in 0..140 {
        rig.advance(PACKET_TIME);
        alice.next.0 += 999;
        let sent = ends[0]
            .send_media(&mut rig, &alice.speak(b"voice").unwrap())
            .unwrap();
        let heard = receiving.decrypt_rtp(&sent[0].bytes).unwrap();
        assert_eq!(heard[12..], *b"voice");
    }
}

#[test]
fn a_recorder_sees_loss_and_time_in_one_stream_across_talkers() {
    let (mut rig, [ours, _], ends) = call(plain());
    let mut recorded = Vec::new();
    let mut record = |rig: &mut Rig, end: &FarEnd, packet: &[u8]| {
        let sent = end.send_media(rig, packet).unwrap().pop().unwrap().bytes;
        let timestamp = u32::from_be_bytes(sent[4..8].try_into().unwrap());
        recorded.push((
            ssrc_of(&sent),
            Header::parse(&sent).unwrap().sequence,
            timestamp,
            sent[1] >> 7,
        ));
    };
    grant(&mut rig, "a");
    let mut alice = Voice::in_group(&ours.key, ALICE);
    for packets in [0, 1, 3] {
        rig.advance(PACKET_TIME * packets);
        alice.next.0 += u64::from(packets.saturating_sub(1));
        record(&mut rig, &ends[0], &alice.speak(b"voice").unwrap());
    }
    grant(&mut rig, "b");
    record(&mut rig, &ends[1], &rtp(500, 9));
    rig.advance(PACKET_TIME);
    record(
        &mut rig,
        &ends[1],
        &[&rtp(501, 9)[..6], &320_u16.to_be_bytes(), &rtp(0, 9)[8..]].concat(),
    );
    rig.advance(Duration::from_secs(1));
    grant(&mut rig, "a");
    record(&mut rig, &ends[0], &alice.speak(b"voice").unwrap());

    let (ssrc, _, start, _) = recorded[0];
    let expected = [
        (1, 0, 0),
        (2, 320, 0),
        (5, 1280, 0),
        (6, 1600, 1),
        (7, 1920, 0),
        (8, 17_920, 1),
    ];
    assert_eq!(
        recorded,
        expected.map(|(sequence, time, marker)| (ssrc, sequence, start + time, marker))
    );
}

#[test]
fn a_recorders_clock_follows_real_time_when_a_talkers_restarts() {
    let (mut rig, _, ends) = call(plain());
    let mut recorded = Vec::new();
    for (sequence, timestamp) in [(1, 4_000_000_u32), (2, 0), (3, 320)] {
        grant(&mut rig, "b");
        let mut packet = rtp(sequence, 9);
        packet[4..8].copy_from_slice(&timestamp.to_be_bytes());
        let sent = ends[1]
            .send_media(&mut rig, &packet)
            .unwrap()
            .pop()
            .unwrap();
        assert_eq!(sent.to, ends[2].media);
        recorded.push(u32::from_be_bytes(sent.bytes[4..8].try_into().unwrap()));
        grant(&mut rig, "a");
        rig.advance(Duration::from_millis(500));
    }
    assert_eq!(recorded, [4_000_000, 4_008_000, 4_016_000]);
}

#[test]
fn a_console_is_heard_under_the_ssrc_in_floor_taken_when_it_changes_its_own() {
    let (mut rig, _, ends) = call(plain());
    grant(&mut rig, "b");
    let told = named(&ends[0], &rig.out.sent);
    for ssrc in [9, 10] {
        let sent = ends[1].send_media(&mut rig, &rtp(1, ssrc)).unwrap();
        let voice = sent.iter().find(|sent| sent.to == ends[0].media).unwrap();
        assert_eq!(told, [ssrc_of(&voice.bytes)]);
    }
}

#[test]
fn a_console_talks_as_its_present_user_and_gives_way_at_once() {
    let (mut rig, [ours, _], ends) = call(plain());
    update(&mut rig, json!({"floor": {"t3_ms": 3000}}));
    for (sequence, user) in [(1, BOB), (2, "sip:relief@example.org")] {
        update(&mut rig, json!({"legs": {"b": {"user": user}}}));
        grant(&mut rig, "b");
        assert!(opens(
            &ours,
            user,
            &ends[1].send_media(&mut rig, &rtp(sequence, 9)).unwrap()[0].bytes
        ));
    }
    grant(&mut rig, "a");
    assert_eq!(ends[0].reads(&rig.out.sent), [MessageType::Granted]);
    assert_eq!(ends[1].send_media(&mut rig, &rtp(3, 9)), Err(NoFloor));
}

#[test]
fn a_clear_hop_still_gets_its_voice_end_to_end() {
    let (mut rig, [ours, _], ends) = call(json!({"peer": {"floor_key": null, "clear": true}}));
    grant(&mut rig, "a");
    let spoken = Voice::in_group(&ours.key, ALICE).speak(b"voice").unwrap();
    assert_eq!(
        voice_of(ends[0].send_media(&mut rig, &spoken))[0].bytes,
        spoken[..]
    );
}

#[test]
fn keys_that_are_not_quite_right_are_refused_without_being_quoted() {
    let (mut rig, ..) = call(plain());
    let key = |len| STANDARD.encode(vec![7; len]);
    for (suite, receive, fault) in [
        (0, format!(" inline:{}|2^20\r\n", key(30)), None),
        (0, key(28), Some("14 of salt, not 28")),
        (2, key(30), Some("12 of salt, not 30")),
        (0, key(30) + "|2^20|1:4", Some("MKI")),
        (
            0,
            key(30) + "|2^20 UNENCRYPTED_SRTP",
            Some("session parameters"),
        ),
        (0, key(30) + "|soon", Some("lifetime")),
        (0, STANDARD.encode([2; 30]), Some("a key of its own")),
    ] {
        let leg = merged(
            sdes(SUITES[suite]).0,
            json!({"user": BOB, "peer": {"media": at(9)}, "sdes": {"receive": receive}}),
        );
        let document = merged(
            json!(rig.state.call("c").unwrap()),
            json!({"legs": {"d": null}}),
        );
        let error = rig
            .put_call("c", &merged(document, json!({"legs": {"d": leg}})))
            .err()
            .map(|error| error.to_string());
        assert_eq!(error.is_some(), fault.is_some(), "{error:?}");
        if let Some((error, fault)) = error.zip(fault) {
            assert!(
                error.contains(fault) && !error.contains(&key(12)),
                "{error}"
            );
        }
    }
}

#[test]
fn a_suite_that_is_no_string_is_named_and_not_taken_for_broken_json() {
    let mut rig = Rig::default();
    for suite in [json!(null), json!(80)] {
        let call = json!({"role": "controlling", "legs": {"a": {"sdes": {"suite": suite}}}});
        let error = rig.put_call("c", &call).unwrap_err();
        assert_eq!(error.field().unwrap(), "legs.a.sdes.suite");
    }
}
