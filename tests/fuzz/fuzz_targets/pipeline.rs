//! Sequences of changes, orders, time and authentic packets. No SRTCP index may leave twice under
//! one key, and no packet may be accepted twice.
#![no_main]

use std::{collections::HashSet, net::SocketAddr, time::Duration};

use libfuzzer_sys::arbitrary::{self, Arbitrary};
use mcx_gateway::{
    call::{DropReason, Order, Stream},
    floor::server::Urgency,
    keys::Purpose::*,
    lab::{ControlEnd, NamedKey, Rig, Voice},
};
use serde_json::{Map, json};

const ENDS: usize = 4;

#[derive(Arbitrary, Debug)]
enum Step {
    /// Bits choose the role and options, and each leg's.
    Put {
        call: bool,
        options: u16,
        legs: [u8; ENDS],
    },
    Delete {
        call: bool,
    },
    Rekey {
        key: u8,
        revoked: bool,
        fresh: bool,
    },
    Floor {
        from: Place,
        subtype: u8,
        fields: Vec<(u8, Vec<u8>)>,
    },
    Rtcp {
        from: Place,
        plain: Vec<u8>,
    },
    Voice {
        from: Place,
        jump: i16,
        empty: bool,
    },
    NewSsrc {
        end: u8,
    },
    Replay,
    Order {
        call: bool,
        end: u8,
        kind: u8,
    },
    Wait {
        millis: u16,
    },
}

#[derive(Arbitrary, Debug, Clone, Copy)]
struct Place {
    call: bool,
    end: u8,
    upstream: bool,
    moved: bool,
}

struct World {
    rig: Rig,
    /// A CSK for each end, then the SPK, GMK, MKFC and MSCCK.
    keys: Vec<NamedKey>,
    controls: Vec<ControlEnd>,
    voices: Vec<Voice>,
    last_accepted: Option<(SocketAddr, SocketAddr, Vec<u8>)>,
    trailers: HashSet<[u8; 8]>,
}

fn address(end: usize, upstream: bool, floor: bool) -> SocketAddr {
    (
        [127, 0, 0, 1],
        5000 + if upstream { 100 } else { 10 * end as u16 } + u16::from(floor),
    )
        .into()
}

impl World {
    fn new() -> Self {
        let keys: Vec<_> = [Csk, Csk, Csk, Csk, Spk, Gmk, Mkfc, Mscck]
            .into_iter()
            .enumerate()
            .map(|(name, purpose)| NamedKey::generate(name.to_string(), purpose))
            .collect();
        let mut rig = Rig::default();
        keys.iter().for_each(|key| rig.add_key(key).unwrap());
        rig.put_bearer("b", &json!({"tmgi": "000001", "mscck": "7", "control": "239.1.1.1:1", "subchannels": ["239.1.1.1:2"], "mb2u": "127.0.0.1:7"})).unwrap();
        let controls = keys[..=ENDS]
            .iter()
            .map(|key| ControlEnd::new(&key.key))
            .collect();
        let voices = (0..ENDS)
            .map(|end| Voice::in_group(&keys[5].key, &end.to_string()))
            .collect();
        Self {
            rig,
            keys,
            controls,
            voices,
            last_accepted: None,
            trailers: HashSet::new(),
        }
    }

    fn put(&mut self, call: bool, options: u16, legs: [u8; ENDS]) {
        let option = |bit: u8| options >> bit & 1 == 1;
        let leg = |(end, flags): (usize, u8)| {
            let flag = |bit: u8| flags >> bit & 1 == 1;
            let hop = |upstream, key: usize| json!({"media": address(end, upstream, false), "floor": address(end, upstream, !flag(1)), "floor_key": key.to_string(), "nat": flag(2)});
            let leg = json!({
                "user": end.to_string(), "queueing": flag(3), "listening": flag(4), "receive_only": flag(5), "implicit_request": flag(6), "dispatcher": flag(7),
                "priority": 255, "initiator": end == 0, "peer": hop(false, end), "upstream": option(0).then(|| hop(true, ENDS)),
            });
            flag(0).then(|| (end.to_string(), leg))
        };
        let floor = json!({
            "max_talkers": if option(4) { 3 } else { 1 }, "dual": option(5), "broadcast": option(6), "audio_cut_in": option(7), "request_acks": option(8),
            "queue_limit": if option(9) { 1 } else { 9 },
        });
        let document = json!({
            "role": if option(0) { "participating" } else { "controlling" }, "group": "g", "floor_control": !option(10),
            "media": {"mode": if option(1) { "opaque" } else { "verify" }, "keys": ["5"]},
            "mbms": option(2).then(|| json!({"bearer": "b", "floor_key": "6"})), "floor": option(3).then_some(floor),
            "legs": legs.into_iter().enumerate().filter_map(leg).collect::<Map<_, _>>(),
        });
        let _ = self.rig.put_call(&call.to_string(), &document);
    }

    fn send(&mut self, from: Place, is_control: bool, packet: &[u8]) {
        let Ok(leg) = self.rig.directory.leg(
            &from.call.to_string(),
            &(from.end as usize % ENDS).to_string(),
        ) else {
            return;
        };
        let Some(hop) = (if from.upstream {
            leg.upstream
        } else {
            Some(leg.peer)
        }) else {
            return;
        };
        let local = hop.local.unwrap();
        let (to, mut source) = if is_control {
            (local.floor.get(), hop.floor_address().get())
        } else {
            (local.media.get(), hop.media.get())
        };
        source.set_port(source.port() + 1000 * u16::from(from.moved));
        if self.deliver(to, source, packet) && is_control {
            self.last_accepted = Some((to, source, packet.to_vec()));
        }
    }

    /// Whether it was accepted.
    fn deliver(&mut self, to: SocketAddr, source: SocketAddr, packet: &[u8]) -> bool {
        let drops = |rig: &Rig| {
            DropReason::ALL
                .iter()
                .map(|&reason| rig.stats.dropped(reason).get())
                .sum::<u64>()
        };
        let before = drops(&self.rig);
        self.rig.out.sent = self.rig.receive(to, source, packet);
        assert!(drops(&self.rig) - before <= 1);
        drops(&self.rig) == before
    }

    fn send_rtcp(&mut self, from: Place, plain: &[u8]) {
        if let Ok(packet) = self.controls[if from.upstream {
            ENDS
        } else {
            from.end as usize % ENDS
        }]
        .seal(plain)
            && mcx_gateway::srtp::rtcp::is_rtcp(&packet)
        {
            self.send(from, true, &packet);
        }
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Put {
                call,
                options,
                legs,
            } => self.put(call, options, legs),
            Step::Delete { call } => {
                _ = self
                    .rig
                    .change(|directory| directory.delete_call(&call.to_string()))
            }
            Step::Rekey {
                key,
                revoked,
                fresh,
            } => {
                let key = &self.keys[key as usize % self.keys.len()];
                let mut document = if fresh {
                    NamedKey::generate("", key.key.purpose).document()
                } else {
                    key.document()
                };
                document["revoked"] = revoked.into();
                self.rig.put_key(&key.name, &document).unwrap();
            }
            Step::Floor {
                from,
                subtype,
                fields,
            } => {
                let mut plain = vec![
                    0x80 | subtype & 31,
                    204,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    b'M',
                    b'C',
                    b'P',
                    b'T',
                ];
                for (id, value) in fields.iter().take(12) {
                    plain.extend([id % 32, value.len() as u8].iter().chain(value));
                    plain.resize(plain.len().next_multiple_of(4), 0);
                }
                let words = (plain.len() / 4 - 1) as u16;
                plain[2..4].copy_from_slice(&words.to_be_bytes());
                self.send_rtcp(from, &plain);
            }
            Step::Rtcp { from, plain } => self.send_rtcp(from, &plain),
            Step::Voice { from, jump, empty } => {
                let voice = &mut self.voices[from.end as usize % ENDS];
                voice.next.0 = voice.next.0.saturating_add_signed(jump.into());
                let packet = voice.speak(if empty { b"" } else { b"voice" }).unwrap();
                self.send(from, false, &packet);
            }
            Step::NewSsrc { end } => {
                self.controls[end as usize % (ENDS + 1)].ssrc.0 ^= u32::from(end);
                self.voices[end as usize % ENDS].ssrc.0 ^= u32::from(end);
            }
            Step::Replay => {
                if let Some((to, source, packet)) = self.last_accepted.clone() {
                    assert!(!self.deliver(to, source, &packet));
                }
            }
            Step::Order { call, end, kind } => {
                let (call, leg) = (call.to_string(), (end as usize % ENDS).to_string().into());
                let _ = self.rig.change(|directory| {
                    directory.set_urgency(
                        &call,
                        if kind > 127 {
                            Urgency::Emergency
                        } else {
                            Urgency::Normal
                        },
                        None,
                    )
                });
                let order = [Order::Grant, Order::Revoke, Order::Upgrade, |_| Order::Page]
                    [kind as usize % 4](leg);
                let _ = self
                    .rig
                    .pipeline
                    .order(&call, &order, self.rig.now, &mut self.rig.out);
            }
            Step::Wait { millis } => {
                self.rig.out.sent = self.rig.advance(Duration::from_millis(millis.into()))
            }
        }
        for sent in self.rig.out.sent.drain(..).filter(|sent| {
            matches!(
                sent.stream,
                Stream::Floor | Stream::MbmsFloor | Stream::MbmsControl
            )
        }) {
            assert!(self.trailers.insert(*sent.bytes.last_chunk().unwrap()));
        }
    }
}

libfuzzer_sys::fuzz_target!(|steps: Vec<Step>| {
    let mut world = World::new();
    world.put(false, 0b100, [0b1001; ENDS]);
    steps.into_iter().for_each(|step| world.take(step));
});
