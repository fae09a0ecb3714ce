//! Bridged groups and interworking legs.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    time::Duration,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use mcx_gateway::internal::{
    floor::{
        frame::Ssrc,
        mcpt::{Field, List, MessageType, SequenceNumber},
    },
    keys::Purpose,
    lab::{NamedKey, Rig, Sent, Voice, floor_messages},
    media::{Datagram, DropReason::*, Event, FloorCommand, Output, PacketKind, Port},
    srtp::rtp::Header,
};
use serde_json::{Value, json};
use webrtc_srtp::{context::Context, protection_profile::ProtectionProfile};

use crate::support::*;

pub(super) const BOB: &str = "sip:bob@example.org";

/// Alice under the call's GMK, and two more legs that differ by `patch`.
pub(super) fn call(patch: Value) -> (Rig, [NamedKey; 2], Vec<FarEnd>) {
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
        .for_each(|(end, leg)| end.local = leg.peer.local.clone());
    (rig, keys, ends)
}

pub(super) fn grant(rig: &mut Rig, leg: &str) {
    rig.pipeline
        .execute("c", &FloorCommand::Grant(leg.into()), rig.now, &mut rig.out)
        .unwrap();
}

/// The voice that a packet turns into, without the Floor Taken that announces a new SSRC.
#[track_caller]
pub(super) fn voice_of(outcome: Outcome) -> Vec<Sent> {
    let mut sent = outcome.unwrap();
    sent.retain(|sent| sent.stream == PacketKind::Media);
    sent
}

pub(super) fn opens(key: &NamedKey, user: &str, packet: &[u8]) -> bool {
    Voice::in_group(&key.key, user)
        .hear(&mut packet.to_vec())
        .is_ok_and(|payload| payload == b"voice")
}

#[test]
fn neither_sides_key_opens_the_others_packets() {
    let (mut rig, [ours, theirs], ends) = call(json!({"media_key": "theirs"}));
    grant(&mut rig, "a");
    let spoken = Voice::in_group(&ours.key, ALICE).speak(b"voice").unwrap();
    let sent = voice_of(ends[0].send_media(&mut rig, &spoken));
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
    let sent = voice_of(ends[1].send_media(&mut rig, &spoken));
    assert!(
        opens(&ours, BOB, &sent[0].bytes)
            && !opens(&theirs, BOB, &sent[0].bytes)
            && sent[1].bytes == spoken[..]
    );
    assert!(rig.change(|state| state.delete_key("theirs")).is_err());
}

#[test]
fn no_nonce_repeats_whatever_a_sender_does_with_its_numbers() {
    let (mut rig, _, mut ends) = call(json!({"clear": true, "peer": {"floor_key": null}}));
    let (document, mut nonces) = (json!(rig.state.call("c").unwrap()), HashMap::new());
    for (round, pause) in [(0_u8, 1100), (1, 400), (2, 1100)] {
        grant(&mut rig, "b");
        for (step, sequence) in [1_u16, 2, 2, 1, 4, 3, 40_000, 2, 3, 65_535, 0, 1, 2, 900, 2]
            .into_iter()
            .enumerate()
        {
            rig.advance(Duration::from_millis(pause));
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
                let first = nonces
                    .entry((header.ssrc, header.sequence))
                    .or_insert_with(|| sent.bytes.clone());
                assert_eq!(*first, sent.bytes);
            }
        }
        rig.change(|state| state.delete_call("c")).unwrap();
        ends[1].local = rig.put_call("c", &document).unwrap().legs["b"]
            .peer
            .local
            .clone();
    }
    // After a pause every packet gets a number. Without one, five are taken for repeats.
    assert_eq!(nonces.len(), 15 + 10 + 15);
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
            local: call.legs["twin"].upstream.as_ref().unwrap().local.clone(),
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
        let spoken = Voice::in_group(&ours.key, ALICE).speak(b"voice").unwrap();
        let sent = voice_of(ends[0].send_media(&mut rig, &spoken));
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
        // Nothing, and a bare header, are keep-alives.
        for len in (1..packet.len()).filter(|&len| len != 12) {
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
            rig.change(|state| state.put_leg(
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

pub(super) fn ssrc_of(packet: &[u8]) -> Ssrc {
    Header::parse(packet).unwrap().ssrc
}

/// The SSRC field and the list of the last Floor Taken for `end`.
pub(super) fn named(end: &FarEnd, sent: &[Sent]) -> Vec<Ssrc> {
    let last = sent.iter().rfind(|sent| sent.to == end.floor).unwrap();
    let plain = end.control.open(&last.bytes).unwrap();
    let taken = floor_messages(&plain)
        .find(|message| message.kind == MessageType::Taken)
        .unwrap();
    let listed = taken.ssrcs().into_iter().flat_map(List::iter);
    taken.audio_ssrc().into_iter().chain(listed).collect()
}

/// Changes the call that [`call`] made, and returns what that sends.
pub(super) fn update(rig: &mut Rig, patch: Value) -> Vec<Sent> {
    let document = merged(json!(rig.state.call("c").unwrap()), patch);
    rig.put_call("c", &document).unwrap();
    std::mem::take(&mut rig.out.sent)
}

#[test]
fn floor_taken_names_the_ssrc_that_each_listener_will_hear() {
    let (mut rig, [ours, theirs], ends) = call(json!({"media_key": "theirs"}));
    // Each burst comes with a new SSRC, which only the bridged talker has signalled.
    for _ in 0..3 {
        grant(&mut rig, "a");
        let told = named(&ends[1], &rig.out.sent);
        let spoken = Voice::in_group(&ours.key, ALICE).speak(b"voice").unwrap();
        let sent = voice_of(ends[0].send_media(&mut rig, &spoken));
        assert_eq!(told, [ssrc_of(&sent[0].bytes)]);

        let late = FarEnd::new(5030, &ends[0].key);
        let joined = update(
            &mut rig,
            json!({"legs": {"d": {"receive_only": true, "media_key": "theirs", "peer": late.hop()}}}),
        );
        assert_eq!(named(&late, &joined), told);

        let mut bob = Voice::in_group(&theirs.key, BOB);
        update(
            &mut rig,
            json!({"legs": {"d": null, "b": {"audio_ssrc": bob.ssrc.0}}}),
        );
        grant(&mut rig, "b");
        let told = [0, 2].map(|end| named(&ends[end], &rig.out.sent)[0]);
        let sent = ends[1]
            .send_media(&mut rig, &bob.speak(b"voice").unwrap())
            .unwrap();
        assert_eq!(told, [0, 1].map(|copy| ssrc_of(&sent[copy].bytes)));
        assert_ne!(told[0], told[1]);
    }
}

#[test]
fn both_sides_are_told_what_they_will_hear_of_a_talker_that_keeps_its_own_ssrc() {
    let (mut rig, [_, theirs], ends) = call(json!({"media_key": "theirs"}));
    let mut voices = [(); 2].map(|()| Voice::in_group(&theirs.key, BOB));
    for voice in [0, 1, 0] {
        grant(&mut rig, "a");
        grant(&mut rig, "b");
        let packet = voices[voice].speak(b"voice").unwrap();
        let sent = ends[1].send_media(&mut rig, &packet).unwrap();
        for end in [&ends[0], &ends[2]] {
            let heard = sent.iter().position(|sent| sent.to == end.media).unwrap();
            assert_eq!(named(end, &sent[..heard]), [ssrc_of(&sent[heard].bytes)]);
        }
    }
}

#[test]
fn several_talkers_behind_a_server_keep_their_guk_ids_and_listed_ssrcs() {
    let mut relay = Relay::new();
    let theirs = add_key(&mut relay.rig, "theirs", Purpose::Gmk);
    relay.update(json!({"legs": {"alice": {"media_key": "theirs"}}}));
    let users = [BOB, "sip:carol@example.org"];
    let voices = users.map(|user| Voice::in_group(&relay.gmk.key, user));
    let ssrcs = voices.each_ref().map(|voice| voice.ssrc);
    let fields = [
        Field::GrantedParty(users[1]),
        Field::Sequence(SequenceNumber(1)),
        Field::Ssrc(ssrcs[1]),
        Field::GrantedUsers(List::new(&users)),
        Field::Ssrcs(List::new(&ssrcs)),
    ];
    let sent = relay
        .server
        .say(&mut relay.rig, MessageType::Taken, &fields)
        .unwrap();
    let heard = voices.map(|mut voice| only(relay.downlink(&voice.speak(b"voice").unwrap())).bytes);
    assert!(opens(&theirs, users[0], &heard[0]) && opens(&theirs, users[1], &heard[1]));
    assert_eq!(
        named(&relay.handset, &sent),
        [1, 0, 1].map(|talker| ssrc_of(&heard[talker]))
    );
}

#[test]
fn voice_bridged_upstream_comes_back_for_the_other_legs_only() {
    let mut relay = Relay::new();
    let theirs = add_key(&mut relay.rig, "theirs", Purpose::Gmk);
    let bob = json!({"user": BOB, "peer": FarEnd::new(5010, &relay.handset.key).hop(), "upstream": relay.server.hop()});
    let call = relay.update(json!({"legs": {"alice": {"media_key": "theirs"}, "bob": bob}}));
    let for_bob = FarEnd {
        local: call.legs["bob"].upstream.as_ref().unwrap().local.clone(),
        ..relay.server.clone()
    };
    let ours =
        only(relay.uplink(&Voice::in_group(&theirs.key, ALICE).speak(b"voice").unwrap())).bytes;
    assert_eq!(relay.downlink(&ours), Err(Reflected));
    assert_eq!(only(for_bob.send_media(&mut relay.rig, &ours)).bytes, ours);
}

#[test]
fn a_bridged_stream_moves_to_a_new_key_and_ends_with_a_revoked_one() {
    let (mut rig, [ours, _], ends) = call(json!({"media_key": "theirs"}));
    grant(&mut rig, "a");
    let mut alice = Voice::in_group(&ours.key, ALICE);
    let mut talk =
        |rig: &mut Rig| voice_of(ends[0].send_media(rig, &alice.speak(b"voice").unwrap()));
    assert_eq!(talk(&mut rig).len(), 2);
    let next = add_key(&mut rig, "next", Purpose::Gmk);
    update(&mut rig, json!({"legs": {"b": {"media_key": "next"}}}));
    assert!(opens(&next, ALICE, &talk(&mut rig)[0].bytes));
    rig.put_key("next", &merged(next.document(), json!({"revoked": true})))
        .unwrap();
    assert_eq!(only(Ok(talk(&mut rig))).to, ends[2].media);
    let replaced = add_key(&mut rig, "theirs", Purpose::Gmk);
    assert!(opens(&replaced, ALICE, &only(Ok(talk(&mut rig))).bytes));
}

#[test]
fn a_sender_that_keeps_changing_its_ssrc_gets_few_of_ours() {
    let (mut rig, _, ends) = call(json!({"clear": true, "peer": {"floor_key": null}}));
    grant(&mut rig, "b");
    let headers: HashSet<_> = (0..100)
        .map(|ssrc| {
            rig.advance(Duration::from_millis(20));
            let packet = [0x80, 96, 0, 1, 0, 0, 0, 0, 0, 0, 0, ssrc, 7];
            let sent = voice_of(ends[1].send_media(&mut rig, &packet));
            let header = Header::parse(&sent[0].bytes).unwrap();
            (header.ssrc, header.sequence)
        })
        .collect();
    let ssrcs: HashSet<_> = headers.iter().map(|(ssrc, _)| ssrc).collect();
    assert_eq!((headers.len(), ssrcs.len()), (100, 16));
}

struct Count(usize);

impl Output for Count {
    fn send(&mut self, _: Port, _: SocketAddr, stream: PacketKind, _: &[&[u8]]) {
        self.0 += usize::from(stream == PacketKind::Media);
    }

    fn event(&mut self, _: Event) {}
}

#[test]
fn bridging_allocates_nothing() {
    let (mut rig, [ours, theirs], ends) = call(json!({"media_key": "theirs"}));
    let mut voices = [
        Voice::in_group(&ours.key, ALICE),
        Voice::in_group(&theirs.key, BOB),
    ];
    let mut out = Count(0);
    for talker in [0, 1, 0, 1] {
        let (order, end) = (
            FloorCommand::Grant(["a", "b"][talker].into()),
            &ends[talker],
        );
        let packet = voices[talker].speak(b"voice").unwrap();
        let port = Port(end.local.clone().unwrap().media.get().port());
        let datagram = Datagram {
            port,
            source: end.media,
            arrived: rig.now.wall,
            bytes: &packet,
        };
        let allocations = allocation_counter::measure(|| {
            rig.pipeline
                .execute("c", &order, rig.now, &mut out)
                .unwrap();
            rig.pipeline.receive(&datagram, rig.now, &mut out);
        });
        assert_eq!(allocations.count_total, 0);
    }
    assert_eq!(out.0, 8);
}
