//! The packets a second of two workers' pipelines beside those of one, without the system calls.
//! Every call sends under one SPK, so for floor messages the workers share its SRTCP index.
//!
//! The cores of a virtual machine can differ in speed by half. So the rate of one worker is the mean
//! of both when each runs alone, and that of two is their sum while both run.

use std::{
    mem,
    net::SocketAddr,
    sync::{
        Barrier,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use mcx_gateway::internal::{
    control::Settings,
    floor::mcpt::MessageType,
    keys::Purpose,
    lab::{ControlEnd, NamedKey, Rig, Voice, floor_message},
    media::{Datagram, Event, Output, PacketKind, Port},
};
use serde_json::{Value, json};

/// For each worker.
const CALLS: u16 = 100;
/// In one run. The messages of a round's four runs fit the smallest block of SRTCP indexes.
const PACKETS: usize = 16_000;
const USER: &str = "sip:alice@example.org";

/// A handset, and where it sends.
struct Handset {
    address: SocketAddr,
    port: Port,
    voice: Voice,
    control: ControlEnd,
}

/// A worker's pipeline, which `rig` holds, and the handsets of its calls.
struct Worker {
    rig: Rig,
    handsets: Vec<Handset>,
}

/// Counts what the pipeline sends.
struct Count(usize);

impl Output for Count {
    fn send(&mut self, _: Port, _: SocketAddr, _: PacketKind, parts: &[&[u8]]) {
        std::hint::black_box(parts);
        self.0 += 1;
    }

    fn event(&mut self, _: Event) {}
}

/// The medians of the rounds' packets a second.
pub(crate) fn measure(rounds: usize) -> Value {
    let mut control = new_rig();
    let spk = NamedKey::generate("spk", Purpose::Spk);
    control.add_key(&spk).unwrap();
    let mut workers = [0, 1].map(|number| add_worker(&mut control, number));
    let mut figures = json!({});
    for (name, kind) in [("voice", PacketKind::Media), ("floor", PacketKind::Rtcp)] {
        let mut samples: [Vec<f64>; 2] = Default::default();
        for _ in 0..rounds {
            // Reserves more indexes.
            control.advance(Duration::ZERO);
            let rates = run_round(&mut workers, kind);
            for (samples, sample) in samples.iter_mut().zip(rates) {
                samples.push(sample);
            }
        }
        let [one, two] = samples.map(|mut samples| {
            samples.sort_by(f64::total_cmp);
            samples[rounds / 2]
        });
        figures[name] = json!({"one": one, "two": two});
    }
    figures
}

fn new_rig() -> Rig {
    let mut settings = Settings::default();
    settings.limits.relay_packets_per_s = 0;
    settings.limits.floor_messages_per_s = 0;
    Rig::new(settings)
}

/// Has the one control plane put calls on a new pipeline.
fn add_worker(control: &mut Rig, number: u16) -> Worker {
    let mut rig = new_rig();
    mem::swap(&mut control.pipeline, &mut rig.pipeline);
    let calls = number * CALLS..(number + 1) * CALLS;
    let handsets = calls.map(|call| add_call(control, call)).collect();
    mem::swap(&mut control.pipeline, &mut rig.pipeline);
    Worker { rig, handsets }
}

fn add_call(control: &mut Rig, number: u16) -> Handset {
    let csk = NamedKey::generate(format!("csk-{number}"), Purpose::Csk);
    let gmk = NamedKey::generate(format!("gmk-{number}"), Purpose::Gmk);
    control.add_key(&csk).unwrap();
    control.add_key(&gmk).unwrap();
    let [address, server] =
        [5000, 6000].map(|first| SocketAddr::from(([127, 0, 0, 1], first + number)));
    let leg = json!({
        "user": USER,
        "peer": {"media": address, "floor_key": csk.name},
        "upstream": {"media": server, "floor_key": "spk"},
    });
    let media = json!({"mode": "verify", "keys": [gmk.name]});
    let call = json!({"role": "participating", "group": "g", "media": media, "legs": {"a": leg}});
    let call = control.put_call(&number.to_string(), &call).unwrap();
    let local = call.legs["a"].peer.local.clone().unwrap();
    Handset {
        address,
        port: Port(local.media.get().port()),
        voice: Voice::in_group(&gmk.key, USER),
        control: ControlEnd::new(&csk.key),
    }
}

/// Runs each worker alone and then both, each on a thread of its own. Returns the packets a second
/// of one worker and of two.
fn run_round(workers: &mut [Worker; 2], kind: PacketKind) -> [f64; 2] {
    let barrier = &Barrier::new(2);
    let one_has_ended = &AtomicBool::new(false);
    let run = |number: usize, worker: &mut Worker| {
        let first = prepare(&mut worker.handsets, kind);
        let second = prepare(&mut worker.handsets, kind);
        let mut alone = 0.0;
        for turn in 0..2 {
            barrier.wait();
            if turn == number {
                alone = relay(worker, &first, &AtomicBool::new(false));
            }
        }
        barrier.wait();
        (alone, relay(worker, &second, one_has_ended))
    };
    let [first, second] = workers;
    thread::scope(|scope| {
        let other = scope.spawn(|| run(1, second));
        let (alone, together) = run(0, first);
        let (other_alone, other_together) = other.join().unwrap();
        [(alone + other_alone) / 2.0, together + other_together]
    })
}

/// Relays packets until they end or `has_ended` is set, and sets it. Returns the packets a second.
fn relay(worker: &mut Worker, packets: &[Vec<u8>], has_ended: &AtomicBool) -> f64 {
    let now = worker.rig.now;
    let mut sent = Count(0);
    let mut received = 0;
    let start = Instant::now();
    for (handset, bytes) in worker.handsets.iter().cycle().zip(packets) {
        if has_ended.load(Relaxed) {
            break;
        }
        let datagram = Datagram {
            port: handset.port,
            source: handset.address,
            arrived: now.wall,
            bytes,
        };
        worker.rig.pipeline.receive(&datagram, now, &mut sent);
        received += 1;
    }
    let elapsed = start.elapsed();
    has_ended.store(true, Relaxed);
    assert_eq!(sent.0, received, "every packet is relayed");
    received as f64 / elapsed.as_secs_f64()
}

/// One run's packets, from each handset in turn.
fn prepare(handsets: &mut [Handset], kind: PacketKind) -> Vec<Vec<u8>> {
    let request = floor_message(MessageType::Request, &[]);
    let packet = |number: usize| {
        let handset = &mut handsets[number % usize::from(CALLS)];
        let sealed = match kind {
            PacketKind::Media => handset.voice.speak(&[0; 64]),
            _ => handset.control.seal(&request),
        };
        sealed.unwrap().to_vec()
    };
    (0..PACKETS).map(packet).collect()
}
