//! The streams that the gateway itself protects for one crypto domain.
//!
//! No nonce repeats, whatever a sender does: each stream spends one of its key's durable indexes on
//! an SSRC that no other index gives (see [`crate::srtp::SsrcPermutation`]), and numbers its own packets.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;

use super::{
    Opened, PayloadTypes, Protection, User,
    numbering::{MAX_LAG, Numbering, Source, Timing},
    renumber,
    sdes::Cipher,
};
use crate::{
    keys::{KeySerial, Mki},
    media::{DropReason, Event, context::Context},
    srtp::{
        PacketBuffer, SendIndex, SessionKey, Ssrc,
        rtp::{self, Header, Layout},
    },
};

/// Twice the talkers that a call can have.
const MAX_STREAMS: usize = 16;
/// A server sends each of its listeners a copy, and these may lag this many packets.
const KEPT_COPIES: usize = 8;
/// Without floor control, the next talker continues a console's stream after this long.
const HANDOVER: Duration = Duration::from_millis(60);
/// People pick small numbers, so those up to this one are left to them.
const HAND_PICKED_SSRCS: u32 = 0xffff;
const PADDING: u8 = 0x20;
const MARKER: u8 = 0x80;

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
    ssrc: Ssrc,
    /// Under a GMK, whose GUK-ID it has. A console's streams belong to nobody.
    user: User,
    /// It is for the next voice of its user, whatever SSRC that comes with.
    reserved: bool,
    /// The leg that its last packet came in on.
    leg: Option<usize>,
    numbering: Numbering,
    sealing: Sealing,
}

#[derive(Debug)]
pub(super) struct Egress {
    pub protection: Protection,
    pub payload_types: Option<PayloadTypes>,
    streams: Vec<Stream>,
    /// The latest that the crypto domain's own members have sent with, under what may be our master keys.
    foreign_ssrcs: ArrayVec<Ssrc, MAX_STREAMS>,
    copies: Vec<(Option<Label>, PacketBuffer)>,
    next_copy: usize,
}

impl Egress {
    pub(super) fn new(protection: Protection) -> Self {
        let kept = if protection.is_group() {
            KEPT_COPIES
        } else {
            1
        };
        Self {
            protection,
            payload_types: None,
            streams: Vec::with_capacity(MAX_STREAMS),
            foreign_ssrcs: ArrayVec::new(),
            copies: vec![Default::default(); kept],
            next_copy: 0,
        }
    }

    /// Streams go on for as long as their key and layout stay.
    pub(super) fn replan(&mut self, protection: Protection) {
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

    pub(super) fn sends_with(&self, ssrc: Ssrc) -> bool {
        self.streams.iter().any(|stream| stream.ssrc == ssrc)
    }

    pub(super) fn sends_for(&self, leg: usize, ssrc: Ssrc) -> bool {
        self.streams
            .iter()
            .any(|stream| (stream.leg, stream.ssrc) == (Some(leg), ssrc))
    }

    pub(super) fn avoid(&mut self, ssrc: Ssrc) {
        if !self.foreign_ssrcs.contains(&ssrc) {
            if self.foreign_ssrcs.is_full() {
                self.foreign_ssrcs.remove(0);
            }
            self.foreign_ssrcs.push(ssrc);
        }
    }

    /// The SSRC that `user`'s next voice will have in this group. `named` is the one that it is
    /// thought to come with.
    pub(super) fn reserve(
        &mut self,
        user: &str,
        named: Ssrc,
        context: &mut Context,
    ) -> Result<Ssrc, DropReason> {
        self.end_streams_of_former_keys(context)?;
        let is_named = |stream: &Stream| {
            stream
                .numbering
                .source
                .is_some_and(|source| source.ssrc == named)
        };
        let own = self
            .streams
            .iter()
            .enumerate()
            .filter(|(_, stream)| *stream.user == *user);
        let likeliest = own
            .max_by_key(|(_, stream)| (is_named(stream), stream.reserved, stream.numbering.heard));
        let position = match likeliest {
            Some((position, _)) => position,
            None => self.start_stream(user, named, context)?,
        };
        let (ssrc, now) = (self.streams[position].ssrc, context.now.instant);
        for stream in self
            .streams
            .iter_mut()
            .filter(|stream| *stream.user == *user)
        {
            stream.reserved = stream.ssrc == ssrc;
        }
        // Any other that has fallen silent would be found first if its source came back.
        self.streams.retain(|stream| {
            stream.ssrc == ssrc || *stream.user != *user || now < stream.numbering.heard + MAX_LAG
        });
        Ok(ssrc)
    }

    /// The floor has a single talker, who is to continue a console's first stream.
    pub(super) fn hand_over(&mut self) {
        if !self.protection.is_group() {
            self.streams.truncate(1);
            self.streams
                .iter_mut()
                .for_each(|stream| stream.reserved = true);
        }
    }

    pub(super) fn protect(
        &mut self,
        opened: &Opened,
        context: &mut Context,
    ) -> Result<&[u8], DropReason> {
        let (header, now) = (Header::parse(&opened.rtp)?, context.now.instant);
        let source = Source {
            domain: opened.domain,
            ssrc: header.ssrc,
            talker: opened.talker,
        };
        self.end_streams_of_former_keys(context)?;
        let is_copy = |&(from, sequence, made): &Label| {
            (from, sequence) == (source, header.sequence) && now < made + MAX_LAG
        };
        if let Some(position) = self
            .copies
            .iter()
            .position(|(label, _)| label.as_ref().is_some_and(is_copy))
        {
            return Ok(&self.copies[position].1);
        }
        let &[first, second, _, _, a, b, c, d] =
            opened.rtp.first_chunk().ok_or(DropReason::Malformed)?;
        let position = self.stream_for(source, &opened.user, context)?;
        let stream = &mut self.streams[position];
        let timing = Timing {
            timestamp: u32::from_be_bytes([a, b, c, d]),
            marker: second & MARKER != 0,
            follows_grant: stream.reserved,
        };
        let numbers = stream
            .numbering
            .next(source, header.sequence, timing, now)?;
        (stream.reserved, stream.leg) = (false, Some(opened.leg));

        self.next_copy = (self.next_copy + 1) % self.copies.len();
        let (label, packet) = &mut self.copies[self.next_copy];
        *label = None;
        packet.clear();
        let marker = if numbers.is_discontinuous { MARKER } else { 0 };
        let second = self
            .payload_types
            .map_or(second, |types| renumber(second, types.call, types.own));
        let fields: [&[u8]; 5] = [
            &[0x80 | first & PADDING, second | marker],
            &(numbers.index.0 as u16).to_be_bytes(),
            &numbers.timestamp.to_be_bytes(),
            &stream.ssrc.0.to_be_bytes(),
            &opened.rtp[header.len..],
        ];
        fields
            .iter()
            .try_for_each(|field| packet.try_extend_from_slice(field))
            .map_err(|_| DropReason::TooLarge)?;
        match &mut stream.sealing {
            Sealing::Group(_, session, mki, layout) => {
                rtp::protect(session, *layout, *mki, numbers.index.roc(), packet)?
            }
            Sealing::Sdes(cipher) => cipher.protect(numbers.index, packet)?,
            Sealing::Plain => {}
        }
        *label = Some((source, header.sequence, now));
        Ok(packet)
    }

    fn end_streams_of_former_keys(&mut self, context: &Context) -> Result<(), DropReason> {
        if let Protection::Group(keys, ..) = &self.protection {
            let present = super::sending_key(keys, context)?.0.serial;
            self.streams.retain(
                |stream| matches!(stream.sealing, Sealing::Group(key, ..) if key == present),
            );
        }
        Ok(())
    }

    /// `user` is empty if the talker is not known.
    fn stream_for(
        &mut self,
        source: Source,
        user: &str,
        context: &mut Context,
    ) -> Result<usize, DropReason> {
        let (now, is_group) = (context.now.instant, self.protection.is_group());
        let user = if is_group { user } else { "" };
        let is_own = |stream: &Stream| {
            stream.numbering.source == Some(source) && (user.is_empty() || *stream.user == *user)
        };
        let is_free = |stream: &Stream| {
            *stream.user == *user
                && (stream.reserved || !is_group && now >= stream.numbering.heard + HANDOVER)
        };
        let streams = || self.streams.iter();
        match streams()
            .position(is_own)
            .or_else(|| streams().position(is_free))
        {
            Some(position) => Ok(position),
            None => self.start_stream(user, source.ssrc, context),
        }
    }

    fn start_stream(
        &mut self,
        user: &str,
        theirs: Ssrc,
        context: &mut Context,
    ) -> Result<usize, DropReason> {
        let stalest = (0..self.streams.len())
            .filter(|_| self.streams.len() >= MAX_STREAMS)
            .min_by_key(|&position| {
                (
                    self.streams[position].reserved,
                    self.streams[position].numbering.heard,
                )
            });
        // A sender that keeps changing its SSRC must not use up the key's indexes.
        if let Some(position) = stalest.filter(|&position| *self.streams[position].user == *user) {
            return Ok(position);
        }
        let owner = User::from(user).map_err(|_| DropReason::WrongTalker)?;
        let (ssrc, sealing) = match &self.protection {
            Protection::Group(..) if user.is_empty() => return Err(DropReason::WrongTalker),
            Protection::Group(keys, layout, service) => {
                let (live, index) = super::sending_key(keys, context)?;
                let (key, csb) = (&live.key, live.key.guk_id(user));
                let session = SessionKey::for_rtp(&key.master_key(key.cs_id(*service, true), csb));
                (
                    unused_ssrc(index, &self.foreign_ssrcs, context)?,
                    Sealing::Group(
                        live.serial,
                        session,
                        Mki::new(layout.mki, key.id, csb),
                        *layout,
                    ),
                )
            }
            Protection::Sdes { send, index, .. } => {
                let ssrc = unused_ssrc(index, &self.foreign_ssrcs, context)?;
                (ssrc, Sealing::Sdes(Box::new(Cipher::new(send, ssrc)?)))
            }
            // Nothing is encrypted, so any SSRC will do that is not in use.
            Protection::Plain => {
                let mut ssrc = Ssrc(!theirs.0);
                while self.sends_with(ssrc) || self.foreign_ssrcs.contains(&ssrc) {
                    ssrc.0 = ssrc.0.wrapping_add(1);
                }
                (ssrc, Sealing::Plain)
            }
        };
        if let Some(position) = stalest {
            self.streams.remove(position);
        }
        let numbering = Numbering::new(context.now.instant);
        self.streams.push(Stream {
            ssrc,
            user: owner,
            reserved: false,
            leg: None,
            numbering,
            sealing,
        });
        Ok(self.streams.len() - 1)
    }
}

/// An SSRC that the gateway has never sent with under the key of `index`, and is not `taken`.
pub(super) fn unused_ssrc(
    index: &SendIndex,
    taken: &[Ssrc],
    context: &mut Context,
) -> Result<Ssrc, DropReason> {
    loop {
        let drawn = index.draw().map_err(|_| DropReason::NoIndex)?;
        if index.signals_refill(drawn) {
            context.out.event(Event::IndexLow);
        }
        let ssrc = index.permutation().ssrc(drawn);
        if ssrc.0 > HAND_PICKED_SSRCS && !taken.contains(&ssrc) {
            return Ok(ssrc);
        }
    }
}
