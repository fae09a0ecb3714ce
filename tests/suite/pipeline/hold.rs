//! Hops with no far end yet, hold, direction, and the interface that a hop is on.

use std::net::SocketAddr;

use mcx_gateway::internal::{
    control::{Settings, spec::from_json},
    floor::mcpt::{Field, MessageType::*},
    media::DropReason::*,
};
use serde_json::json;

use crate::support::*;

#[test]
fn a_held_hop_keeps_its_ports_and_gets_no_voice() {
    for floor in [json!(at(5012)), json!(null)] {
        let mut group = TalkGroup::new(json!({"legs": {"1": {"peer": {"floor": floor}}}}));
        let local = group.members[1].local.clone();
        group.say(0, Request).unwrap();
        for media in [
            json!("0.0.0.0:5010"),
            json!("[::]:5010"),
            json!("127.0.0.1:0"),
            json!(null),
        ] {
            group.update_peer(1, json!({"media": media}));
            assert_eq!(group.members[1].local, local, "{media}");
            assert_eq!(group.talk(0), Ok(vec![2]));
            group.update_peer(1, json!({"media": at(5010)}));
            assert_eq!(group.members[1].local, local, "{media}");
            assert_eq!(group.talk(0), Ok(vec![1, 2]));
        }
    }
}

#[test]
fn a_latched_address_outlasts_a_hold() {
    let mut group = TalkGroup::new(json!({"legs": {"1": {"peer": {"nat": true}}}}));
    group.members[1].media = at(9000);
    group.say(1, Request).unwrap();
    group.talk(1).unwrap();
    group.say(1, Release).unwrap();
    group.say(0, Request).unwrap();
    group.update_peer(1, json!({"media": "0.0.0.0:5010"}));
    assert_eq!(group.talk(0), Ok(vec![2]));
    group.update_peer(1, json!({"media": at(5010)}));
    assert_eq!(group.talk(0), Ok(vec![1, 2]));
}

#[test]
fn the_direction_stops_voice_and_not_floor_control() {
    for (direction, is_heard, hears) in [
        ("sendrecv", true, true),
        ("sendonly", true, false),
        ("recvonly", false, true),
        ("inactive", false, false),
    ] {
        let mut relay = Relay::new();
        relay.update_peer(json!({"direction": direction}));
        let expected = if is_heard {
            Ok(())
        } else {
            Err(WrongDirection)
        };
        assert_eq!(relay.talk(), expected, "{direction}");
        let packet = relay.next_packet();
        assert_eq!(relay.downlink(&packet).unwrap().len(), usize::from(hears));
        assert_eq!(relay.request(), Ok(()));
        assert_eq!(only(relay.notify()).to, relay.handset.floor);
    }
}

#[test]
fn a_grant_that_overtakes_the_answer_is_relayed_and_can_be_acknowledged() {
    let mut relay = Relay::new();
    relay.rig.change(|it| it.delete_call("fire")).unwrap();
    relay.update(json!({"legs": {"alice": {"upstream": {"media": null, "floor": null}}}}));
    let offered = relay.server.local.clone().unwrap();
    assert_eq!(
        offered.rtcp.unwrap().get().port(),
        offered.media.get().port() + 1
    );
    assert_eq!(relay.request(), Err(NoAddress));
    let packet = relay.next_packet();
    assert_eq!(relay.uplink(&packet), Ok(Vec::new()));

    let sent = relay
        .server
        .say(
            &mut relay.rig,
            Granted,
            &[Field::Duration(30), Field::Priority(1)],
        )
        .unwrap();
    assert_eq!(relay.handset.reads(&sent), [Granted]);
    assert_eq!(relay.request(), Ok(()));

    relay.update(json!({"legs": {"alice": {"upstream": relay.server.hop()}}}));
    assert_eq!(relay.server.local, Some(offered));
    assert_eq!(relay.talk(), Ok(()));
    relay.server.floor = at(7002);
    assert_eq!(relay.notify(), Err(WrongSource));
}

#[test]
fn offers_that_one_server_answers_alike_keep_what_was_offered() {
    let mut relay = Relay::new();
    let leg = |port: u16| json!({"peer": {"media": at(port), "clear": true}, "upstream": {"floor_key": "spk"}});
    let offers = relay.update(json!({"legs": {"bob": leg(5010), "carol": leg(5020)}}));
    let answer = json!({"upstream": relay.server.hop()});
    let answers = relay.update(json!({"legs": {"bob": answer, "carol": answer}}));
    for (name, leg) in answers.legs {
        let offered = offers.legs[&name].upstream.as_ref().unwrap().local.clone();
        assert_eq!(leg.upstream.unwrap().local, offered, "{name}");
    }
}

#[test]
fn each_hop_is_on_the_interface_that_it_names() {
    let network = json!({"interfaces": {
        "access": {"bind": "127.0.0.2", "advertise": "203.0.113.10"},
        "core": {"bind": ["127.0.0.3", "::1"]},
    }});
    let settings = Settings {
        network: from_json(&network.to_string()).unwrap(),
        ..Settings::default()
    };
    let mut relay = Relay::with(settings);
    let hops = json!({"peer": {"interface": "access"}, "upstream": {"interface": "core"}});
    relay.update(json!({"legs": {"alice": hops}}));
    let [access, core] =
        [&relay.handset, &relay.server].map(|end| end.local.clone().unwrap().media.get());
    assert_eq!(access.ip().to_string(), "203.0.113.10");
    assert_eq!(core.ip().to_string(), "127.0.0.3");
    assert_ne!(access.port(), core.port());
    assert_eq!(relay.talk(), Ok(()));

    for (patch, field, cause) in [
        (
            json!({"interface": "dmz"}),
            "interface",
            "[\"access\", \"core\"]",
        ),
        (
            json!({"media": "[::1]:5000"}),
            "media",
            "network.interfaces.access.bind has no IPv6",
        ),
    ] {
        let error = relay.try_update(json!({"legs": {"alice": {"peer": patch}}}));
        let error = error.unwrap_err();
        assert_eq!(error.field().unwrap(), format!("legs.alice.peer.{field}"));
        assert!(error.detail.contains(cause), "{error}");
    }
}

#[test]
fn an_address_works_in_both_directions_or_is_refused() {
    let mut settings = Settings::default();
    settings.network.bind = vec!["::".parse().unwrap()];
    settings.network.advertise = vec!["192.0.2.1".parse().unwrap()];
    let refusal = |settings: &Settings, media: &str| {
        let patch = json!({"legs": {"alice": {"peer": {"media": media}}}});
        let error = Relay::with(settings.clone()).try_update(patch).unwrap_err();
        error.detail
    };
    assert!(refusal(&settings, "[2001:db8::7]:5000").contains("advertise has no IPv6"));
    settings
        .network
        .advertise
        .push("2001:db8::1".parse().unwrap());
    assert!(refusal(&settings, "[fe80::7]:5000").contains("link-local"));

    for (given, seen) in [
        ("[fe80::7%2]:5000", "[fe80::7%2]:5000"),
        ("[2001:db8::7%2]:5000", "[2001:db8::7]:5000"),
        ("[::ffff:192.0.2.7]:5000", "192.0.2.7:5000"),
    ] {
        let mut relay = Relay::with(settings.clone());
        relay.update_peer(json!({"media": given}));
        relay.handset.media = seen.parse::<SocketAddr>().unwrap();
        assert_eq!(relay.talk(), Ok(()), "{given}");
        let packet = relay.next_packet();
        assert_eq!(only(relay.downlink(&packet)).to, relay.handset.media);
    }
}

#[test]
fn a_hop_on_another_host_is_called_out_while_the_gateway_is_on_loopback() {
    let mut group = TalkGroup::new(json!({}));
    group.update_peer(1, json!({"media": "192.0.2.7:5000"}));
    assert_eq!(group.status(1).warnings[0].code, "loopback_only");
}

#[test]
fn a_hold_of_the_whole_session_keeps_floor_control_and_the_place_on_shared_ports() {
    for floor in [json!("0.0.0.0:6002"), json!(null)] {
        let mut relay = Relay::new();
        let leg = |port: u16, media: u16, floor: u16| {
            let server = json!({"media": at(media), "floor": at(floor), "floor_key": "spk"});
            json!({"peer": {"media": at(port), "clear": true}, "upstream": server})
        };
        relay.update(json!({"legs": {"bob": leg(5010, 6010, 6012)}}));
        let local = relay.server.local.clone();
        let hold = json!({"media": "0.0.0.0:6000", "floor": floor});
        relay.update(json!({"legs": {"alice": {"upstream": hold}}}));
        relay.update(json!({"legs": {"carol": leg(5020, 6000, 6002)}}));
        assert_eq!(relay.server.local, local);
        assert_eq!(relay.request(), Ok(()));
        relay.update(json!({"legs": {"alice": {"upstream": relay.server.hop()}}}));
        assert_eq!(relay.server.local, local);
    }
}

#[test]
fn floor_control_that_shares_the_media_port_goes_on_during_a_hold() {
    let mut group = TalkGroup::new(json!({"legs": {"1": {"peer": {"floor": null}}}}));
    group.members[1].floor = group.members[1].media;
    group.update_peer(1, json!({"media": "0.0.0.0:5010"}));
    let sent = group.say(0, Request).unwrap();
    assert_eq!(group.members[1].reads(&sent), [Taken]);
}
