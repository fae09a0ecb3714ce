//! The keys that protect one hop's RTCP, and the change from one to the next.

use std::{cmp::Reverse, sync::Arc};

use super::{header_ssrc, own_packets::OwnPackets};
use crate::{
    floor::frame::Compound,
    keys::{CsId, CsbId, KeySerial, LiveKey, Mki, MkiForm, UnixMillis},
    media::{Datagram, DropReason, Event, context::Context, rate_limit::Bucket},
    srtp::{
        Freshness, PacketBuffer, SendIndex, SessionKey, SrtcpIndex, StreamLease, Traffic, rtcp,
    },
};

/// Everything needed to send SRTCP under one key.
#[derive(Debug)]
pub struct SrtcpSender {
    pub live: Arc<LiveKey>,
    pub session: Arc<SessionKey>,
    pub mki: Mki,
    pub index: Arc<SendIndex>,
}

impl SrtcpSender {
    /// The only place where the pipeline encrypts, and so the only place that makes a nonce.
    pub(crate) fn seal(
        &self,
        buffer: &mut PacketBuffer,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        if !self.live.is_active(context.now.unix_millis()) {
            return Err(DropReason::KeyInactive);
        }
        let index = self.index.draw().map_err(|_| DropReason::NoIndex)?;
        if self.index.signals_refill(index) {
            context.out.event(Event::IndexLow);
        }
        Ok(rtcp::protect(&self.session, self.mki, index, buffer)?)
    }
}

/// Everything needed to receive SRTCP under one key.
#[derive(Debug)]
pub struct SrtcpReceiver {
    pub form: MkiForm,
    pub cs: CsId,
    /// What `session` was derived for. Under a GMK, a long MKI may name another member.
    pub csb: CsbId,
    pub session: Arc<SessionKey>,
    pub streams: StreamLease,
    /// Present if the far end is, or may be, another hop of the gateway.
    pub own_packets: Option<Box<OwnPackets>>,
}

#[derive(Debug)]
pub struct SrtcpKey {
    pub sender: SrtcpSender,
    pub receiver: SrtcpReceiver,
    pub phase: KeyPhase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyPhase {
    Current,
    /// The hop had this key before its present one.
    Previous,
    /// Former, and the far end has left it behind.
    Retired,
}

impl SrtcpKey {
    fn serial(&self) -> KeySerial {
        self.sender.live.serial
    }
}

/// What a hop lets in beside fresh, encrypted packets.
#[derive(Clone, Copy)]
pub(crate) struct Admission {
    pub unencrypted: bool,
    /// Packets of a stream that may have been forgotten.
    pub maybe_forgotten: bool,
    /// The packet comes from one of the far end's addresses.
    pub is_far_end: bool,
}

pub(crate) struct Opened {
    /// It is the newest of its stream, and cannot be a copy of one that has been forgotten.
    pub proves_source: bool,
    /// This packet ended the use of the former keys.
    pub adopted: bool,
}

/// Present keys first, the named one at their head; then former keys, newest first.
#[derive(Debug)]
pub(crate) struct SrtcpKeys {
    keys: Box<[SrtcpKey]>,
}

impl SrtcpKeys {
    pub(crate) fn new(mut keys: Vec<SrtcpKey>, retired: &[KeySerial]) -> Self {
        for key in &mut keys {
            if key.phase == KeyPhase::Previous && retired.contains(&key.serial()) {
                key.phase = KeyPhase::Retired;
            }
        }
        Self { keys: keys.into() }
    }

    /// Takes on a new plan's keys. Those that stay keep their live streams.
    pub(crate) fn replan(&mut self, mut keys: Vec<SrtcpKey>) {
        for key in &mut keys {
            let same = |old: &&mut SrtcpKey| {
                old.serial() == key.serial() && old.receiver.cs == key.receiver.cs
            };
            if let Some(old) = self.keys.iter_mut().find(same) {
                key.receiver.streams.inherit(&mut old.receiver.streams);
                if let (Some(new), Some(old)) =
                    (&mut key.receiver.own_packets, &mut old.receiver.own_packets)
                {
                    new.inherit(old);
                }
            }
        }
        *self = Self::new(keys, &self.retired().collect::<Vec<_>>());
    }

    pub(crate) fn is_clear(&self) -> bool {
        self.keys.is_empty()
    }

    /// Whether the hop is clear, or has a key that it may use now.
    pub(crate) fn are_usable(&self, now: UnixMillis) -> bool {
        let is_usable =
            |key: &SrtcpKey| key.phase != KeyPhase::Retired && key.sender.live.is_active(now);
        self.is_clear() || self.keys.iter().any(is_usable)
    }

    /// The next activation or expiry among the keys.
    pub(crate) fn next_change(&self, now: UnixMillis) -> Option<UnixMillis> {
        let changes = self.keys.iter();
        changes
            .filter_map(|key| key.sender.live.next_change(now))
            .min()
    }

    /// Whether the named key has had more streams than can be remembered.
    pub(crate) fn have_forgotten(&self) -> bool {
        let named = self.keys.first();
        named.is_some_and(|key| key.receiver.streams.has_forgotten())
    }

    pub(crate) fn mki_in(&self, packet: &[u8]) -> Option<Mki> {
        Mki::split_last(packet, self.keys.first()?.receiver.form).map(|(_, mki)| mki)
    }

    pub(crate) fn retired(&self) -> impl Iterator<Item = KeySerial> {
        let retired = self
            .keys
            .iter()
            .filter(|key| key.phase == KeyPhase::Retired);
        retired.map(SrtcpKey::serial)
    }

    /// Protects an RTCP datagram that starts with the hop's SSRC.
    pub(crate) fn seal(
        &self,
        buffer: &mut PacketBuffer,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let key = self
            .sending_key(context.now.unix_millis())
            .ok_or(DropReason::KeyInactive)?;
        if !key.receiver.streams.may_send_from(key.sender.index.next()) {
            return Err(DropReason::SsrcConflict);
        }
        key.sender.seal(buffer, context)
    }

    /// The active key with the latest activation. Until a new key is active, the former one.
    fn sending_key(&self, now: UnixMillis) -> Option<&SrtcpKey> {
        if let [only] = &self.keys[..] {
            return Some(only);
        }
        let usable = || {
            self.keys
                .iter()
                .filter(|key| key.sender.live.is_active(now) && key.phase != KeyPhase::Retired)
        };
        let present = usable()
            .filter(|key| key.phase == KeyPhase::Current)
            .min_by_key(|key| Reverse(key.sender.live.activates_at()));
        present.or_else(|| usable().next())
    }

    /// Checks, authenticates and commits an SRTCP packet, and leaves its RTCP in `plain`.
    pub(crate) fn open(
        &mut self,
        datagram: &Datagram,
        admission: Admission,
        plain: &mut PacketBuffer,
        failure_budget: &mut Bucket,
        context: &mut Context,
    ) -> Result<Opened, DropReason> {
        let mut verdict = DropReason::UnknownKey;
        for position in 0..self.keys.len() {
            let key = &mut self.keys[position];
            if key.phase == KeyPhase::Retired {
                continue;
            }
            match open_with(key, datagram, admission, plain, failure_budget, context) {
                Ok(proves_source) => {
                    let adopted = key.phase == KeyPhase::Current && self.retire_formers();
                    return Ok(Opened {
                        proves_source,
                        adopted,
                    });
                }
                Err(reason) => verdict = verdict.or(reason),
            }
        }
        Err(verdict)
    }

    fn retire_formers(&mut self) -> bool {
        let formers = self
            .keys
            .iter_mut()
            .filter(|key| key.phase == KeyPhase::Previous);
        formers.map(|key| key.phase = KeyPhase::Retired).count() > 0
    }
}

/// Returns whether the packet proves its source.
fn open_with(
    key: &mut SrtcpKey,
    datagram: &Datagram,
    admission: Admission,
    plain: &mut PacketBuffer,
    failure_budget: &mut Bucket,
    context: &mut Context,
) -> Result<bool, DropReason> {
    let packet = datagram.bytes;
    let (live, receiver) = (&key.sender.live, &mut key.receiver);
    if Mki::split_last(packet, receiver.form).is_none_or(|(_, mki)| mki.key != live.key.id)
        || live.is_withdrawn()
    {
        return Err(DropReason::UnknownKey);
    }
    let sealed = rtcp::Sealed::parse(packet, receiver.form)?;
    if !live.is_active(context.now.unix_millis()) {
        return Err(DropReason::KeyInactive);
    }
    if !sealed.encrypted && !admission.unencrypted {
        return Err(DropReason::Unencrypted);
    }
    let link = receiver.own_packets.as_mut().filter(|own| {
        own.is_from_link(sealed.ssrc, datagram, admission.is_far_end, context.limits)
            && receiver.streams.is_sent_with(sealed.ssrc)
    });
    if link.is_none() {
        receiver.streams.check(sealed.ssrc, sealed.index)?;
    }

    plain.clear();
    plain
        .try_extend_from_slice(packet)
        .map_err(|_| DropReason::TooLarge)?;
    let rtcp = match sealed.mki.talker.filter(|&talker| talker != receiver.csb) {
        None => sealed.open(&receiver.session, plain)?,
        Some(_) if !context.may_try_key(*failure_budget) => return Err(DropReason::OverBudget),
        Some(talker) => {
            let session = SessionKey::for_rtcp(&live.key.master_key(receiver.cs, talker));
            sealed
                .open(&session, plain)
                .inspect_err(|_| context.charge_failure(failure_budget))?
        }
    };
    let is_control = Compound::parse(rtcp)
        .map_err(|_| DropReason::Malformed)?
        .has_control();
    let len = rtcp.len();
    if let Some(link) = link {
        link.commit(datagram.port, sealed.index)?;
        plain.truncate(len);
        return Ok(true);
    }
    if sealed.index.get() >= SrtcpIndex::FIRST_OF_GATEWAY && receiver.streams.is_shared(sealed.ssrc)
    {
        // Anyone can send our own packets back, so only one that cannot be ours may stop us.
        if header_ssrc::could_be_stamped(rtcp) && !key.sender.index.is_undrawn(sealed.index) {
            return Err(DropReason::Reflected);
        }
        receiver.streams.contest(sealed.ssrc, sealed.index);
        return Err(DropReason::SsrcConflict);
    }
    let is_maybe_forgotten = receiver.streams.may_be_forgotten(sealed.ssrc);
    if is_maybe_forgotten && !admission.maybe_forgotten {
        return Err(DropReason::WrongSource);
    }
    plain.truncate(len);

    let traffic = if is_control {
        Traffic::Control
    } else {
        Traffic::Report
    };
    let now = context.now.instant;
    let freshness = receiver
        .streams
        .commit(sealed.ssrc, sealed.index, traffic, now)?;
    Ok(freshness == Freshness::Newest && !is_maybe_forgotten)
}
