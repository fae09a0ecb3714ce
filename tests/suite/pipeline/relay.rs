//! What passes from hop to hop, and what does not.

use mcx_gateway::internal::{
    floor::mcpt::{Field, MessageType, SequenceNumber},
    keys::{CsId, MkiForm, Purpose},
    lab::{ControlEnd, Voice, floor_message},
    media::DropReason::*,
    srtp::{Ssrc, rtp::Layout},
};
use serde_json::json;

use crate::support::*;

#[test]
fn control_messages_pass_intact_under_the_gateways_ssrc() {
    let mut relay = Relay::new();
    let ssrc = relay.server.local.clone().unwrap().ssrc.to_be_bytes();
    for name in [b"MCPT", b"MCPC", b"MCV0", b"MCV1", b"MCV2"] {
        // An unassigned subtype with an unassigned field, twice in one datagram.
        let message = |ssrc: &[u8]| [&[0x8d, 204, 0, 3], ssrc, name, &[99, 2, 0xab, 0xcd]].concat();
        let packet = relay
            .handset
            .control
            .seal(&message(&[9; 4]).repeat(2))
            .unwrap();
        let sent = only(relay.handset.send_rtcp(&mut relay.rig, &packet));
        assert_eq!(
            relay.server.control.open(&sent.bytes).unwrap().to_vec(),
            message(&ssrc).repeat(2)
        );
    }
}

#[test]
fn a_report_keeps_its_ssrc_behind_an_empty_one_of_ours() {
    let mut relay = Relay::new();
    let report = [
        &[0x80, 200, 0, 6][..],
        &relay.handset.control.ssrc.0.to_be_bytes(),
        &[7; 20],
    ]
    .concat();
    let packet = relay.handset.control.seal(&report).unwrap();
    let sent = only(relay.uplink(&packet));
    let expected = [
        &[0x80, 201, 0, 1][..],
        &relay.server.local.clone().unwrap().ssrc.to_be_bytes(),
        &report,
    ]
    .concat();
    assert_eq!(
        (
            sent.to,
            relay.server.control.open(&sent.bytes).unwrap().to_vec()
        ),
        (relay.server.media, expected)
    );
}

#[test]
fn each_bad_packet_has_its_reason_and_harms_nothing() {
    let mut relay = Relay::new();
    let good = relay.handset.seal(MessageType::Request, &[]);
    let altered = |from_end: usize, mask: u8| {
        let mut packet = good.clone();
        packet[good.len() - from_end] ^= mask;
        packet
    };
    let ours = only(relay.notify()).bytes;
    for (packet, reason) in [
        (vec![0], Malformed),
        (b"junk that is no RTP at all".to_vec(), Malformed),
        (vec![0x80; 5000], TooLarge),
        (altered(1, 1), UnknownKey),
        (altered(5, 1), AuthFailed),
        (altered(20, 1), AuthFailed),
        (altered(8, 0x80), Unencrypted),
        (
            floor_message(MessageType::Request, &[]).to_vec(),
            Unencrypted,
        ),
        (ours, Reflected),
    ] {
        assert_eq!(
            relay.handset.send_rtcp(&mut relay.rig, &packet),
            Err(reason)
        );
    }
    assert_eq!(
        deliver(
            &mut relay.rig,
            relay.handset.local.clone().unwrap().floor.get(),
            at(9),
            &good
        ),
        Err(WrongSource)
    );
    for len in 1..good.len() {
        assert!(
            relay
                .handset
                .send_rtcp(&mut relay.rig, &good[..len])
                .is_err()
        );
    }
    assert!(relay.handset.send_rtcp(&mut relay.rig, &good).is_ok());
    assert_eq!(
        relay.handset.send_rtcp(&mut relay.rig, &good),
        Err(Replayed)
    );
}

#[test]
fn unencrypted_srtcp_passes_once_where_it_is_allowed() {
    use aes::cipher::{BlockCipherEncrypt, KeyInit};
    use aes_gcm::AeadInOut;
    let mut relay = Relay::new();
    // RFC 3711 4.3 and RFC 7714 9.3, spelled out, since the product never sends such a packet.
    let key = &relay.handset.key.key;
    let master = key.master_key(CsId(6), key.id.into());
    let derive = |label: u8| {
        let mut block = [0; 16];
        block[..12].copy_from_slice(master.salt.expose());
        block[7] ^= label;
        aes::Aes128::new(master.key.expose().into()).encrypt_block((&mut block).into());
        block
    };
    let (rtcp, index, salt) = (floor_message(MessageType::Request, &[]), [0; 4], derive(5));
    let nonce: [u8; 12] = salt[..12].try_into().unwrap();
    let tag = aes_gcm::Aes128Gcm::new(&derive(3).into())
        .encrypt_inout_detached(
            &nonce.into(),
            &[&rtcp[..], &index].concat(),
            (&mut [][..]).into(),
        )
        .unwrap();
    let packet = [&rtcp[..], &tag, &index, &key.id.0.to_be_bytes()].concat();

    assert_eq!(
        relay.handset.send_rtcp(&mut relay.rig, &packet),
        Err(Unencrypted)
    );
    relay.update_peer(json!({"allow_unencrypted": true}));
    let mut stripped = relay.handset.seal(MessageType::Request, &[]);
    let flag = stripped.len() - 8;
    stripped[flag] &= 0x7f;
    assert_eq!(
        relay.handset.send_rtcp(&mut relay.rig, &stripped),
        Err(AuthFailed)
    );
    assert_eq!(
        relay
            .server
            .reads(&relay.handset.send_rtcp(&mut relay.rig, &packet).unwrap()),
        [MessageType::Request]
    );
    assert_eq!(
        relay.handset.send_rtcp(&mut relay.rig, &packet),
        Err(Replayed)
    );
}

#[test]
fn a_message_from_an_ended_call_is_refused_in_the_next_and_the_index_goes_on() {
    let mut relay = Relay::new();
    let (request, ours) = (
        relay.handset.seal(MessageType::Request, &[]),
        only(relay.notify()).bytes,
    );
    relay.handset.send_rtcp(&mut relay.rig, &request).unwrap();
    relay
        .rig
        .change(|state| {
            state
                .delete_call("fire")
                .and_then(|()| state.delete_key("csk"))
        })
        .unwrap();
    relay.rig.advance(std::time::Duration::from_secs(600));
    relay
        .rig
        .put_key("renamed", &relay.handset.key.document())
        .unwrap();
    relay.update_peer(json!({"floor_key": "renamed"}));
    assert_eq!(
        relay.handset.send_rtcp(&mut relay.rig, &request),
        Err(Replayed)
    );
    assert_eq!(
        relay.handset.send_rtcp(&mut relay.rig, &ours),
        Err(Reflected)
    );
    let [before, after] = [ours, only(relay.notify()).bytes]
        .map(|packet| relay.handset.control.trailer(&packet).unwrap().index);
    assert!(after > before);
}

#[test]
fn an_unseen_talker_is_verified_from_the_mki_alone() {
    let mut relay = Relay::new();
    for talker in 0..40 {
        let packet = Voice::in_group(&relay.gmk.key, &format!("sip:{talker}@example.org"))
            .speak(b"voice")
            .unwrap();
        assert_eq!(only(relay.downlink(&packet)).to, relay.handset.media);
        assert_eq!(relay.downlink(&packet), Err(Replayed));
    }
}

#[test]
fn with_a_short_mki_the_talker_comes_from_floor_taken() {
    let (mut relay, bob) = (Relay::new(), "sip:bob@example.org");
    relay.update(json!({"media": {"short_mki": true}}));
    let mut voice = Voice::deriving(
        &relay.gmk.key,
        CsId(4),
        relay.gmk.key.guk_id(bob),
        Layout {
            mki: MkiForm::Short,
            ..Layout::GROUP
        },
    );
    assert_eq!(
        relay.downlink(&voice.speak(b"voice").unwrap()),
        Err(AuthFailed)
    );
    relay
        .server
        .say(
            &mut relay.rig,
            MessageType::Taken,
            &[Field::GrantedParty(bob), Field::Sequence(SequenceNumber(1))],
        )
        .unwrap();
    relay.downlink(&voice.speak(b"voice").unwrap()).unwrap();
}

#[test]
fn a_pck_has_a_master_key_for_each_direction() {
    let (mut relay, pck) = Relay::private();
    let [calling, answering] = [true, false].map(|initiator| {
        Voice::in_private(&pck.key, initiator)
            .speak(b"voice")
            .unwrap()
    });
    assert_eq!(
        [relay.uplink(&answering), relay.downlink(&calling)],
        [Err(AuthFailed), Err(AuthFailed)]
    );
    assert!(relay.uplink(&calling).is_ok() && relay.downlink(&answering).is_ok());
}

#[test]
fn mcvideo_has_its_own_cs_ids() {
    let mut relay = Relay::new();
    relay.update(json!({"service": "mcvideo"}));
    assert_eq!(
        (relay.talk(), relay.request()),
        (Err(AuthFailed), Err(AuthFailed))
    );
    relay.voice = Voice::deriving(
        &relay.gmk.key,
        CsId(5),
        relay.gmk.key.guk_id(ALICE),
        Layout::GROUP,
    );
    for end in [&mut relay.handset, &mut relay.server] {
        end.control =
            ControlEnd::deriving(&end.key.key, CsId(8), end.key.key.id.into(), MkiForm::Short);
    }
    assert_eq!((relay.talk(), relay.request()), (Ok(()), Ok(())));
}

#[test]
fn off_network_peers_protect_rtcp_under_the_gmk_or_pck() {
    let mut relay = Relay::new();
    relay.update_peer(json!({"floor_key": "gmk"}));
    let gmk = relay.gmk.key.clone();
    for user in ["sip:bob@example.org", ALICE] {
        relay.handset.control =
            ControlEnd::deriving(&gmk, CsId(4), gmk.guk_id(user), MkiForm::Long);
        relay.request().unwrap();
    }
    let sent = relay.notify().unwrap();
    assert_eq!(relay.handset.reads(&sent), [MessageType::Release]);

    let (mut relay, pck) = Relay::private();
    relay.update_peer(json!({"floor_key": "pck"}));
    let end = |cs| ControlEnd::deriving(&pck.key, CsId(cs), pck.key.id.into(), MkiForm::Short);
    relay.handset.control = end(0);
    relay.request().unwrap();
    end(1).open(&only(relay.notify()).bytes).unwrap();
}

#[test]
fn opaque_media_is_trusted_by_its_source_alone() {
    let mut relay = Relay::new();
    relay.update(json!({"media": null}));
    let packet = [&[0x80, 96][..], &[7; 30]].concat();
    assert_eq!(only(relay.uplink(&packet)).bytes, packet);
    assert_eq!(
        deliver(
            &mut relay.rig,
            relay.handset.local.clone().unwrap().media.get(),
            at(9),
            &packet
        ),
        Err(WrongSource)
    );
}

#[test]
fn floor_control_can_share_the_media_port_and_a_hop_can_be_clear() {
    let mut relay = Relay::new();
    relay.update(json!({"legs": {"alice": {"peer": {"floor": null}, "upstream": {"floor_key": null, "clear": true}}}}));
    relay.handset.floor = relay.handset.media;
    assert_eq!(
        relay.handset.local.as_ref().map(|local| local.floor),
        relay.handset.local.as_ref().map(|local| local.media)
    );
    relay.talk().unwrap();
    let plain = only(relay.handset.say(&mut relay.rig, MessageType::Request, &[])).bytes;
    assert_eq!(
        mcx_gateway::internal::srtp::rtcp::sender(&plain),
        Some(Ssrc(relay.server.local.clone().unwrap().ssrc))
    );
    let sent = relay
        .server
        .send_rtcp(&mut relay.rig, &floor_message(MessageType::Release, &[]))
        .unwrap();
    assert_eq!(relay.handset.reads(&sent), [MessageType::Release]);
}

#[test]
fn a_regroup_key_excludes_those_who_hold_only_the_gmk() {
    let (mut relay, seed) = (Relay::new(), [7; 16]);
    relay.rig.put_key("rgk", &json!({"id": "0b000002", "regroup": {"gmk": "gmk", "seed": hex::encode(seed), "group": GROUP}})).unwrap();
    relay.update(json!({"media": {"keys": ["rgk"]}}));
    let mut key = relay.gmk.key.clone();
    key.id.0 = 0x0b00_0002;
    relay.voice = Voice::in_group(&key, ALICE);
    assert_eq!(
        (relay.talk(), key.purpose),
        (Err(WrongTalker), Purpose::Gmk)
    );
    key.tgk = relay
        .gmk
        .key
        .regroup_key(&mcx_gateway::internal::keys::Secret::new(seed), GROUP);
    relay.voice = Voice::in_group(&key, ALICE);
    relay.talk().unwrap();
    relay
        .rig
        .put_key(
            "gmk",
            &merged(relay.gmk.document(), json!({"revoked": true})),
        )
        .unwrap();
    assert_eq!(relay.talk(), Err(KeyInactive));
}

#[test]
fn a_release_13_client_is_relayed_only_what_it_can_read() {
    use mcx_gateway::internal::floor::mcpt::{Field, FloorIndicator, MessageType, RejectCause};

    for patch in [
        json!({"legs": {"alice": {"compat": "release13"}}}),
        json!({"floor": {"compat": "release13"}}),
    ] {
        let mut relay = Relay::new();
        relay.update(patch);
        let fields = [
            Field::RejectCause(RejectCause {
                code: 1,
                phrase: "",
            }),
            Field::Indicator(FloorIndicator(0x8000)),
        ];
        let sent = only(relay.server.say(&mut relay.rig, MessageType::Deny, &fields));
        let plain = relay.handset.control.open(&sent.bytes).unwrap();
        let deny = mcx_gateway::internal::lab::floor_messages(&plain)
            .next()
            .unwrap();
        assert_eq!(deny.fields().count(), 1);
        assert!(!deny.reject_cause().unwrap().phrase.is_empty());
        let unknown = relay
            .server
            .say(&mut relay.rig, MessageType::ReleaseMultiTalker, &[]);
        assert_eq!(unknown, Ok(Vec::new()));
    }
}
