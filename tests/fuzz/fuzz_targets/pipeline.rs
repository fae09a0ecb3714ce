//! Sequences of changes, orders, time and authentic packets. No SRTCP index may leave twice under
//! one key, no nonce of voice that the gateway protects may serve two packets, and no control
//! packet may be accepted twice. Under an SSRC that a far end has asked for, the gateway may use no
//! index that the far end has, and takes none of its own packets back.
#![no_main]

#[path = "pipeline/console.rs"]
mod console;

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    time::Duration,
};

use console::{Console, SUITES};
use libfuzzer_sys::arbitrary::{self, Arbitrary};
use mcx_gateway::internal::{
    control::spec::LegSpec,
    floor::server::Urgency,
    keys::Purpose::*,
    lab::{ControlEnd, NamedKey, Rig, Sent, Voice},
    mbms::mb2u::InnerPacket,
    media::{DropReason, FloorCommand, PacketKind},
    srtp::{rtcp, rtp::Header},
};
use serde_json::{Map, json};

const ENDS: usize = 4;
/// The call's own, and a bridged group's.
const GMKS: [usize; 2] = [5, 8];
/// A far end's ports tell what it is. An SDES leg's site is the last plus its suite.
const HANDSET: usize = 0;
const SERVER: usize = 1;
const PLAIN: usize = 2;
const SDES: usize = 3;

#[derive(Arbitrary, Debug, Clone, Copy)]
enum Kind {
    Ordinary,
    Bridged,
    Plain,
    Sdes(u8),
}

#[derive(Arbitrary, Debug)]
enum Step {
    /// Bits choose the role and options, and each leg's.
    Put {
        call: bool,
        options: u16,
        legs: [(u8, Kind); ENDS],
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
    /// From an interworking leg. The tag is right, whatever the header claims.
    ConsoleVoice {
        from: Place,
        first: u8,
        sequence: u16,
        ssrc: u8,
        rest: Vec<u8>,
    },
    Unprotected {
        from: Place,
        is_control: bool,
        packet: Vec<u8>,
    },
    NewSsrc {
        end: u8,
    },
    Replay,
    /// The far end's last packet from the gateway goes back to it.
    Reflect,
    /// A far end takes up the SSRC that it asks for, or the one that it was asked for.
    Negotiate {
        from: Place,
        uses_own: bool,
        /// Its index jumps to this far from the gateway's last.
        step: Option<i8>,
    },
    FloorCommand {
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
    /// A CSK for each end, then the SPK, GMK, MKFC, MSCCK and the bridged GMK.
    keys: Vec<NamedKey>,
    controls: Vec<ControlEnd>,
    /// For each end, under each of [`GMKS`].
    voices: Vec<[Voice; 2]>,
    /// By site and end. Both calls use the same keys.
    consoles: HashMap<(usize, usize), Console>,
    /// The voice that last came in, which may leave as it is.
    spoken: Vec<u8>,
    last_accepted: Option<(SocketAddr, SocketAddr, Vec<u8>)>,
    trailers: HashSet<[u8; 8]>,
    /// The gateway's last protected RTCP, its port and its destination.
    last_sent: Option<Sent>,
    /// SSRC and trailer of what far ends have had accepted, or been told was a conflict.
    far_nonces: HashSet<([u8; 4], [u8; 8])>,
    /// By SSRC, sequence number, and MKI with ROC.
    group_voice: HashMap<(u32, u16, [u8; 12]), Vec<u8>>,
}

/// What every far end with `send_ssrc` asks for, in every call.
const SEND_SSRC: u32 = 7;

fn nonce(packet: &[u8]) -> Option<([u8; 4], [u8; 8])> {
    Some((*packet.get(4..)?.first_chunk()?, *packet.last_chunk()?))
}

fn address(site: usize, end: usize, floor: bool) -> SocketAddr {
    let port = 5000 + 100 * site + 10 * end + usize::from(floor);
    ([127, 0, 0, 1], port as u16).into()
}

fn site_and_end(address: SocketAddr) -> (usize, usize) {
    let port = usize::from(address.port());
    (port / 100 % 10, port / 10 % 10)
}

impl World {
    fn new() -> Self {
        let keys: Vec<_> = [Csk, Csk, Csk, Csk, Spk, Gmk, Mkfc, Mscck, Gmk]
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
            .map(|end| GMKS.map(|gmk| Voice::in_group(&keys[gmk].key, &end.to_string())))
            .collect();
        Self {
            rig,
            keys,
            controls,
            voices,
            consoles: HashMap::new(),
            spoken: Vec::new(),
            last_accepted: None,
            trailers: HashSet::new(),
            last_sent: None,
            far_nonces: HashSet::new(),
            group_voice: HashMap::new(),
        }
    }

    fn put(&mut self, call: bool, options: u16, legs: [(u8, Kind); ENDS]) {
        let option = |bit: u8| options >> bit & 1 == 1;
        let leg = |(end, (flags, kind)): (usize, (u8, Kind))| {
            let flag = |bit: u8| flags >> bit & 1 == 1;
            let hop = |site, end| json!({"media": address(site, end, false), "floor": address(site, end, !flag(1))});
            let keyed = |site, end, key: usize| {
                let mut hop = hop(site, end);
                (hop["floor_key"], hop["nat"]) = (key.to_string().into(), flag(2).into());
                if option(11 + site as u8) {
                    hop["send_ssrc"] = SEND_SSRC.into();
                }
                if option(13) && end % 2 == 0 {
                    hop["rtcp"] = json!(SocketAddr::from((
                        [127, 0, 0, 2],
                        address(site, end, false).port()
                    )));
                }
                if option(14) && end == 1 {
                    hop["direction"] = "inactive".into();
                }
                hop
            };
            let mut leg = json!({
                "user": end.to_string(), "queueing": flag(3), "listening": flag(4), "receive_only": flag(5), "implicit_request": flag(6), "dispatcher": flag(7),
                "priority": 255, "initiator": end == 0, "peer": keyed(HANDSET, end, end), "upstream": option(0).then(|| keyed(SERVER, 0, ENDS)),
            });
            // Where the call would refuse such a leg, it stays an ordinary one.
            let may_bridge = !option(1) && !flag(4);
            match kind {
                Kind::Bridged if may_bridge => leg["media_key"] = GMKS[1].to_string().into(),
                Kind::Plain if may_bridge && !option(0) => {
                    (leg["clear"], leg["peer"]) = (true.into(), hop(PLAIN, end))
                }
                Kind::Sdes(suite) if may_bridge && !option(0) => {
                    let suite = usize::from(suite) % SUITES.len();
                    (leg["sdes"], leg["peer"]) =
                        (Console::document(suite, end), hop(SDES + suite, end))
                }
                _ => {}
            }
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

    fn leg(&self, place: Place) -> Option<LegSpec> {
        let (call, end) = (place.call.to_string(), place.end as usize % ENDS);
        self.rig.state.leg(&call, &end.to_string()).ok()
    }

    /// The SDES endpoint at `address`, if it is one's.
    fn console(&mut self, address: SocketAddr) -> Option<&mut Console> {
        let (site, end) = site_and_end(address);
        let suite = site.checked_sub(SDES)?;
        let entry = self.consoles.entry((site, end));
        Some(entry.or_insert_with(|| Console::new(suite, end)))
    }

    fn console_of(&mut self, place: Place) -> Option<&mut Console> {
        self.console(self.leg(place)?.peer.media?.get()?)
    }

    fn send(&mut self, from: Place, is_control: bool, packet: &[u8]) {
        let Some(leg) = self.leg(from) else {
            return;
        };
        let Some(hop) = (if from.upstream {
            leg.upstream.map(|hop| *hop)
        } else {
            Some(leg.peer)
        }) else {
            return;
        };
        let local = hop.local.clone().unwrap();
        let (to, mut source) = if is_control {
            (local.floor.get(), hop.floor.unwrap().0)
        } else {
            (local.media.get(), hop.media.unwrap().0)
        };
        source.set_port(source.port() + 1000 * u16::from(from.moved));
        self.spoken = packet.to_vec();
        // An interworking leg's replay state ends with the leg, and a plain one has none.
        let is_remembered = is_control && hop.floor_key.is_some();
        let counts = |rig: &Rig| {
            let conflicts = rig.stats.dropped(DropReason::SsrcConflict).get();
            (conflicts, rig.stats.received(PacketKind::Rtcp).get())
        };
        let before = counts(&self.rig);
        let is_accepted = self.deliver(to, source, packet);
        let after = counts(&self.rig);
        if is_remembered && after.1 > before.1 {
            if is_accepted {
                self.last_accepted = Some((to, source, packet.to_vec()));
            }
            if is_accepted || after.0 > before.0 {
                self.far_nonces.extend(nonce(packet));
            }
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
        if let Some(console) = self.console_of(from) {
            if let Some(packet) = console.seal_report(plain) {
                self.send(from, true, &packet);
            }
        } else if let Ok(packet) = self.controls[if from.upstream {
            ENDS
        } else {
            from.end as usize % ENDS
        }]
        .seal(plain)
            && rtcp::is_rtcp(&packet)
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
                    .change(|state| state.delete_call(&call.to_string()))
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
                let is_bridged =
                    !from.upstream && self.leg(from).is_some_and(|leg| leg.media_key.is_some());
                let voice = &mut self.voices[from.end as usize % ENDS][usize::from(is_bridged)];
                voice.next.0 = voice.next.0.saturating_add_signed(jump.into());
                let packet = voice.speak(if empty { b"" } else { b"voice" }).unwrap();
                self.send(from, false, &packet);
            }
            Step::ConsoleVoice {
                from,
                first,
                sequence,
                ssrc,
                rest,
            } => {
                let [high, low] = sequence.to_be_bytes();
                let header = [
                    0x80 | first & 0x3f,
                    96,
                    high,
                    low,
                    0,
                    0,
                    high,
                    low,
                    0,
                    0,
                    0,
                    ssrc,
                ];
                let plain = [&header[..], &rest].concat();
                let sealed = self
                    .console_of(from)
                    .and_then(|console| console.seal_voice(&plain, sequence, ssrc.into()));
                self.send(from, false, &sealed.unwrap_or(plain));
            }
            Step::Unprotected {
                from,
                is_control,
                packet,
            } => self.send(from, is_control, &packet),
            Step::NewSsrc { end } => {
                self.controls[end as usize % (ENDS + 1)].ssrc.0 ^= u32::from(end);
                for voice in &mut self.voices[end as usize % ENDS] {
                    voice.ssrc.0 ^= u32::from(end);
                }
            }
            Step::Replay => {
                if let Some((to, source, packet)) = self.last_accepted.clone() {
                    assert!(!self.deliver(to, source, &packet));
                }
            }
            Step::Reflect => {
                if let Some(sent) = self.last_sent.clone() {
                    let to = ([127, 0, 0, 1], sent.from.0).into();
                    let voice = |rig: &Rig| rig.stats.received(PacketKind::Media).get();
                    let before = voice(&self.rig);
                    self.spoken = sent.bytes.clone();
                    // Opaque mode cannot tell it from voice, once the hop has an RTCP port and another key.
                    assert!(!self.deliver(to, sent.to, &sent.bytes) || voice(&self.rig) > before);
                }
            }
            Step::Negotiate {
                from,
                uses_own,
                step,
            } => {
                let leg = self.leg(from);
                let hop = leg.and_then(|leg| {
                    if from.upstream {
                        leg.upstream.map(|hop| *hop)
                    } else {
                        Some(leg.peer)
                    }
                });
                let end = if from.upstream {
                    ENDS
                } else {
                    from.end as usize % ENDS
                };
                let control = &mut self.controls[end];
                if let Some(local) = hop.and_then(|hop| hop.local) {
                    control.ssrc.0 = if uses_own {
                        SEND_SSRC
                    } else {
                        local.receive_ssrc
                    };
                }
                let last = self
                    .last_sent
                    .as_ref()
                    .and_then(|sent| control.trailer(&sent.bytes).ok());
                if let Some((last, step)) = last.zip(step) {
                    let near = last.index.get().saturating_add_signed(step.into());
                    control.next_index = control.next_index.max(near);
                }
            }
            Step::FloorCommand { call, end, kind } => {
                let (call, leg) = (call.to_string(), (end as usize % ENDS).to_string().into());
                let _ = self.rig.change(|state| {
                    state.set_urgency(
                        &call,
                        if kind > 127 {
                            Urgency::Emergency
                        } else {
                            Urgency::Normal
                        },
                        None,
                    )
                });
                let order = [
                    FloorCommand::Grant,
                    FloorCommand::Revoke,
                    FloorCommand::Upgrade,
                    |_| FloorCommand::ApplicationPaging,
                ][kind as usize % 4](leg);
                let _ = self
                    .rig
                    .pipeline
                    .execute(&call, &order, self.rig.now, &mut self.rig.out);
            }
            Step::Wait { millis } => {
                self.rig.out.sent = self.rig.advance(Duration::from_millis(millis.into()))
            }
        }
        for sent in std::mem::take(&mut self.rig.out.sent) {
            self.check(&sent);
        }
    }

    fn check(&mut self, sent: &Sent) {
        if let Some(console) = self.console(sent.to) {
            return console.check(sent);
        }
        match sent.stream {
            _ if site_and_end(sent.to).0 == PLAIN => {}
            PacketKind::Rtcp | PacketKind::MbmsFloor | PacketKind::MbmsControl => {
                assert!(self.trailers.insert(*sent.bytes.last_chunk().unwrap()));
                assert!(!self.far_nonces.contains(&nonce(&sent.bytes).unwrap()));
                if sent.stream == PacketKind::Rtcp {
                    self.last_sent = Some(sent.clone());
                }
            }
            PacketKind::Media => self.check_group_voice(&sent.bytes),
            PacketKind::MbmsMedia => {
                self.check_group_voice(InnerPacket::parse(&sent.bytes).unwrap().1)
            }
            _ => {}
        }
    }

    fn check_group_voice(&mut self, packet: &[u8]) {
        if packet != self.spoken {
            let header = Header::parse(packet).unwrap();
            let nonce = (
                header.ssrc.0,
                header.sequence,
                *packet.last_chunk().unwrap(),
            );
            let first = self.group_voice.entry(nonce);
            assert_eq!(first.or_insert_with(|| packet.to_vec()), packet);
        }
    }
}

libfuzzer_sys::fuzz_target!(|steps: Vec<Step>| {
    let mut world = World::new();
    world.put(false, 0b100 | 1 << 11, [(0b1001, Kind::Ordinary); ENDS]);
    // Without floor control, so that voice crosses from the first step on.
    let kinds = [Kind::Ordinary, Kind::Bridged, Kind::Sdes(0), Kind::Sdes(2)];
    world.put(true, 1 << 10, kinds.map(|kind| (1, kind)));
    assert!(world.rig.state.call("true").unwrap().decryptable);
    steps.into_iter().for_each(|step| world.take(step));
});
