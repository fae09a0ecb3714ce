//! The packets a second of two workers' pipelines beside those of one, without the system calls.
//! Every call sends under one SPK, so for floor messages the workers share its SRTCP index.

use std::{
    mem,
    net::SocketAddr,
    sync::Barrier,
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
/// Two workers' messages of one round fit the smallest block of SRTCP indexes.
const PACKETS: usize = 25_000;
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
            let rates = [1, 2].map(|count| {
                // Reserves more indexes.
                control.advance(Duration::ZERO);
                packets_per_second(&mut workers[..count], kind)
            });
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

/// Runs each worker on a thread of its own, from the first one's start to the last one's end.
fn packets_per_second(workers: &mut [Worker], kind: PacketKind) -> f64 {
    let count = workers.len();
    let ready = &Barrier::new(count);
    let spans: Vec<_> = thread::scope(|scope| {
        let mut threads = Vec::new();
        for Worker { rig, handsets } in workers {
            let now = rig.now;
            let pipeline = &mut rig.pipeline;
            threads.push(scope.spawn(move || {
                let packets = prepare(handsets, kind);
                let mut sent = Count(0);
                ready.wait();
                let start = Instant::now();
                for (handset, bytes) in handsets.iter().cycle().zip(&packets) {
                    let datagram = Datagram {
                        port: handset.port,
                        source: handset.address,
                        arrived: now.wall,
                        bytes,
                    };
                    pipeline.receive(&datagram, now, &mut sent);
                }
                let end = Instant::now();
                assert_eq!(sent.0, PACKETS, "every packet is relayed");
                (start, end)
            }));
        }
        threads.into_iter().map(|it| it.join().unwrap()).collect()
    });
    let start = spans.iter().map(|span| span.0).min().unwrap();
    let end = spans.iter().map(|span| span.1).max().unwrap();
    (count * PACKETS) as f64 / (end - start).as_secs_f64()
}

/// One round's packets, from each handset in turn.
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
