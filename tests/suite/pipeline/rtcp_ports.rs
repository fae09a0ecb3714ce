//! RTCP on a port of its own, and what a report may do to a hop's addresses.

use std::{net::SocketAddr, time::Duration};

use mcx_gateway::internal::{
    control::Settings,
    floor::mcpt::MessageType::*,
    lab::floor_message,
    media::{DropReason::*, PacketKind},
};
use serde_json::json;

use crate::support::*;

fn public(port: u16) -> SocketAddr {
    ([127, 0, 0, 2], port).into()
}

/// Member 1 is behind NAT, and member 0 has the floor.
fn group_with_nat() -> TalkGroup {
    let mut group = TalkGroup::new(json!({"legs": {"1": {"peer": {"nat": true}}}}));
    group.say(0, Request).unwrap();
    group
}

fn report_to_media_port(group: &mut TalkGroup, source: SocketAddr) {
    let to = group.members[1].local.clone().unwrap().media;
    group.members[1].report(&mut group.rig, source, to).unwrap();
}

#[test]
fn reports_are_relayed_between_an_rtcp_port_and_a_shared_one() {
    let mut relay = Relay::new();
    relay.rig.change(|it| it.delete_call("fire")).unwrap();
    relay.update_peer(json!({"rtcp": at(5001)}));
    let local = relay.handset.local.clone().unwrap();
    let rtcp = local.rtcp.unwrap();
    assert_eq!(local.media.get().port() % 2, 0);
    assert_eq!(rtcp.get().port(), local.media.get().port() + 1);

    let up = only(relay.handset.report(&mut relay.rig, at(5001), rtcp));
    assert_eq!(up.to, relay.server.media);
    let to = relay.server.local.clone().unwrap().media;
    let down = only(relay.server.report(&mut relay.rig, at(6000), to));
    assert_eq!((down.from.0, down.to), (rtcp.get().port(), at(5001)));
    relay.handset.control.open(&down.bytes).unwrap();
    let stranger = relay.handset.report(&mut relay.rig, at(7001), rtcp);
    assert_eq!(stranger, Err(WrongSource));
}

#[test]
fn hops_share_pairs_of_ports_and_one_that_gains_rtcp_keeps_its_media_port() {
    let rtcp = |port: u16| json!({"peer": {"rtcp": at(port)}});
    let mut group = TalkGroup::new(json!({"legs": {"0": rtcp(5001), "1": rtcp(5011)}}));
    let [first, second, third] = group.members.each_ref().map(|it| it.local.clone().unwrap());
    assert_eq!((first.media, first.rtcp), (second.media, second.rtcp));
    assert_eq!(third.rtcp, None);
    group.update(json!({"legs": {"2": rtcp(5021)}}));
    assert_eq!(group.members[2].local.clone().unwrap().media, third.media);

    // The talker's reports go to everyone, each at its RTCP socket.
    group.say(0, Request).unwrap();
    let sent = group.members[0].report(&mut group.rig, at(5001), first.rtcp.unwrap());
    let destinations: Vec<_> = sent.unwrap().iter().map(|sent| sent.to).collect();
    assert_eq!(destinations, [at(5011), at(5021)]);
}

#[test]
fn a_range_with_no_free_pair_says_so() {
    let mut settings = Settings::default();
    settings.network.ports.0 = "20001-20003".parse().unwrap();
    let mut relay = Relay::with(settings);
    let bob = json!({"media": at(5010), "rtcp": at(5011), "clear": true});
    let server = json!({"media": at(6010), "clear": true});
    let error = relay.try_update(json!({"legs": {"bob": {"peer": bob, "upstream": server}}}));
    assert!(error.unwrap_err().detail.contains("no free pair"));
}

#[test]
fn payload_types_that_look_like_rtcp_are_voice_where_rtcp_has_its_own_port() {
    let marked_type_72 = [&[0x80, 0x80 | 72][..], &[0; 10], &[7; 33]].concat();
    let mut relay = Relay::new();
    relay.update(json!({"media": null}));
    assert!(relay.uplink(&marked_type_72).is_err());
    relay.update_peer(json!({"rtcp": at(5001)}));
    let sent = only(relay.uplink(&marked_type_72));
    assert_eq!(
        (sent.stream, sent.bytes),
        (PacketKind::Media, marked_type_72)
    );
}

#[test]
fn a_control_message_behind_a_report_is_acted_on_in_both_roles() {
    let compound = [&EMPTY_REPORT[..], &floor_message(Request, &[])].concat();
    let mut relay = Relay::new();
    let packet = relay.handset.control.seal(&compound).unwrap();
    let sent = relay.handset.send_rtcp(&mut relay.rig, &packet).unwrap();
    assert_eq!(relay.server.reads(&sent), [Request]);
    assert!(sent.iter().any(|sent| sent.to == relay.server.media));

    // It came to the media port, so it says nothing of where floor control is.
    let mut group = TalkGroup::new(json!({"legs": {"1": {"peer": {"nat": true}}}}));
    let member = &mut group.members[1];
    let packet = member.control.seal(&compound).unwrap();
    let sent = member.send_media(&mut group.rig, &packet).unwrap();
    assert_eq!(member.reads(&sent), [Granted]);
}

#[test]
fn a_report_never_moves_the_floor_address() {
    for patch in [json!({}), json!({"floor": null})] {
        let mut group = TalkGroup::new(json!({}));
        group.update_peer(1, merged(json!({"nat": true}), patch.clone()));
        if patch != json!({}) {
            group.members[1].floor = group.members[1].media;
        }
        group.say(1, Request).unwrap();
        let member = &mut group.members[1];
        let to = member.local.clone().unwrap().floor;
        member.report(&mut group.rig, public(9000), to).unwrap();
        assert_eq!(group.status(1).floor, Some(group.members[1].floor));
    }
}

#[test]
fn a_report_never_takes_a_media_address_that_is_in_use() {
    let mut group = TalkGroup::new(json!({"legs": {"1": {"peer": {"nat": true}}}}));
    group.say(1, Request).unwrap();
    group.talk(1).unwrap();
    group.say(1, Release).unwrap();
    for _ in 0..3 {
        report_to_media_port(&mut group, at(9001));
        group.rig.advance(Duration::from_secs(10));
    }
    group.say(0, Request).unwrap();
    assert_eq!(group.talk(0), Ok(vec![1, 2]));
    assert_eq!(group.status(1).rtcp, Some(at(9001)));
}

#[test]
fn a_report_from_the_port_after_the_signalled_one_opens_no_media_path() {
    let mut group = group_with_nat();
    report_to_media_port(&mut group, at(5011));
    assert_eq!(group.talk(0), Ok(vec![1, 2]));
}

#[test]
fn a_listener_opens_its_media_path_with_reports_and_keeps_it_through_a_new_binding() {
    let mut group = group_with_nat();
    report_to_media_port(&mut group, public(9000));
    assert_eq!(group.status(1).media, Some(public(9000)));
    assert_eq!(group.status(1).floor, Some(at(5012)));
    report_to_media_port(&mut group, public(9000));
    group.rig.advance(Duration::from_secs(6));
    report_to_media_port(&mut group, public(9100));
    assert_eq!(group.status(1).media, Some(public(9100)));
}

#[test]
fn a_report_at_the_rtcp_port_moves_only_the_rtcp_address() {
    let mut group = group_with_nat();
    group.update_peer(1, json!({"rtcp": at(5011)}));
    let member = &mut group.members[1];
    let to = member.local.clone().unwrap().rtcp.unwrap();
    member.report(&mut group.rig, public(9001), to).unwrap();
    let status = group.status(1);
    assert_eq!(
        [status.media, status.rtcp, status.floor],
        [at(5010), public(9001), at(5012)].map(Some)
    );
}

#[test]
fn a_listener_at_its_signalled_address_goes_on_hearing_after_a_report_from_another_port() {
    let mut group = group_with_nat();
    report_to_media_port(&mut group, at(9001));
    assert_eq!(group.talk(0), Ok(vec![1, 2]));
    report_to_media_port(&mut group, at(5010));
    report_to_media_port(&mut group, at(9001));
    assert_eq!(group.status(1).media, Some(at(5010)));
}

#[test]
fn rtp_takes_the_media_address_from_a_report_that_came_first() {
    for mode in ["opaque", "verify"] {
        let nat = json!({"media": {"mode": mode}, "legs": {"1": {"peer": {"nat": true}}}});
        let mut group = TalkGroup::new(nat);
        group.members[1].media = public(9000);
        group.members[1].floor = public(9002);
        group.say(1, Request).unwrap();
        report_to_media_port(&mut group, public(9100));
        assert_eq!(group.talk(1), Ok(vec![0, 2]), "{mode}");
        report_to_media_port(&mut group, public(9100));
        let status = group.status(1);
        assert_eq!(
            [status.media, status.rtcp],
            [9000, 9100].map(public).map(Some)
        );
    }
}

#[test]
fn a_report_opens_only_the_media_address_where_floor_control_shares_the_port() {
    let mut group = TalkGroup::new(json!({"legs": {"1": {"peer": {"nat": true, "floor": null}}}}));
    report_to_media_port(&mut group, public(9000));
    let status = group.status(1);
    assert_eq!(
        [status.media, status.floor],
        [public(9000), at(5010)].map(Some)
    );
}
