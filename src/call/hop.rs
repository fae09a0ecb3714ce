//! One side of a leg: the gateway's end of the path to a handset or a server.

use std::net::SocketAddr;

use super::{
    CallEvent, Datagram, DropReason, HopPlan, Lane, Name, Path, Port, Selector, Sender, Side,
    Stream,
    addresses::Addresses,
    budget::Bucket,
    checkpoint::HopCheckpoint,
    context::Context,
    control_keys::ControlKeys,
    diagnosis::Diagnosis,
    media_streams::MediaStreams,
    status::{HopCounters, HopStatus},
};
use crate::{
    floor::frame::{App, Compound},
    keys::Mki,
    srtp::{Freshness, PacketBuffer, Ssrc, rtcp},
};

/// An RTCP receiver report with no report blocks, up to its SSRC.
pub(super) const EMPTY_REPORT: [u8; 4] = [0x80, 201, 0, 1];

#[derive(Debug)]
pub(super) struct Hop {
    leg: Name,
    side: Side,
    pub ssrc: Ssrc,
    media_port: Port,
    floor_port: Port,
    keys: ControlKeys,
    allow_unencrypted: bool,
    pub addresses: Addresses,
    pub sender: Sender,
    pub selectors: Box<[(Port, Selector)]>,
    pub streams: MediaStreams,
    pub waste: Bucket,
    pub media_allowance: Bucket,
    pub control_allowance: Bucket,
    pub counters: HopCounters,
    pub diagnosis: Diagnosis,
    /// Something worth a checkpoint has changed.
    pub dirty: bool,
    /// The far end is a console or recorder, which gets none of the call's RTCP.
    pub interworks: bool,
}

impl Hop {
    pub fn new(leg: Name, side: Side, plan: HopPlan, resume: Option<HopCheckpoint>) -> Self {
        let resume = resume.unwrap_or_default();
        Self {
            leg,
            side,
            ssrc: plan.ssrc,
            media_port: plan.media.port,
            floor_port: plan.floor.port,
            addresses: Addresses::new(&plan, resume.latch),
            keys: ControlKeys::new(plan.keys, &resume.retired_keys),
            allow_unencrypted: plan.allow_unencrypted,
            sender: plan.sender,
            selectors: plan.selectors,
            streams: MediaStreams::resume(&resume.streams),
            waste: Bucket::default(),
            media_allowance: Bucket::default(),
            control_allowance: Bucket::default(),
            counters: HopCounters::default(),
            diagnosis: Diagnosis::default(),
            dirty: false,
            interworks: false,
        }
    }

    /// Takes on a new plan and keeps all that packets have taught the hop.
    pub fn replan(&mut self, plan: HopPlan) {
        self.addresses.replan(&plan);
        self.keys.replan(plan.keys);
        self.ssrc = plan.ssrc;
        self.media_port = plan.media.port;
        self.floor_port = plan.floor.port;
        self.allow_unencrypted = plan.allow_unencrypted;
        self.sender = plan.sender;
        self.selectors = plan.selectors;
        self.dirty = true;
    }

    pub fn signalled_paths(&self) -> impl Iterator<Item = Path> {
        let ports = [self.media_port, self.floor_port].into_iter();
        ports
            .zip(self.addresses.signalled())
            .map(|(port, remote)| Path { port, remote })
    }

    /// `voice_mki` reads an SRTP packet's MKI, whose place only the call knows.
    pub fn count_drop(
        &mut self,
        reason: DropReason,
        datagram: &Datagram,
        voice_mki: impl FnOnce() -> Option<Mki>,
    ) {
        self.counters.dropped += 1;
        self.diagnosis.refuse(reason, datagram.source, || {
            if rtcp::is_rtcp(datagram.bytes) {
                self.keys.mki_in(datagram.bytes)
            } else {
                voice_mki()
            }
        });
    }

    /// Accepts an RTCP datagram and leaves its clear form in `plain`.
    pub fn open_control<'a>(
        &mut self,
        datagram: &Datagram,
        lane: Lane,
        plain: &'a mut PacketBuffer,
        context: &mut Context,
    ) -> Result<Compound<'a>, DropReason> {
        let source = datagram.source;
        let admitted = match lane {
            Lane::Report => {
                source == self.addresses.media() || self.addresses.admits_proof_from(source)
            }
            _ if self.addresses.may_move() && !self.keys.is_clear() => true,
            // A selector holds only a digest of an IPv6 address.
            _ => source == self.addresses.signalled()[1],
        };
        if !admitted || (source != self.addresses.floor() && !context.limits.allows(source.ip())) {
            return Err(DropReason::WrongSource);
        }
        if self.keys.is_clear() {
            if rtcp::sender(datagram.bytes) == Some(self.ssrc) {
                return Err(DropReason::Reflected);
            }
            plain
                .try_extend_from_slice(datagram.bytes)
                .map_err(|_| DropReason::TooLarge)?;
        } else {
            let opened = self.keys.open(
                datagram.bytes,
                self.allow_unencrypted,
                plain,
                &mut self.waste,
                context,
            )?;
            if opened.adopted {
                self.dirty = true;
                context.event(Some(&self.leg), CallEvent::KeyAdopted { side: self.side });
            }
            if opened.freshness == Freshness::Newest {
                self.follow(lane, source, context);
            }
        }
        Compound::parse(plain).map_err(|_| DropReason::Malformed)
    }

    /// Takes note of the source of a packet that is allowed to move the far end.
    pub fn follow(&mut self, lane: Lane, address: SocketAddr, context: &mut Context) {
        if !self.addresses.may_move() {
            return;
        }
        let before = self.addresses.latch();
        let (moved, stream) = match lane {
            Lane::Floor => (
                self.addresses.prove_floor(address, context.moment),
                Stream::Floor,
            ),
            Lane::Media | Lane::Report => (
                self.addresses.hear_media(address, context.moment),
                Stream::Media,
            ),
        };
        self.dirty |= self.addresses.latch() != before;
        if moved {
            context.event(
                Some(&self.leg),
                CallEvent::Latched {
                    side: self.side,
                    stream,
                    address,
                },
            );
        }
    }

    pub fn send_media(&mut self, packet: &[u8], context: &mut Context) {
        self.counters.media_sent += 1;
        self.diagnosis.bytes_sent += packet.len() as u64;
        context.out.send(
            self.media_port,
            self.addresses.media(),
            Stream::Media,
            &[packet],
        );
    }

    /// Sends RTCP packets as one datagram under the hop's own SSRC and key.
    pub fn send_control<'a>(
        &mut self,
        packets: impl IntoIterator<Item = &'a [u8]>,
        lane: Lane,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let mut buffer = PacketBuffer::new();
        stamp(packets, self.ssrc, &mut buffer)?;
        if buffer.is_empty() || self.interworks {
            return Ok(());
        }
        if !self.keys.is_clear() {
            self.keys
                .sealer(context.now.unix_millis())
                .ok_or(DropReason::KeyInactive)?
                .seal(&mut buffer, context)?;
        }
        self.transmit_control(&buffer, lane, context);
        Ok(())
    }

    /// Sends RTCP that is ready for the wire.
    pub fn transmit_control(&mut self, datagram: &[u8], lane: Lane, context: &mut Context) {
        let (port, to) = match lane {
            Lane::Floor => (self.floor_port, self.addresses.floor()),
            Lane::Media | Lane::Report => (self.media_port, self.addresses.media()),
        };
        self.counters.floor_sent += 1;
        self.diagnosis.bytes_sent += datagram.len() as u64;
        context.out.send(port, to, Stream::Floor, &[datagram]);
    }

    /// Sends a message of the gateway's own making.
    pub fn originate(&mut self, message: &[u8], context: &mut Context) {
        if let Err(reason) = self.send_control([message], Lane::Floor, context) {
            context.stats.unsent(reason).add(1);
        }
    }

    pub fn checkpoint(&self) -> HopCheckpoint {
        HopCheckpoint {
            latch: self.addresses.latch(),
            retired_keys: self.keys.retired().collect(),
            streams: self.streams.marks(),
        }
    }

    pub fn status(&self) -> HopStatus {
        HopStatus {
            media: self.addresses.media(),
            floor: self.addresses.floor(),
            media_streams: self.streams.iter().count(),
            roc: self
                .streams
                .iter()
                .next()
                .map(|stream| stream.window.newest().roc().0),
            packets: self.counters,
            diagnosis: self.diagnosis.view(),
        }
    }
}

/// Writes `packets` so that the SSRC which enters the nonce is ours. Control messages get it in
/// their header; other RTCP, whose SSRCs mean something, gets an empty report in front.
pub(super) fn stamp<'a>(
    packets: impl IntoIterator<Item = &'a [u8]>,
    ssrc: Ssrc,
    buffer: &mut PacketBuffer,
) -> Result<(), DropReason> {
    let ssrc = ssrc.0.to_be_bytes();
    for packet in packets {
        let is_control = App::parse(packet).is_some_and(|app| app.name.is_mission_critical());
        let parts: &[&[u8]] = match (is_control, buffer.is_empty()) {
            (true, _) => &[&packet[..4], &ssrc, &packet[8..]],
            (false, true) => &[&EMPTY_REPORT, &ssrc, packet],
            (false, false) => &[packet],
        };
        for part in parts {
            buffer
                .try_extend_from_slice(part)
                .map_err(|_| DropReason::TooLarge)?;
        }
    }
    Ok(())
}
