//! Key derivation, SRTP and the whole pipeline, beside `webrtc-srtp`.

use std::{hint::black_box, net::SocketAddr};

use criterion::{BatchSize, BenchmarkId, Criterion, criterion_group, criterion_main};
use mcx_gateway::internal::{
    control::{Settings, spec::Address},
    floor::mcpt::MessageType,
    keys::{CsId, Purpose},
    lab::{ControlEnd, NamedKey, Rig, Voice, floor_message},
    media::{Datagram, DropReason, Event, Output, PacketKind, Port},
    srtp::{SessionKey, rtp::Layout},
};
use serde_json::json;
use webrtc_srtp::{context::Context, protection_profile::ProtectionProfile};

const ALICE: &str = "sip:alice@example.org";

fn webrtc(key: &NamedKey) -> Context {
    let master = key.key.master_key(CsId(0), key.key.id.into());
    Context::new(
        master.key.expose(),
        master.salt.expose(),
        ProtectionProfile::AeadAes128Gcm,
        None,
        None,
    )
    .unwrap()
}

fn derivation(criterion: &mut Criterion) {
    let gmk = NamedKey::generate("gmk", Purpose::Gmk);
    let mut group = criterion.benchmark_group("derive");
    group.bench_function("GUK-ID", |bench| {
        bench.iter(|| gmk.key.guk_id(black_box(ALICE)))
    });
    group.bench_function("master and session key", |bench| {
        bench.iter(|| {
            SessionKey::for_rtp(&gmk.key.master_key(CsId(4), black_box(gmk.key.id).into()))
        })
    });
    group.bench_function("the same, webrtc-srtp", |bench| bench.iter(|| webrtc(&gmk)));
}

fn srtp(criterion: &mut Criterion) {
    let pck = NamedKey::generate("pck", Purpose::Pck);
    for size in [64, 1200] {
        let (mut voice, mut context, payload) = (
            Voice::in_private(&pck.key, true),
            webrtc(&pck),
            vec![0; size],
        );
        let mut plain = [&[0x80, 96][..], &[0; 10], &payload].concat();
        let mut group = criterion.benchmark_group("protect");
        group.bench_function(BenchmarkId::new("mcx-gateway", size), |bench| {
            bench.iter(|| black_box(&voice.speak(&payload)).is_ok())
        });
        group.bench_function(BenchmarkId::new("webrtc-srtp", size), |bench| {
            bench.iter(|| {
                plain[3] = plain[3].wrapping_add(1);
                context.encrypt_rtp(&plain).unwrap()
            })
        });
        group.finish();

        let (voice, mut context) = (Voice::in_private(&pck.key, true), webrtc(&pck));
        let packet = voice.clone().speak(&payload).unwrap().to_vec();
        let (mut copy, without_mki) = (
            packet.clone(),
            &packet[..packet.len() - Layout::PRIVATE.mki.octets()],
        );
        let mut group = criterion.benchmark_group("unprotect");
        group.bench_function(BenchmarkId::new("mcx-gateway", size), |bench| {
            bench.iter(|| {
                copy.copy_from_slice(&packet);
                voice.hear(&mut copy).unwrap().len()
            })
        });
        group.bench_function(BenchmarkId::new("webrtc-srtp", size), |bench| {
            bench.iter(|| context.decrypt_rtp(without_mki).unwrap())
        });
    }
}

struct Discard;

impl Output for Discard {
    fn send(&mut self, _: Port, _: SocketAddr, _: PacketKind, parts: &[&[u8]]) {
        black_box(parts);
    }

    fn event(&mut self, _: Event) {}
}

/// From the datagram to what is to be sent, without the system calls.
fn pipeline(criterion: &mut Criterion) {
    let mut settings = Settings::default();
    settings.limits.relay_packets_per_s = 0;
    settings.limits.floor_messages_per_s = 0;
    let (mut rig, source) = (Rig::new(settings), SocketAddr::from(([127, 0, 0, 1], 5000)));
    let keys = [
        ("gmk", Purpose::Gmk),
        ("csk", Purpose::Csk),
        ("spk", Purpose::Spk),
    ]
    .map(|(name, purpose)| NamedKey::generate(name, purpose));
    keys.iter().for_each(|key| rig.add_key(key).unwrap());
    let leg = json!({"user": ALICE, "peer": {"media": source, "floor_key": "csk"}, "upstream": {"media": "127.0.0.1:6000", "floor_key": "spk"}});
    let call = json!({"role": "participating", "group": "g", "media": {"mode": "verify", "keys": ["gmk"]}, "legs": {"a": leg}});
    let local: Address = rig.put_call("call", &call).unwrap().legs["a"]
        .peer
        .local
        .clone()
        .unwrap()
        .media;
    let (mut voice, mut control) = (
        Voice::in_group(&keys[0].key, ALICE),
        ControlEnd::new(&keys[1].key),
    );
    let request = floor_message(MessageType::Request, &[]);

    let mut group = criterion.benchmark_group("pipeline");
    let mut next_voice = || voice.speak(&[0; 64]).unwrap().to_vec();
    let mut next_request = || control.seal(&request).unwrap().to_vec();
    for (name, next) in [
        (
            "verified voice",
            &mut next_voice as &mut dyn FnMut() -> Vec<u8>,
        ),
        ("floor message", &mut next_request),
    ] {
        let rig = std::cell::RefCell::new(&mut rig);
        let prepare = || {
            rig.borrow_mut().advance(std::time::Duration::ZERO);
            (0..1000).map(|_| next()).collect::<Vec<_>>()
        };
        let relay = |packets: &mut Vec<Vec<u8>>| {
            let rig = &mut **rig.borrow_mut();
            for bytes in packets {
                rig.pipeline.receive(
                    &Datagram {
                        port: Port(local.get().port()),
                        source,
                        arrived: rig.now.wall,
                        bytes,
                    },
                    rig.now,
                    &mut Discard,
                );
            }
        };
        let (mut prepare, mut relay) = (prepare, relay);
        group.bench_function(format!("1000 x {name}"), |bench| {
            bench.iter_batched_ref(&mut prepare, &mut relay, BatchSize::PerIteration)
        });
    }
    assert_nothing_dropped(&rig);

    let (mut inbound, mut outbound) = (webrtc(&keys[1]), webrtc(&keys[2]));
    let packet = webrtc(&keys[1]).encrypt_rtcp(&request).unwrap();
    group.bench_function(
        "1000 x floor message, webrtc-srtp's cipher work alone",
        |bench| {
            bench.iter(|| {
                (0..1000).for_each(|_| {
                    drop(black_box(
                        outbound.encrypt_rtcp(&inbound.decrypt_rtcp(&packet).unwrap()),
                    ))
                })
            })
        },
    );
}

/// A server sends one packet to each of its listeners: the same for all, or one of each's own.
fn downlink(criterion: &mut Criterion) {
    const LISTENERS: usize = 100;
    let mut settings = Settings::default();
    settings.limits.relay_packets_per_s = 0;
    let (mut rig, gmk) = (Rig::new(settings), NamedKey::generate("gmk", Purpose::Gmk));
    rig.add_key(&gmk).unwrap();
    let hop = |port: usize| json!({"media": format!("127.0.0.1:{port}"), "clear": true});
    let legs: serde_json::Map<_, _> = (0..LISTENERS)
        .map(|leg| {
            (
                leg.to_string(),
                json!({"peer": hop(5000 + leg), "upstream": hop(6000 + leg)}),
            )
        })
        .collect();
    let call = json!({"role": "participating", "group": "g", "media": {"mode": "verify", "keys": ["gmk"]}, "legs": legs});
    let legs = rig.put_call("call", &call).unwrap().legs.into_values();
    let hops: Vec<_> = legs.filter_map(|leg| leg.upstream).collect();
    let mut voice = Voice::in_group(&gmk.key, ALICE);

    let mut group = criterion.benchmark_group("100 upstream hops");
    for (name, distinct) in [("copies of one packet", 1), ("a packet each", LISTENERS)] {
        let prepare = || {
            (0..distinct)
                .map(|_| voice.speak(&[0; 64]).unwrap().to_vec())
                .collect::<Vec<_>>()
        };
        let relay = |packets: &mut Vec<Vec<u8>>| {
            for (hop, bytes) in hops.iter().zip(packets.iter().cycle()) {
                let datagram = Datagram {
                    port: Port(hop.local.clone().unwrap().media.get().port()),
                    source: hop.media.unwrap().0,
                    arrived: rig.now.wall,
                    bytes,
                };
                rig.pipeline.receive(&datagram, rig.now, &mut Discard);
            }
        };
        let (mut prepare, mut relay) = (prepare, relay);
        group.bench_function(name, |bench| {
            bench.iter_batched_ref(&mut prepare, &mut relay, BatchSize::PerIteration)
        });
    }
    assert_nothing_dropped(&rig);
}

fn assert_nothing_dropped(rig: &Rig) {
    assert!(
        DropReason::ALL
            .iter()
            .all(|&reason| rig.stats.dropped(reason).get() == 0)
    );
}

criterion_group!(benches, derivation, srtp, pipeline, downlink);
criterion_main!(benches);
