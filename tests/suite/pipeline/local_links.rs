//! A participating leg whose upstream is a leg of a controlling call on the same gateway.

use std::{collections::HashSet, time::Duration};

use mcx_gateway::internal::{
    control::{
        Error, ErrorKind,
        spec::{LegSpec, Local, from_json},
    },
    floor::mcpt::MessageType::{self, *},
    keys::Purpose,
    lab::{ControlEnd, NamedKey, Rig, Sent, Voice},
    media::{DropReason, PacketKind},
};
use serde_json::{Value, json};

use crate::support::*;

const FIRST_PORT: u16 = 20_000;

/// The controlling call `fire`, and the participating calls `0` and `1` that are linked to it.
struct System {
    disk: Disk,
    rig: Rig,
    gmk: NamedKey,
    spk: NamedKey,
    clients: Vec<FarEnd>,
    /// The SRTCP that has crossed a link.
    internal: Vec<Sent>,
}

fn pointing_at(local: &Local) -> Value {
    json!({"media": local.media, "floor": local.floor, "rtcp": local.rtcp, "floor_key": "spk"})
}

impl System {
    fn new(uses_sdp: bool) -> Self {
        let disk = Disk::default();
        let mut rig = disk.boot();
        let gmk = add_key(&mut rig, "gmk", Purpose::Gmk);
        let spk = add_key(&mut rig, "spk", Purpose::Spk);
        let call = json!({"role": "controlling", "group": GROUP, "media": {"mode": "verify", "keys": ["gmk"]}});
        rig.put_call("fire", &call).unwrap();
        let mut system = Self {
            disk,
            rig,
            gmk,
            spk,
            clients: Vec::new(),
            internal: Vec::new(),
        };
        for number in 0..2 {
            system.join(
                number,
                uses_sdp,
                merged(call.clone(), json!({"role": "participating"})),
            );
        }
        system
    }

    fn join(&mut self, number: u16, uses_sdp: bool, call: Value) {
        let name = number.to_string();
        let user = member_uri(number.into());
        let port = 5000 + 10 * number;
        let key = add_key(&mut self.rig, &format!("csk{number}"), Purpose::Csk);
        let mut client = FarEnd::new(port, &key);
        let mut peer = client.hop();
        if uses_sdp {
            let floor = port + 2;
            peer["sdp"] = json!(format!(
                "v=0\nc=IN IP4 127.0.0.1\nm=audio {port} RTP/SAVP 0\nm=application {floor} udp MCPTT"
            ));
        }
        let hop = |local: &Local| match &local.sdp {
            Some(sdp) => json!({"sdp": sdp, "floor_key": "spk"}),
            None => pointing_at(local),
        };
        self.rig.put_call(&name, &call).unwrap();
        let mut leg = json!({"user": user, "pre_established": true, "peer": peer, "upstream": {"floor_key": "spk"}});
        let offered = self.put(&name, "a", &leg).unwrap();
        let offer = offered.upstream.unwrap().local.unwrap();
        client.local = offered.peer.local;
        self.clients.push(client);
        let member = self.put("fire", &name, &json!({"user": user, "peer": hop(&offer)}));
        // What the controlling call sends on joining overtakes its answer.
        let early = std::mem::take(&mut self.rig.out.sent);
        let sent = self.carry(early);
        assert!(
            self.clients[usize::from(number)]
                .reads(&sent)
                .contains(&Idle)
        );
        leg["upstream"] = hop(&member.unwrap().peer.local.unwrap());
        let answered = self
            .put(&name, "a", &leg)
            .unwrap()
            .upstream
            .unwrap()
            .local
            .unwrap();
        assert_eq!(pointing_at(&answered), pointing_at(&offer));
    }

    fn put(&mut self, call: &str, name: &str, leg: &Value) -> Result<LegSpec, Error> {
        let put = self
            .rig
            .change(|it| it.put_leg(call, name, from_json(&leg.to_string())?));
        Ok(put?.resource)
    }

    fn local(&self, call: &str, leg: &str, side: &str) -> Local {
        let leg = json!(self.rig.state.leg(call, leg).unwrap());
        serde_json::from_value(leg[side]["local"].clone()).unwrap()
    }

    /// Hands what the gateway has sent to itself back to it, and returns what leaves.
    fn carry(&mut self, mut sent: Vec<Sent>) -> Vec<Sent> {
        let mut leaving = Vec::new();
        for _ in 0..3 {
            for packet in std::mem::take(&mut sent) {
                if packet.to.port() < FIRST_PORT {
                    leaving.push(packet);
                    continue;
                }
                sent.extend(
                    deliver(&mut self.rig, packet.to, at(packet.from.0), &packet.bytes).unwrap(),
                );
                if packet.stream == PacketKind::Rtcp {
                    self.internal.push(packet);
                }
            }
        }
        assert_eq!(sent, [], "a packet has crossed more than two links");
        leaving
    }

    /// What each client reads after one of them has said something.
    fn say(&mut self, client: usize, kind: MessageType) -> Vec<Vec<MessageType>> {
        let sent = self.clients[client].say(&mut self.rig, kind, &[]).unwrap();
        let sent = self.carry(sent);
        self.clients.iter().map(|it| it.reads(&sent)).collect()
    }

    #[track_caller]
    fn assert_burst(&mut self, talker: usize) {
        let heard = self.say(talker, Request);
        assert_eq!(
            [&heard[talker][..], &heard[1 - talker]],
            [[Granted], [Taken]]
        );
        let mut voice = Voice::in_group(&self.gmk.key, &member_uri(talker));
        let packet = voice.speak(b"some voice").unwrap();
        let sent = self.clients[talker]
            .send_media(&mut self.rig, &packet)
            .unwrap();
        let sent = self.carry(sent);
        let copies: Vec<_> = sent
            .iter()
            .filter(|it| it.stream == PacketKind::Media)
            .collect();
        assert_eq!(copies.len(), 1);
        assert_eq!(
            (copies[0].to, &copies[0].bytes[..]),
            (self.clients[1 - talker].media, &packet[..])
        );
        assert_eq!(self.say(talker, Release), [[Idle], [Idle]]);
    }
}

#[test]
fn two_clients_talk_through_one_gateway_across_a_crash_and_no_nonce_repeats() {
    for uses_sdp in [false, true] {
        let mut system = System::new(uses_sdp);
        system.assert_burst(0);
        system.assert_burst(1);
        let sent = system.rig.advance(Duration::from_millis(10));
        system.carry(sent);
        let before = system.local("fire", "0", "peer");
        system.rig = system.disk.boot();
        assert_eq!(system.local("fire", "0", "peer"), before);
        let resumed = std::mem::take(&mut system.rig.out.sent);
        system.carry(resumed);
        system.assert_burst(1);

        let reader = ControlEnd::new(&system.spk.key);
        let indexes = system
            .internal
            .iter()
            .map(|it| reader.trailer(&it.bytes).unwrap().index.get());
        assert_eq!(indexes.collect::<HashSet<_>>().len(), system.internal.len());
    }
}

#[test]
fn a_link_refuses_copies_reflections_and_packets_from_before_a_crash() {
    for uses_sdp in [false, true] {
        let mut system = System::new(uses_sdp);
        system.assert_burst(0);
        for has_crashed in [false, true] {
            if has_crashed {
                system.rig = system.disk.boot();
            }
            for packet in &system.internal {
                let (from, rig) = (at(packet.from.0), &mut system.rig);
                assert_eq!(
                    deliver(rig, packet.to, from, &packet.bytes),
                    Err(DropReason::Replayed)
                );
                assert!(deliver(rig, from, packet.to, &packet.bytes).is_err());
            }
        }
    }
}

#[test]
fn no_other_pair_of_hops_may_point_at_each_other() {
    let mut system = System::new(false);
    let member = pointing_at(&system.local("fire", "0", "peer"));
    let upstream = pointing_at(&system.local("0", "a", "upstream"));
    let client = pointing_at(&system.local("0", "a", "peer"));
    let outside = json!({"media": at(7000), "clear": true});
    let shared = system.put(
        "fire",
        "outside",
        &json!({"receive_only": true, "peer": outside}),
    );
    let shared = json!({"media": shared.unwrap().peer.local.unwrap().media, "clear": true});
    for (call, leg) in [
        ("fire", json!({"peer": member})),
        ("fire", json!({"peer": client})),
        (
            "fire",
            json!({"peer": merged(upstream.clone(), json!({"nat": true}))}),
        ),
        (
            "fire",
            json!({"peer": merged(upstream.clone(), json!({"rtcp": upstream["floor"]}))}),
        ),
        ("1", json!({"peer": member, "upstream": outside})),
        ("1", json!({"peer": upstream, "upstream": outside})),
        ("1", json!({"peer": outside, "upstream": upstream})),
        ("1", json!({"peer": outside, "upstream": client})),
        ("1", json!({"peer": outside, "upstream": shared})),
    ] {
        let leg = merged(leg, json!({"user": ALICE}));
        let error = system.put(call, "new", &leg).unwrap_err();
        assert!(
            error.to_string().contains("would make a loop"),
            "{leg}: {error}"
        );
    }

    let leg = json!({"peer": system.clients[0].hop(), "user": member_uri(0)});
    let call = json!({"role": "controlling", "legs": {"a": leg}});
    assert_eq!(
        system.rig.put_call("0", &call).unwrap_err().kind,
        ErrorKind::Conflict
    );
}

#[test]
fn a_port_that_is_pointed_at_gets_no_other_hop() {
    let mut system = System::new(false);
    let target = system.local("0", "a", "upstream").media;
    let elsewhere =
        json!({"media": at(7000), "floor": at(7002), "rtcp": at(7001), "floor_key": "spk"});
    let leg =
        json!({"user": member_uri(0), "peer": system.clients[0].hop(), "upstream": elsewhere});
    system.put("0", "a", &leg).unwrap();
    assert_eq!(system.local("0", "a", "upstream").media, target);
    let hop = json!({"media": at(7010), "rtcp": at(7011), "clear": true});
    let new = system.put("fire", "new", &json!({"receive_only": true, "peer": hop}));
    assert_ne!(new.unwrap().peer.local.unwrap().media, target);
}
