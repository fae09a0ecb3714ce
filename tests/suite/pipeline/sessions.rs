//! Pre-established sessions: what is relayed in each state, and what a call may not change.

use std::time::Duration;

use mcx_gateway::internal::{
    control::{
        Error,
        spec::{ConnectSpec, DisconnectSpec, Local, from_json},
    },
    floor::mcpt::MessageType::*,
    keys::Purpose,
    lab::{NamedKey, Rig, Sent, floor_message},
    media::{CallEvent, DropReason::*, Event, SessionError},
    session::{self, Command, State},
};
use serde_json::{Value, json};

use crate::support::*;

const VOICE: [u8; 16] = [0x80, 96, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 1, 2, 3, 4];
const CONNECT: u8 = 0x90;
const DISCONNECT: u8 = 0x91;
const SECOND: Duration = Duration::from_secs(1);

/// The call `alice`, whose one leg `alice` is a session.
struct Session {
    disk: Disk,
    rig: Rig,
    client: FarEnd,
    server: FarEnd,
}

fn acknowledge(reason: u8) -> Vec<u8> {
    [
        &[0x82, 204, 0, 3, 0, 0, 0, 0][..],
        b"MCPC",
        &[6, 2, 0, reason],
    ]
    .concat()
}

fn connect(fields: Value) -> Result<Command, Error> {
    let body = merged(
        json!({"session": "sip:s@x.io", "type": "prearranged"}),
        fields,
    );
    from_json::<ConnectSpec>(&body.to_string())?.command()
}

fn disconnect() -> Command {
    from_json::<DisconnectSpec>("{}")
        .unwrap()
        .command()
        .unwrap()
}

impl Session {
    /// `peer` is merged into the client's hop.
    fn new(peer: Value) -> Self {
        let disk = Disk::default();
        let mut rig = disk.boot();
        add_key(&mut rig, "gmk", Purpose::Gmk);
        let mut client = FarEnd::new(5000, &add_key(&mut rig, "csk", Purpose::Csk));
        let server = FarEnd::new(6000, &add_key(&mut rig, "spk", Purpose::Spk));
        let leg =
            json!({"user": ALICE, "pre_established": true, "peer": merged(client.hop(), peer)});
        let call = json!({"role": "participating", "idle_timeout_s": 5, "legs": {"alice": leg}});
        client.local = rig.put_call("alice", &call).unwrap().legs["alice"]
            .peer
            .local
            .clone();
        Self {
            disk,
            rig,
            client,
            server,
        }
    }

    /// A session in a call that the client has accepted.
    fn in_call() -> Self {
        let mut session = Self::new(json!({}));
        session.attach();
        session.command(connect(json!({})).unwrap()).unwrap();
        session.say(&acknowledge(0)).unwrap();
        session
    }

    /// Changes the call. The client's `local` must stay.
    #[track_caller]
    fn patch(&mut self, patch: Value) -> Result<(), Error> {
        let patch = from_json(&patch.to_string())?;
        let mut call = self.rig.change(|it| it.patch_call("alice", patch))?;
        let leg = call.legs.remove("alice").unwrap();
        assert_eq!(leg.peer.local, self.client.local);
        self.server.local = leg.upstream.and_then(|hop| hop.local);
        Ok(())
    }

    #[track_caller]
    fn set_upstream(&mut self, upstream: Value) {
        self.patch(json!({"legs": {"alice": {"upstream": upstream}}}))
            .unwrap();
    }

    #[track_caller]
    fn attach(&mut self) {
        self.set_upstream(self.server.hop());
    }

    /// The first octets of the messages that the command sends to the client.
    fn command(&mut self, command: Command) -> Result<Vec<u8>, SessionError> {
        let Rig {
            pipeline, now, out, ..
        } = &mut self.rig;
        pipeline.command_session("alice", "alice", command, *now, out)?;
        let sent = std::mem::take(&mut out.sent);
        Ok(self.read(&sent))
    }

    fn read(&self, sent: &[Sent]) -> Vec<u8> {
        let local = self.client.local.as_ref().unwrap();
        let first_octet = |sent: &Sent| {
            assert_eq!(
                (sent.from.0, sent.to),
                (local.floor.get().port(), self.client.floor)
            );
            let plain = self.client.control.open(&sent.bytes).unwrap();
            assert_eq!(
                plain[4..12],
                [&local.ssrc.to_be_bytes()[..], b"MCPC"].concat()
            );
            plain[0]
        };
        sent.iter().map(first_octet).collect()
    }

    fn say(&mut self, rtcp: &[u8]) -> Outcome {
        let packet = self.client.control.seal(rtcp).unwrap();
        self.client.send_rtcp(&mut self.rig, &packet)
    }

    fn wait(&mut self, seconds: u32) -> Vec<u8> {
        let sent = self.rig.advance(seconds * SECOND);
        self.read(&sent)
    }

    fn state(&self) -> State {
        let leg = self.rig.pipeline.leg_status("alice", "alice").unwrap();
        leg.session.unwrap().state
    }

    fn events(&mut self) -> Vec<session::Event> {
        let of_session = |event| match event {
            Event::Call {
                event: CallEvent::Session(event),
                ..
            } => Some(event),
            _ => None,
        };
        self.rig
            .out
            .events
            .drain(..)
            .filter_map(of_session)
            .collect()
    }

    /// Whether voice and floor control pass in both directions. All four must agree.
    #[track_caller]
    fn relays(&mut self) -> bool {
        let rig = &mut self.rig;
        let outcomes = [
            self.client.send_media(rig, &VOICE),
            self.server.send_media(rig, &VOICE),
            self.client.say(rig, Request, &[]),
            self.server.say(rig, Release, &[]),
        ];
        let counts = outcomes.map(|outcome| outcome.map(|sent| sent.len()));
        assert!(
            counts == [Ok(1); 4] || counts == [Err(Unexpected); 4],
            "{counts:?}"
        );
        counts[0].is_ok()
    }

    fn upstream_sdp(&self) -> String {
        let local = self.server.local.as_ref().unwrap();
        local.sdp.as_ref().unwrap().text().replace('\r', "")
    }
}

#[test]
fn a_free_session_has_its_ports_drops_voice_and_never_expires() {
    let mut session = Session::new(json!({}));
    assert_eq!(session.state(), State::Free);
    assert_eq!(
        session.client.send_media(&mut session.rig, &VOICE),
        Err(Unexpected)
    );
    assert_eq!(session.say(&acknowledge(0)), Err(Unexpected));
    assert_eq!(session.say(&EMPTY_REPORT), Ok(Vec::new()));
    assert!(session.wait(100_000).is_empty());
    assert_eq!(session.rig.state.resource_counts().ports_open, 2);

    session
        .rig
        .change(|it| it.delete_leg("alice", "alice"))
        .unwrap();
    assert_eq!(session.rig.state.resource_counts().ports_open, 0);
    session.rig.advance(100 * SECOND);
    assert_eq!(session.rig.state.call_count(), 0);
}

#[test]
fn a_call_is_relayed_from_its_upstream_hop_until_its_disconnect() {
    let mut session = Session::new(json!({}));
    for _ in 0..2 {
        session.attach();
        assert!(session.relays());
        assert_eq!(
            session.command(connect(json!({})).unwrap()).unwrap(),
            [CONNECT]
        );
        assert!(session.relays());
        assert_eq!(session.wait(3), [CONNECT]);
        assert_eq!(session.say(&acknowledge(0)), Ok(Vec::new()));
        assert!(session.wait(10).is_empty());
        assert!(session.relays());

        assert_eq!(session.command(disconnect()).unwrap(), [DISCONNECT]);
        assert!(!session.relays());
        assert_eq!(session.say(&acknowledge(0)), Ok(Vec::new()));
        assert!(!session.relays());
        assert_eq!(
            session.events(),
            [session::Event::Accepted, session::Event::Released]
        );
        // A change that leaves the upstream hop in place starts no call.
        session
            .patch(json!({"legs": {"alice": {"priority": 1}}}))
            .unwrap();
        assert_eq!(session.state(), State::Free);
        session.set_upstream(json!(null));
    }
}

#[test]
fn relaying_stops_when_the_client_refuses_leaves_or_is_silent() {
    let mut session = Session::in_call();
    assert!(session.command(Command::Leave).unwrap().is_empty());
    assert!(!session.relays());

    session.command(connect(json!({})).unwrap()).unwrap();
    assert!(session.relays());
    assert_eq!(session.wait(10), [CONNECT; 2]);
    assert!(!session.relays());

    session
        .command(connect(json!({"c56": 2})).unwrap())
        .unwrap();
    let sent = session.say(&acknowledge(1)).unwrap();
    assert_eq!(session.read(&sent), [DISCONNECT]);
    assert!(!session.relays());
    assert_eq!(session.wait(10), [DISCONNECT]);
    assert_eq!(session.state(), State::Free);
}

#[test]
fn a_session_that_is_released_in_a_call_sends_nothing_more() {
    let mut session = Session::in_call();
    session.command(connect(json!({})).unwrap()).unwrap();
    session
        .rig
        .change(|it| it.delete_leg("alice", "alice"))
        .unwrap();
    assert_eq!(session.rig.advance(10 * SECOND), []);
    assert_eq!(session.rig.state.resource_counts().ports_open, 0);
}

#[test]
fn call_control_ends_at_the_gateway_and_the_rest_of_its_datagram_goes_on() {
    let mut session = Session::in_call();
    session.command(disconnect()).unwrap();
    let forged = session.server.control.seal(&acknowledge(0)).unwrap();
    assert_eq!(
        session.server.send_rtcp(&mut session.rig, &forged),
        Err(Unexpected)
    );
    assert_eq!(session.state(), State::Releasing);

    let mut session = Session::in_call();
    let both = [&acknowledge(0)[..], &floor_message(Request, &[])].concat();
    let sent = only(session.say(&both));
    let plain = session.server.control.open(&sent.bytes).unwrap();
    assert_eq!((plain.len(), &plain[8..12]), (12, &b"MCPT"[..]));
}

#[test]
fn a_revoked_client_gets_no_connect_and_another_leg_takes_no_command() {
    let mut session = Session::new(json!({}));
    let revoked = merged(session.client.key.document(), json!({"revoked": true}));
    session.rig.put_key("csk", &revoked).unwrap();
    let refused = session.command(connect(json!({})).unwrap());
    assert!(matches!(refused, Err(SessionError::CutOff)));

    let Rig {
        mut pipeline,
        now,
        mut out,
        ..
    } = Relay::new().rig;
    let refused = pipeline.command_session("fire", "alice", Command::Leave, now, &mut out);
    assert!(matches!(refused, Err(SessionError::NoSession)));
    for patch in [
        json!({"role": "controlling"}),
        json!({"service": "mcvideo"}),
    ] {
        let error = session.patch(patch).unwrap_err();
        assert_eq!(error.field().unwrap(), "legs.alice.pre_established");
    }
}

#[test]
fn a_connect_has_its_fields_within_their_limits() {
    let all = json!({
        "type": "private", "group": "g", "media_streams": {"audio": 1, "control": 0}, "warning": "w",
        "answer_state": "confirmed", "inviting_user": "a", "invited_user": "b", "pck_i_message": "AQID",
    });
    let Ok(Command::Connect(command)) = connect(all) else {
        panic!("no Connect");
    };
    let fields = "010b017369703a7340782e696f000000\
                  030167000002010002017700040200010501610008016200c000030102030000";
    assert_eq!(hex::encode(&command.message[12..]), fields);
    for (field, value) in [
        ("session", json!("s".repeat(255))),
        ("type", json!("adhoc")),
        ("warning", json!("w".repeat(256))),
        ("pck_i_message", json!("not base64")),
        ("pck_i_message", json!("AAAA".repeat(500))),
        ("t55_ms", json!(4001)),
        ("c56", json!(0)),
    ] {
        let error = connect(json!({field: value})).unwrap_err();
        assert_eq!(error.field().unwrap(), field);
    }
}

#[test]
fn a_crash_loses_neither_a_call_nor_its_end() {
    // The upstream hop is stored at once, and no checkpoint follows it.
    let mut session = Session::new(json!({}));
    session
        .patch(json!({"legs": {"alice": {"priority": 1}}}))
        .unwrap();
    session.wait(1);
    session.attach();
    session.rig = session.disk.boot();
    assert!(session.relays());

    session.command(connect(json!({})).unwrap()).unwrap();
    assert_eq!(session.wait(3), [CONNECT]);
    session.rig = session.disk.boot();
    assert!(session.relays());
    assert_eq!(session.wait(10), [CONNECT]);
    assert_eq!(session.events(), [session::Event::ConnectUnanswered]);
    session.rig = session.disk.boot();
    assert!(!session.relays());
}

const OFFER: &str = "v=0\nc=IN IP4 127.0.0.1\na=key-mgmt:mikey AQID\na=ice-ufrag:them\n\
                     m=audio 5000 RTP/SAVP 96 0\na=rtpmap:96 AMR-WB/16000/1\na=rtpmap:0 PCMU/8000\n\
                     m=application 5002 udp MCPTT\na=fmtp:MCPTT mc_queueing;mc_priority=7;mc_granted\n";

fn server_sdp(audio: &str, control: &str) -> Value {
    let sdp = format!("v=0\nc=IN IP4 127.0.0.1\nm=audio 6000 RTP/SAVP {audio}\n{control}");
    json!({"sdp": sdp, "floor_key": "spk"})
}

#[test]
fn no_call_changes_the_clients_local() {
    let from_sdp = json!({"sdp": OFFER, "media": null, "floor": null});
    let muxed = json!({"sdp": OFFER.split("m=application").next(), "media": null, "floor": null});
    for peer in [json!({}), json!({"nat": true}), from_sdp, muxed] {
        let mut session = Session::new(peer);
        let local = session.client.local.clone().unwrap();
        // Under another GMK, this neighbour could have the session's ports and its address.
        add_key(&mut session.rig, "other", Purpose::Gmk);
        let neighbour = json!({
            "role": "controlling", "media": {"mode": "verify", "keys": ["other"]},
            "legs": {"bob": {"receive_only": true, "peer": {"media": at(5000), "floor": at(5012), "clear": true}}},
        });
        let control = "m=application 6002 udp MCPTT\na=fmtp:MCPTT mc_priority=2";
        for patch in [
            json!({"group": GROUP, "media": {"mode": "verify", "keys": ["gmk"]}}),
            json!({"legs": {"alice": {"upstream": {"floor_key": "spk"}}}}),
            json!({"legs": {"alice": {"upstream": server_sdp("0\na=sendonly", control)}}}),
            json!({"group": null, "media": null, "legs": {"alice": {"upstream": null}}}),
        ] {
            session.patch(patch).unwrap();
            let call = session.rig.put_call("neighbour", &neighbour).unwrap();
            assert_ne!(
                call.legs["bob"].peer.local.as_ref().unwrap().media,
                local.media
            );
        }
    }
}

#[test]
fn the_gateway_negotiates_each_call_within_the_sessions_offer() {
    let mut session = Session::new(json!({"sdp": OFFER, "media": null, "floor": null}));
    let invite = json!({"implicit_request": true, "upstream": {"floor_key": "spk"}});
    session.patch(json!({"legs": {"alice": invite}})).unwrap();
    let offer = session.upstream_sdp();
    assert!(offer.contains("RTP/SAVP 96 0\n"), "{offer}");
    assert!(
        offer.contains("MCPTT mc_queueing;mc_priority=7;"),
        "{offer}"
    );
    assert!(offer.contains("mc_implicit_request") && !offer.contains("mc_granted"));
    assert!(!offer.contains("key-mgmt") && !offer.contains("a=ice"));

    let control = "m=application 6002 udp MCPTT\na=fmtp:MCPTT mc_priority=2";
    session.set_upstream(server_sdp("8 0\na=sendonly", control));
    let answer = session.upstream_sdp();
    assert!(
        answer.contains("RTP/SAVP 0\n") && !answer.contains("AMR-WB"),
        "{answer}"
    );
    assert!(
        answer.contains("a=recvonly\n") && answer.contains("MCPTT mc_priority=2\n"),
        "{answer}"
    );
    session.set_upstream(server_sdp("0", ""));
    assert!(!session.upstream_sdp().contains("m=application"));
    let refused = session.patch(json!({"legs": {"alice": {"upstream": server_sdp("8", "")}}}));
    assert!(refused.unwrap_err().to_string().contains("no common codec"));
}

/// Puts idle sessions as handsets behind NAT would, each in its own call and with its own CSK, and
/// nominates all their components. Returns how many ports they use.
fn put_sessions(rig: &mut Rig, count: u32) -> usize {
    for number in 0..count {
        let [_, b, c, d] = number.to_be_bytes();
        let key = NamedKey::generate(format!("csk{number}"), Purpose::Csk);
        rig.add_key(&key).unwrap();
        let sdp = OFFER.replace("127.0.0.1", &format!("127.{}.{c}.{d}", b + 1));
        let peer = json!({"sdp": sdp, "floor_key": key.name, "nat": true});
        let legs = json!({"a": {"user": format!("sip:{number}@example.org"), "pre_established": true, "peer": peer}});
        let call = json!({"role": "participating", "legs": legs});
        let call = rig.put_call(&format!("session{number}"), &call).unwrap();
        let local: &Local = call.legs["a"].peer.local.as_ref().unwrap();
        for (to, port) in [local.media, local.rtcp.unwrap(), local.floor]
            .into_iter()
            .zip(9000..)
        {
            let check = Check::nominating(local).encode();
            assert_eq!(
                rig.receive(to.get(), ([127, b + 100, c, d], port).into(), &check)
                    .len(),
                1
            );
        }
        rig.out.events.clear();
        rig.control_events.clear();
        if number % 1000 == 999 {
            rig.advance(SECOND);
        }
    }
    rig.state.resource_counts().ports_open
}

#[test]
fn idle_sessions_share_ports() {
    assert_eq!(put_sessions(&mut Rig::default(), 300), 6);
}

#[test]
#[ignore = "a measurement, which takes several minutes"]
fn measure_100_000_idle_sessions() {
    let resident_kib = || -> u64 {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let line = status
            .lines()
            .find_map(|it| it.strip_prefix("VmRSS:"))
            .unwrap();
        line.trim().trim_end_matches(" kB").parse().unwrap()
    };
    let mut rig = Rig::default();
    let before = resident_kib();
    let ports = put_sessions(&mut rig, 100_000);
    println!("{ports} ports, {} MiB", (resident_kib() - before) / 1024);
    rig.advance(100_000 * SECOND);
    assert_eq!(rig.state.call_count(), 100_000);
}

#[test]
fn a_call_that_is_set_up_during_a_release_starts_when_that_ends() {
    let mut session = Session::in_call();
    session.command(disconnect()).unwrap();
    session.set_upstream(json!(null));
    session.attach();
    assert_eq!(session.state(), State::Releasing);
    session.say(&acknowledge(0)).unwrap();
    assert_eq!(session.state(), State::InUse);
    assert!(session.relays());
}

#[test]
fn a_new_far_end_of_the_upstream_between_calls_is_a_new_call() {
    let mut session = Session::in_call();
    session.command(Command::Leave).unwrap();
    session.attach();
    assert_eq!(session.state(), State::Free);
    session.server.media = at(6100);
    session.attach();
    assert_eq!(session.state(), State::InUse);
}

#[test]
fn a_session_in_use_refuses_the_connect_of_another_call() {
    let mut session = Session::in_call();
    let other = connect(json!({"session": "sip:other@x.io"})).unwrap();
    let error = session.command(other).unwrap_err();
    assert!(error.to_string().contains("another session identity"));
    assert_eq!(session.command(disconnect()).unwrap(), [DISCONNECT]);
}
