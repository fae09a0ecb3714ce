//! Keep-alives (RFC 6263): what they open, and that they are neither speech nor errors.

use std::{net::SocketAddr, time::Duration};

use mcx_gateway::internal::{floor::mcpt::MessageType::*, lab::Voice, media::DropReason::*};
use serde_json::json;

use crate::support::*;

fn public(port: u16) -> SocketAddr {
    ([127, 0, 0, 2], port).into()
}

/// Empty UDP, a STUN indication, bare RTP, and RTP of only padding.
fn unprotected() -> [Vec<u8>; 4] {
    let stun = [&[0, 0x11, 0, 0, 0x21, 0x12, 0xa4, 0x42][..], &[9; 12]].concat();
    let rtp = |first: u8| [&[first, 20][..], &[0; 10]].concat();
    let padded = [rtp(0xa0), vec![0, 0, 0, 4]].concat();
    [Vec::new(), stun, rtp(0x80), padded]
}

fn protected(voice: &mut Voice) -> Vec<u8> {
    voice.speak(b"").unwrap().to_vec()
}

#[test]
fn in_opaque_mode_any_keepalive_opens_the_path_once_floor_control_has_proved_the_host() {
    for form in 0..5 {
        let nat = json!({"media": null, "legs": {"1": {"peer": {"nat": true}}}});
        let mut group = TalkGroup::new(nat);
        let forms = unprotected();
        let packet = forms.get(form).cloned();
        let packet = packet.unwrap_or_else(|| protected(&mut group.voices[1]));
        group.members[1].media = public(9000);
        group.members[1].floor = public(9002);
        let _ = group.members[1].send_media(&mut group.rig, &packet);
        assert_eq!(group.status(1).media, Some(at(5010)), "form {form}");

        group.say(1, Request).unwrap();
        group.say(1, Release).unwrap();
        group.rig.advance(Duration::from_secs(60));
        let sent = group.members[1].send_media(&mut group.rig, &packet);
        assert_eq!(sent, Ok(Vec::new()), "form {form}");
        group.say(0, Request).unwrap();
        assert_eq!(group.talk(0), Ok(vec![1, 2]), "form {form}");
    }
}

#[test]
fn in_verify_mode_only_the_members_own_authentic_packet_opens_it() {
    let mut group = TalkGroup::new(json!({"legs": {"1": {"peer": {"nat": true}}}}));
    group.members[1].media = public(9000);
    let others = protected(&mut group.voices[0]);
    for packet in unprotected().iter().chain([&others]) {
        let _ = group.members[1].send_media(&mut group.rig, packet);
        assert_eq!(group.status(1).media, Some(at(5010)));
    }
    let own = protected(&mut group.voices[1]);
    assert_eq!(
        group.members[1].send_media(&mut group.rig, &own),
        Ok(vec![])
    );
    assert_eq!(group.status(1).media, Some(public(9000)));
}

#[test]
fn keepalives_are_counted_apart_and_draw_no_revoke() {
    for mode in ["verify", "opaque"] {
        let mut group = TalkGroup::new(json!({"media": {"mode": mode}}));
        group.say(0, Request).unwrap();
        let sealed = protected(&mut group.voices[1]);
        for packet in unprotected().iter().chain([&sealed]) {
            let sent = group.members[1].send_media(&mut group.rig, packet);
            assert_eq!(sent, Ok(Vec::new()), "{mode}: {packet:?}");
        }
        let sent = group.members[1].send_rtcp(&mut group.rig, &[]);
        assert_eq!(sent, Ok(Vec::new()));
        let packets = group.status(1).packets;
        assert_eq!(
            (packets.keepalives, packets.media_received, packets.dropped),
            (6, 0, 0)
        );
        assert_eq!(group.rig.stats.keepalives.get(), 6);
    }
}

#[test]
fn a_talkers_keepalives_do_not_hold_the_floor() {
    for mode in ["verify", "opaque"] {
        let mut group = TalkGroup::new(json!({"media": {"mode": mode}}));
        group.say(0, Request).unwrap();
        group.talk(0).unwrap();
        for _ in 0..5 {
            group.rig.advance(Duration::from_secs(1));
            let packet = protected(&mut group.voices[0]);
            group.members[0]
                .send_media(&mut group.rig, &packet)
                .unwrap();
        }
        assert!(group.talkers().is_empty(), "{mode}");
    }
}

#[test]
fn nat_with_nothing_to_prove_an_address_is_called_out() {
    let clear = json!({"nat": true, "floor_key": null, "clear": true, "floor": null});
    let mut group = TalkGroup::new(json!({"media": null, "legs": {"1": {"peer": clear}}}));
    assert_eq!(group.status(1).warnings[0].code, "nat_without_proof");
    assert!(group.status(0).warnings.is_empty());
    group.update_peer(1, json!({"trust_first_packet": true}));
    assert!(group.status(1).warnings.is_empty());
}

#[test]
fn a_hop_that_trusts_the_first_packet_moves_once_and_only_on_its_signalled_host() {
    let hop = json!({"trust_first_packet": true, "floor_key": null, "floor": null});
    let console = json!({"floor_control": false, "legs": {"1": {"clear": true, "peer": hop}}});
    let mut group = TalkGroup::new(console);
    let voice = [&[0x80, 0][..], &[1; 10], &[7; 160]].concat();
    let to = group.members[1].local.clone().unwrap().media.get();
    let mut send_from = |source| deliver(&mut group.rig, to, source, &voice).map(drop);
    assert_eq!(send_from(public(9000)), Err(WrongSource));
    assert_eq!(send_from(at(9000)), Ok(()));
    assert_eq!(send_from(at(9100)), Err(WrongSource));
    assert_eq!(group.status(1).media, Some(at(9000)));

    let keyed = json!({"legs": {"0": {"peer": {"trust_first_packet": true}}}});
    let error = group.try_update(keyed).unwrap_err();
    assert_eq!(error.field().unwrap(), "legs.0.peer.trust_first_packet");
}
