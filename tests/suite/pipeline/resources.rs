//! Bounded state, bounded work and no allocation for packets.

use std::{sync::Arc, time::Duration};

use allocation_counter::measure;
use mcx_gateway::internal::{
    control::{Settings, State},
    floor::mcpt::{Field, MessageType},
    keys::Purpose,
    lab::{Line, NamedKey, Station, Voice},
    media::{DropReason::*, PacketKind, Stats},
    net::{self, Command, Priority, Socket, Worker},
    srtp::Ssrc,
};
use serde_json::json;

use crate::support::*;

#[test]
fn forged_ssrcs_and_guk_ids_create_no_state_and_their_work_is_budgeted() {
    let mut relay = Relay::new();
    // With a user, another GUK-ID would be refused before any work.
    relay.update(json!({"legs": {"alice": {"user": null}}}));
    relay.talk().unwrap();
    let (mut voice, mut control) = (
        relay.next_packet(),
        relay.handset.seal(MessageType::Request, &[]),
    );
    let guk_id = voice.len() - 8;
    let growth = measure(|| {
        for forged in 0..50_000_u32 {
            voice[8..12].copy_from_slice(&forged.to_be_bytes());
            voice[guk_id..][..4].copy_from_slice(&forged.to_be_bytes());
            control[4..8].copy_from_slice(&forged.to_be_bytes());
            assert!(
                relay.uplink(&voice).is_err()
                    && relay.handset.send_rtcp(&mut relay.rig, &control).is_err()
            );
        }
        relay.rig.out.events = Vec::new();
    });
    assert!(growth.bytes_current <= 0, "{growth:?}");
    assert_eq!(relay.rig.stats.dropped(OverBudget).get(), 46_000);
    assert_eq!((relay.talk(), relay.request()), (Ok(()), Ok(())));
}

#[test]
fn valid_streams_stop_at_a_cap_and_live_ones_are_never_evicted() {
    let mut relay = Relay::new();
    let (voice, request) = (
        relay.next_packet(),
        relay.handset.seal(MessageType::Request, &[]),
    );
    relay
        .uplink(&voice)
        .and(relay.handset.send_rtcp(&mut relay.rig, &request))
        .unwrap();
    let verdicts: Vec<_> = (0..100)
        .map(|ssrc| {
            (relay.voice.ssrc, relay.handset.control.ssrc) = (Ssrc(ssrc), Ssrc(ssrc));
            (relay.talk(), relay.request())
        })
        .collect();
    assert_eq!(
        (verdicts[0], verdicts[99]),
        ((Ok(()), Ok(())), (Err(TooManyStreams), Err(TooManyStreams)))
    );
    assert_eq!(
        (
            relay.uplink(&voice),
            relay.handset.send_rtcp(&mut relay.rig, &request)
        ),
        (Err(Replayed), Err(Replayed))
    );
    relay.rig.advance(Duration::from_secs(30));
    assert_eq!((relay.talk(), relay.request()), (Ok(()), Ok(())));
}

#[test]
fn new_ssrcs_leave_the_state_flat_once_the_history_is_full() {
    let mut relay = Relay::new();
    let mut days = |days| {
        for _ in 0..days * 24 * 12 {
            (relay.voice.ssrc, relay.handset.control.ssrc) =
                (Ssrc(rand::random()), Ssrc(rand::random()));
            assert_eq!((relay.talk(), relay.request()), (Ok(()), Ok(())));
            relay.rig.advance(Duration::from_secs(300));
            relay.rig.control_events = Vec::new();
        }
    };
    days(15);
    assert_eq!(measure(|| days(3)).bytes_current, 0);
}

#[test]
fn abandoned_calls_expire_and_quiet_ones_that_are_kept_alive_do_not() {
    let mut relay = Relay::new();
    for (name, timeout) in [
        ("abandoned", None),
        ("kept", None),
        ("put", None),
        ("eternal", Some(0)),
    ] {
        relay
            .rig
            .put_call(
                name,
                &json!({"role": "controlling", "idle_timeout_s": timeout}),
            )
            .unwrap();
    }
    for _ in 0..5 {
        relay.talk().unwrap();
        relay.rig.change(|state| state.keep_alive("kept")).unwrap();
        relay
            .rig
            .put_call("put", &json!({"role": "controlling"}))
            .unwrap();
        relay.rig.advance(Duration::from_secs(3599));
    }
    let expired: Vec<_> = relay
        .rig
        .control_events
        .iter()
        .filter(|event| event.event.kind() == "call.expired")
        .filter_map(|event| event.call.as_deref())
        .collect();
    assert_eq!(expired, ["abandoned"]);
    assert!(relay.rig.pipeline.status("abandoned").is_none());
}

#[test]
fn a_shortened_timeout_counts_at_once() {
    let mut relay = Relay::new();
    relay.rig.advance(Duration::from_secs(2));
    relay.update(json!({"idle_timeout_s": 5}));
    let lives = [3, 3].map(|seconds| {
        relay.rig.advance(Duration::from_secs(seconds));
        relay.rig.pipeline.status("fire").is_some()
    });
    assert_eq!(lives, [true, false]);
}

#[test]
fn reports_of_bad_packets_are_rate_limited() {
    let mut relay = Relay::new();
    for _ in 0..25 {
        (0..100).for_each(|_| assert!(relay.uplink(b"junk").is_err()));
        relay.rig.advance(Duration::from_secs(1));
    }
    assert_eq!(relay.rig.out.events.len(), 3);
}

/// A real worker on real sockets, turned by this thread so that its allocations can be counted.
struct HandTurned {
    worker: Worker,
    stats: Arc<Stats>,
    members: Vec<Station>,
    relayed: [Station; 2],
    gmk: NamedKey,
    _bm_sc: Line,
}

impl HandTurned {
    fn new() -> Self {
        let (mut settings, ip) = (Settings::default(), own_address());
        (settings.network.bind, settings.network.workers) = (vec![ip.into()], 1);
        let mut state = State::dry(settings.clone(), net::now());
        let mut key = |name: &str, purpose| {
            let key = NamedKey::generate(name, purpose);
            state
                .put_key(name, serde_json::from_value(key.document()).unwrap())
                .unwrap();
            key
        };
        let [gmk, csk, spk, ..] = [
            ("gmk", Purpose::Gmk),
            ("csk", Purpose::Csk),
            ("spk", Purpose::Spk),
            ("mscck", Purpose::Mscck),
            ("mkfc", Purpose::Mkfc),
        ]
        .map(|(name, purpose)| key(name, purpose));
        let (mut members, mut relayed, bm_sc) = (
            Vec::from([&csk; 3].map(|key| Station::new(key).unwrap())),
            [&csk, &spk].map(|key| Station::new(key).unwrap()),
            Line::new().unwrap(),
        );
        let bearer = json!({"tmgi": "000001", "mscck": "mscck", "control": "239.1.1.1:5000", "subchannels": ["239.1.1.2:5002", "239.1.1.3:5002"], "mb2u": bm_sc.address});
        state
            .put_bearer("city", serde_json::from_value(bearer).unwrap())
            .unwrap();
        let mut put = |role: &str, legs| {
            let call = json!({"role": role, "group": GROUP, "media": {"mode": "verify", "keys": ["gmk"]}, "mbms": {"bearer": "city", "floor_key": "mkfc"}, "legs": legs});
            json!(
                state
                    .put_call(role, serde_json::from_value(call).unwrap())
                    .unwrap()
                    .resource
            )
        };
        let member = |number: usize| json!({"user": ALICE, "queueing": true, "peer": merged(members[number].hop(), json!({"nat": true}))});
        let group = put(
            "controlling",
            json!({"0": member(0), "1": member(1), "2": member(2)}),
        );
        let relay = put(
            "participating",
            json!({"a": {"peer": relayed[0].hop(), "upstream": relayed[1].hop()}}),
        );
        members.iter_mut().enumerate().for_each(|(number, member)| {
            member
                .connect(&group["legs"][number.to_string()]["peer"])
                .unwrap()
        });
        relayed
            .iter_mut()
            .zip(["peer", "upstream"])
            .for_each(|(station, side)| station.connect(&relay["legs"]["a"][side]).unwrap());

        let stats = Arc::<Stats>::default();
        let mut worker =
            Worker::new(settings.pipeline_limits(), stats.clone(), Arc::default()).unwrap();
        let floor_ports: Vec<_> = members
            .iter()
            .chain(&relayed)
            .map(|station| station.floor.gateway.port())
            .collect();
        let open = |port| {
            let socket = Arc::new(
                Socket::bind((ip, port).into(), &settings.network.socket_options()).unwrap(),
            );
            Command::Open(
                socket,
                if floor_ports.contains(&port) {
                    Priority::Floor
                } else {
                    Priority::Media
                },
            )
        };
        let (done, ready) = std::sync::mpsc::channel();
        let commands = (20_000..20_020)
            .map(open)
            .chain(state.confirm().commands.into_iter().flatten());
        worker
            .mailbox()
            .post(commands.chain([Command::run(move |_, _, _| done.send(()).unwrap())]));
        while ready.try_recv().is_err() {
            worker.turn().unwrap();
        }
        Self {
            worker,
            stats,
            members,
            relayed,
            gmk,
            _bm_sc: bm_sc,
        }
    }

    fn received(&self) -> u64 {
        PacketKind::ALL
            .iter()
            .map(|&stream| self.stats.received(stream).get())
            .sum()
    }

    /// Returns the number of allocations.
    fn turn_until(&mut self, received: u64) -> u64 {
        let turns = || {
            while self.received() < received {
                self.worker.turn().unwrap();
            }
        };
        measure(turns).count_total
    }
}

#[test]
fn the_packet_path_allocates_nothing() {
    let mut rig = HandTurned::new();
    assert_eq!(
        measure(|| drop(std::hint::black_box(vec![1]))).count_total,
        1
    );
    let mut voice = Voice::in_group(&rig.gmk.key, ALICE);
    for round in 0..60 {
        let (talker, received) = (round % 3, rig.received());
        let alias = Field::FunctionalAlias("sip:driver@example.org");
        rig.members[talker]
            .say(MessageType::Request, &[alias])
            .unwrap();
        assert_eq!(rig.turn_until(received + 1), 0);
        let packet = voice.speak(b"voice").unwrap();
        let stranger = Voice::in_group(&rig.gmk.key, &format!("sip:{round}@example.org"))
            .speak(b"voice")
            .unwrap();
        for packet in [&packet[..], &packet, &packet[..30], b"junk"] {
            rig.members[talker].media.send(packet).unwrap();
        }
        rig.relayed[1].media.send(&stranger).unwrap();
        rig.relayed[0].say(MessageType::Request, &[]).unwrap();
        rig.members[(talker + 1) % 3]
            .say(MessageType::Request, &[])
            .unwrap();
        assert_eq!(rig.turn_until(received + 8), 0);
        rig.members[talker].say(MessageType::Release, &[]).unwrap();
        assert_eq!(rig.turn_until(received + 9), 0);
    }
    assert_eq!(
        [PacketKind::Media, PacketKind::MbmsMedia].map(|stream| rig.stats.sent(stream).get()),
        [180, 120]
    );
}

#[test]
fn floor_control_is_served_before_media_that_came_first() {
    let mut rig = HandTurned::new();
    (0..200).for_each(|_| rig.members[1].media.send(&[0x80; 40]).unwrap());
    rig.members[0].say(MessageType::Request, &[]).unwrap();
    rig.turn_until(1);
    assert_eq!(rig.stats.granted.get(), 1);
    assert!(rig.stats.received(PacketKind::Media).get() < 200);
}
