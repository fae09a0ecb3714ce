//! The streams that the gateway itself protects for one realm.
//!
//! No nonce repeats, whatever a sender does: each stream spends one of its key's durable indexes on
//! an SSRC that the gateway has never used under that key, and counts its own packets in a window
//! that yields each number once.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;

use super::{Opened, Protection, sdes::Cipher};
use crate::{
    call::{DropReason, Event, context::Context},
    keys::{CsbId, KeySerial, Mki},
    srtp::{
        PacketBuffer, PacketIndex, ReplayWindow, SendIndex, SessionKey, Ssrc, WindowSize,
        rtp::{self, Header, Layout},
    },
};

/// Twice the talkers that a call can have.
const MAX_STREAMS: usize = 16;
/// A server sends each of its listeners a copy, and these may lag this many packets.
const KEPT_COPIES: usize = 8;
/// Loss and reordering within these bounds show through. Any other step counts as one.
const PLAUSIBLE_STEPS: std::ops::RangeInclusive<i16> = -100..=1000;
/// After this long, the next talker continues a console's stream instead of starting another.
const HANDOVER: Duration = Duration::from_millis(60);
const PADDING: u8 = 0x20;
const MARKER: u8 = 0x80;

/// Realm, SSRC and GUK-ID.
type Source = (usize, Ssrc, Option<CsbId>);

/// What a copy was made of, by its sequence number, and when.
type Label = (Source, u16, Instant);

#[derive(Debug)]
enum Sealing {
    Group(KeySerial, SessionKey, Mki, Layout),
    Sdes(Box<Cipher>),
    Plain,
}

#[derive(Debug)]
struct Stream {
    source: Source,
    /// The source's number for our newest packet.
    sequence: u16,
    ssrc: Ssrc,
    sent: ReplayWindow,
    timestamp_offset: u32,
    /// Our newest timestamp, and how far it was from the one before.
    timestamp: (u32, u32),
    heard: Instant,
    sealing: Sealing,
}

#[derive(Debug)]
pub(super) struct Outlet {
    pub protection: Protection,
    streams: ArrayVec<Stream, MAX_STREAMS>,
    copies: Vec<(Option<Label>, PacketBuffer)>,
    next_copy: usize,
}

impl Outlet {
    pub fn new(protection: Protection) -> Self {
        let kept = if matches!(protection, Protection::Group(..)) {
            KEPT_COPIES
        } else {
            1
        };
        Self {
            protection,
            streams: ArrayVec::new(),
            copies: vec![Default::default(); kept],
            next_copy: 0,
        }
    }

    /// Streams go on for as long as their key and layout stay.
    pub fn replan(&mut self, protection: Protection) {
        let stays = match (&self.protection, &protection) {
            (
                Protection::Group(_, old_layout, old_service),
                Protection::Group(_, layout, service),
            ) => (old_layout, old_service) == (layout, service),
            (Protection::Sdes { send: old, .. }, Protection::Sdes { send, .. }) => old == send,
            (old, new) => matches!((old, new), (Protection::Plain, Protection::Plain)),
        };
        if stays {
            self.protection = protection
        } else {
            *self = Self::new(protection)
        }
    }

    pub fn sends_with(&self, ssrc: Ssrc) -> bool {
        self.streams.iter().any(|stream| stream.ssrc == ssrc)
    }

    pub fn protect(&mut self, opened: &Opened, context: &mut Context) -> Result<&[u8], DropReason> {
        let (header, now) = (Header::parse(&opened.rtp)?, context.now.instant);
        let source = (opened.realm, header.ssrc, opened.talker);
        let is_copy = |&(from, sequence, made): &Label| {
            (from, sequence) == (source, header.sequence) && now < made + Duration::from_secs(1)
        };
        if let Some(position) = self
            .copies
            .iter()
            .position(|(label, _)| label.as_ref().is_some_and(is_copy))
        {
            return Ok(&self.copies[position].1);
        }
        let &[first, mut second, _, _, a, b, c, d] =
            opened.rtp.first_chunk().ok_or(DropReason::Malformed)?;
        let position = self.stream_for(source, header, opened, context)?;
        let (stream, timestamp) = (
            &mut self.streams[position],
            u32::from_be_bytes([a, b, c, d]),
        );
        let mut step = Some(header.sequence.wrapping_sub(stream.sequence).cast_signed())
            .filter(|step| PLAUSIBLE_STEPS.contains(step))
            .unwrap_or(1);
        if std::mem::replace(&mut stream.source, source) != source {
            (step, second) = (1, second | MARKER);
            stream.timestamp_offset = stream
                .timestamp
                .0
                .wrapping_add(stream.timestamp.1)
                .wrapping_sub(timestamp);
        }
        let index = PacketIndex(
            stream
                .sent
                .newest()
                .0
                .checked_add_signed(step.into())
                .ok_or(DropReason::TooOld)?,
        );
        stream.sent.check(index, WindowSize::MAX)?;
        stream.sent.commit(index);
        let timestamp = timestamp.wrapping_add(stream.timestamp_offset);
        if step > 0 {
            (stream.sequence, stream.heard, stream.timestamp) = (
                header.sequence,
                now,
                (
                    timestamp,
                    timestamp.wrapping_sub(stream.timestamp.0) / step as u32,
                ),
            );
        }

        self.next_copy = (self.next_copy + 1) % self.copies.len();
        let (label, packet) = &mut self.copies[self.next_copy];
        *label = None;
        packet.clear();
        let fields: [&[u8]; 5] = [
            &[0x80 | first & PADDING, second],
            &(index.0 as u16).to_be_bytes(),
            &timestamp.to_be_bytes(),
            &stream.ssrc.0.to_be_bytes(),
            &opened.rtp[header.len..],
        ];
        fields
            .iter()
            .try_for_each(|field| packet.try_extend_from_slice(field))
            .map_err(|_| DropReason::TooLarge)?;
        match &mut stream.sealing {
            Sealing::Group(_, session, mki, layout) => {
                rtp::protect(session, *layout, *mki, index.roc(), packet)?
            }
            Sealing::Sdes(cipher) => cipher.protect(packet)?,
            Sealing::Plain => {}
        }
        *label = Some((source, header.sequence, now));
        Ok(packet)
    }

    fn stream_for(
        &mut self,
        source: Source,
        header: Header,
        opened: &Opened,
        context: &mut Context,
    ) -> Result<usize, DropReason> {
        let (now, wall) = (context.now.instant, context.now.unix_millis());
        let group = match &self.protection {
            Protection::Group(keys, layout, service) => {
                let active = keys
                    .iter()
                    .filter(|(live, _)| live.is_active(wall))
                    .min_by_key(|(live, _)| std::cmp::Reverse(live.activates_at()));
                Some((active.ok_or(DropReason::KeyInactive)?, *layout, *service))
            }
            _ => None,
        };
        let has_key = |stream: &Stream| !matches!(stream.sealing, Sealing::Group(serial, ..) if group.is_some_and(|((live, _), ..)| live.serial != serial));
        let own = self
            .streams
            .iter()
            .position(|stream| stream.source == source && has_key(stream));
        let vacated = || {
            self.streams
                .iter()
                .position(|stream| group.is_none() && now >= stream.heard + HANDOVER)
        };
        if let Some(position) = own.or_else(vacated) {
            return Ok(position);
        }
        let (ssrc, sealing) = match (group, &self.protection) {
            (Some(_), _) if opened.user.is_empty() => return Err(DropReason::WrongTalker),
            (Some(((live, index), layout, service)), _) => {
                let (key, csb) = (&live.key, live.key.guk_id(&opened.user));
                let session = SessionKey::for_rtp(&key.master_key(key.cs_id(service, true), csb));
                (
                    unused_ssrc(index, context)?,
                    Sealing::Group(
                        live.serial,
                        session,
                        Mki::new(layout.mki, key.id, csb),
                        layout,
                    ),
                )
            }
            (_, Protection::Sdes { send, index, .. }) => (
                unused_ssrc(index, context)?,
                Sealing::Sdes(Box::new(Cipher::new(send)?)),
            ),
            // Nothing is encrypted, so any SSRC but the source's will do.
            _ => (Ssrc(!header.ssrc.0), Sealing::Plain),
        };
        if self.streams.is_full() {
            self.streams.swap_pop(
                (0..MAX_STREAMS)
                    .min_by_key(|&position| self.streams[position].heard)
                    .unwrap_or_default(),
            );
        }
        let (sequence, sent) = (
            header.sequence.wrapping_sub(1),
            ReplayWindow::starting_at(PacketIndex(0)),
        );
        self.streams.push(Stream {
            source,
            sequence,
            ssrc,
            sent,
            timestamp_offset: 0,
            timestamp: (0, 0),
            heard: now,
            sealing,
        });
        Ok(self.streams.len() - 1)
    }
}

fn unused_ssrc(index: &SendIndex, context: &mut Context) -> Result<Ssrc, DropReason> {
    let drawn = index.draw().map_err(|_| DropReason::NoIndex)?;
    if index.signals_refill(drawn) {
        context.out.event(Event::IndexLow);
    }
    // One to one, and far from the small numbers that people pick by hand.
    Ok(Ssrc((drawn.get() + 1).wrapping_mul(0x9e37_79b1)))
}
