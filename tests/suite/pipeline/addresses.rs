//! NAT: addresses move only on proof.

use std::net::{Ipv6Addr, SocketAddr};

use mcx_gateway::internal::{
    control::Settings,
    floor::mcpt::MessageType,
    media::{Channel, DropReason::*, Selector},
};
use serde_json::json;

use crate::support::*;

fn behind_nat(mut relay: Relay) -> Relay {
    relay.update_peer(json!({"nat": true}));
    relay
}

fn elsewhere(port: u16) -> SocketAddr {
    ([127, 0, 0, 2], port).into()
}

/// Where floor control and media go now.
fn destinations(relay: &mut Relay) -> (SocketAddr, SocketAddr) {
    let packet = relay.next_packet();
    (only(relay.notify()).to, only(relay.downlink(&packet)).to)
}

#[test]
fn floor_control_latches_by_itself_and_media_separately() {
    for patch in [json!({}), json!({"media": null})] {
        let mut relay = behind_nat(Relay::new());
        relay.update(patch);
        relay.handset.floor = elsewhere(40_002);
        relay.request().unwrap();
        assert_eq!(destinations(&mut relay), (elsewhere(40_002), at(5000)));
        relay.handset.media = elsewhere(40_000);
        relay.talk().unwrap();
        relay.update(json!({"legs": {"alice": {"priority": 1}}}));
        assert_eq!(
            destinations(&mut relay),
            (elsewhere(40_002), elsewhere(40_000))
        );
    }
}

#[test]
fn junk_replays_and_older_packets_never_move_a_latch() {
    let mut relay = behind_nat(Relay::new());
    let [older, newer] = [(); 2].map(|()| relay.handset.seal(MessageType::Request, &[]));
    let [older_voice, newer_voice] = [(); 2].map(|()| relay.next_packet());
    relay.handset.send_rtcp(&mut relay.rig, &newer).unwrap();
    relay.uplink(&newer_voice).unwrap();
    (relay.handset.floor, relay.handset.media) = (at(7002), at(7000));
    for (control, voice) in [
        (&newer[..20], &newer_voice[..20]),
        (&newer, &newer_voice),
        (&older, &older_voice),
    ] {
        let _ = (
            relay.handset.send_rtcp(&mut relay.rig, control),
            relay.uplink(voice),
        );
        assert_eq!(destinations(&mut relay), (at(5002), at(5000)));
    }
    relay.request().and_then(|()| relay.talk()).unwrap();
    assert_eq!(destinations(&mut relay), (at(7002), at(7000)));
}

#[test]
fn media_follows_only_to_the_address_that_floor_control_has_proved() {
    let mut relay = behind_nat(Relay::new());
    relay.request().unwrap();
    relay.handset.media = elsewhere(5000);
    assert_eq!(relay.talk(), Err(WrongSource));
}

#[test]
fn without_nat_or_without_keys_a_hop_keeps_to_its_signalled_source() {
    let mut relay = Relay::new();
    (relay.handset.floor, relay.handset.media) = (at(7002), at(7000));
    assert_eq!(
        (relay.request(), relay.talk()),
        (Err(WrongSource), Err(WrongSource))
    );
    relay.update(json!({"media": null, "legs": {"alice": {"peer": {"nat": true, "floor_key": null, "clear": true}}}}));
    assert!(relay.request().is_err());
    assert_eq!(relay.talk(), Err(WrongSource));
    assert_eq!(destinations(&mut relay), (at(5002), at(5000)));
}

#[test]
fn addresses_stay_within_the_allowed_destinations() {
    let mut settings = Settings::default();
    settings.network.allowed_destinations = vec!["127.0.0.1".parse().unwrap()];
    let mut relay = behind_nat(Relay::with(settings));
    relay.handset.floor = elsewhere(5002);
    assert_eq!(relay.request(), Err(WrongSource));
    let own = relay.handset.local.clone().unwrap().floor;
    for (address, cause) in [
        (json!(elsewhere(1)), "allowed_destinations"),
        (json!(own), "own ports"),
        (json!("239.1.1.1:1"), "not the address of a host"),
        (json!("[::1]:1"), "no IPv6"),
    ] {
        let error = relay
            .try_update(json!({"legs": {"alice": {"upstream": {"media": address}}}}))
            .unwrap_err();
        assert!(
            error.detail.contains(cause) && error.field().unwrap() == "legs.alice.upstream.media",
            "{error}"
        );
    }
}

#[test]
fn an_ipv6_source_is_checked_in_full_though_it_is_found_by_a_digest() {
    let mut by_selector = std::collections::HashMap::new();
    let (signalled, twin) = (0..1_000_000_u128)
        .map(|host| SocketAddr::from((Ipv6Addr::from(0x2001_0db8 << 96 | host), 5000)))
        .find_map(|address| {
            let selector = Selector::new(Channel::Floor, Some(address), None, None);
            by_selector.insert(selector, address).zip(Some(address))
        })
        .expect("32 bits collide within a million addresses");
    let mut settings = Settings::default();
    settings.network.bind.push("2001:db8:1::1".parse().unwrap());
    let mut relay = Relay::with(settings);
    relay.update_peer(json!({"media": signalled, "floor": null}));
    (relay.handset.media, relay.handset.floor) = (twin, twin);
    assert_eq!(
        (relay.request(), relay.talk()),
        (Err(WrongSource), Err(WrongSource))
    );
    (relay.handset.media, relay.handset.floor) = (signalled, signalled);
    assert_eq!((relay.request(), relay.talk()), (Ok(()), Ok(())));
}
