//! Verify mode: authenticates a copy of each media packet under its talker's key.

pub(super) mod cache;

use arrayvec::ArrayString;

use super::{
    DropReason, MediaKey, MediaPlan, MediaSource,
    context::Context,
    hop::streams::{MediaStreams, Talker},
    rate_limit::Bucket,
};
use crate::{
    keys::{CsbId, Key, Mki, Purpose, Service},
    prefetch::prefetch,
    srtp::{Freshness, PacketIndex, Roc, SessionKey, rtp::Sealed},
};

/// How far the ROC is searched when it is not carried: about three hours of unseen speech.
pub(super) const ROC_SEARCH: u32 = 8;
/// With a short MKI and no other clue, this many of the call's users are tried.
pub(super) const ROSTER_SEARCH: usize = 32;
const MAX_CACHED_TALKERS: usize = 16;

#[derive(Debug)]
pub(super) struct Verifier {
    plan: MediaPlan,
    service: Service,
    /// Only keys that have authenticated a packet. Losing one costs a derivation and nothing else.
    /// The latest talker comes first.
    sessions: Vec<(Talker, SessionKey)>,
    /// The user that the last Floor Taken named.
    announced: Box<ArrayString<255>>,
}

/// The hop that a packet came in on, and the call around it.
pub(super) struct Arrival<'a> {
    pub sender: &'a MediaSource,
    pub streams: &'a MediaStreams,
    pub roster: &'a mut dyn Iterator<Item = &'a MediaSource>,
    pub failure_budget: &'a mut Bucket,
}

/// An authentic packet that has not been recorded yet.
pub(super) struct Verified {
    pub talker: Talker,
    pub index: PacketIndex,
    pub freshness: Freshness,
    pub sealed: Sealed,
}

impl Verifier {
    pub(super) fn new(plan: MediaPlan, service: Service, earlier: Option<Self>) -> Self {
        let announced = earlier.map(|earlier| earlier.announced).unwrap_or_default();
        Self {
            plan,
            service,
            sessions: Vec::new(),
            announced,
        }
    }

    pub(super) fn reserve(&mut self, legs: usize) {
        self.sessions.reserve_exact(
            (legs + 1)
                .min(MAX_CACHED_TALKERS)
                .saturating_sub(self.sessions.len()),
        );
    }

    pub(super) fn prefetch_keys(&self) {
        self.plan
            .keys
            .iter()
            .take(1)
            .for_each(|key| prefetch(&*key.live));
        self.sessions.iter().take(1).for_each(prefetch);
    }

    /// Of the latest talker.
    pub(super) fn prefetch_schedule(&self) {
        if let Some((_, session)) = self.sessions.first() {
            session.prefetch();
        }
    }

    pub(super) fn mki_in(&self, packet: &[u8]) -> Option<Mki> {
        Sealed::parse(packet, self.plan.layout)
            .ok()
            .map(|sealed| sealed.mki)
    }

    pub(super) fn announce(&mut self, user: &str) {
        *self.announced = ArrayString::from(user).unwrap_or_default();
    }

    pub(super) fn verify(
        &mut self,
        packet: &[u8],
        arrival: &mut Arrival,
        context: &mut Context,
    ) -> Result<Verified, DropReason> {
        let sealed = Sealed::parse(packet, self.plan.layout)?;
        let mut verdict = DropReason::UnknownKey;
        let mut derived = None;
        for key in self
            .plan
            .keys
            .iter()
            .filter(|key| key.live.key.id == sealed.mki.key)
        {
            let mut attempt = Attempt {
                verifier: self,
                key,
                packet,
                sealed,
                derived: &mut derived,
            };
            match attempt.run(arrival, context) {
                Ok(verified) => {
                    self.remember(verified.talker, derived.take());
                    return Ok(verified);
                }
                Err(reason) => verdict = verdict.or(reason),
            }
        }
        Err(verdict)
    }

    /// Decrypts a packet that has just been verified. Also returns its talker, if that is one of
    /// `users` or the one whom Floor Taken named.
    pub(super) fn reveal<'a>(
        &'a self,
        verified: &Verified,
        packet: &'a mut [u8],
        users: impl Iterator<Item = &'a str>,
    ) -> Option<(&'a [u8], Option<&'a str>)> {
        let session = self.session_of(verified.talker)?;
        let key = &self
            .plan
            .keys
            .iter()
            .find(|key| key.live.serial == verified.talker.key)?
            .live
            .key;
        let talker = users
            .chain([self.announced.as_str()])
            .find(|user| key.guk_id(user) == verified.talker.csb);
        Some((
            verified
                .sealed
                .open(session, verified.index.roc(), packet)
                .ok()?,
            talker,
        ))
    }

    fn session_of(&self, talker: Talker) -> Option<&SessionKey> {
        let cached = self.sessions.iter().find(|(cached, _)| *cached == talker);
        cached.map(|(_, session)| session)
    }

    /// Moves the talker to the front. One whose key had to be `derived` may push the last out.
    fn remember(&mut self, talker: Talker, derived: Option<SessionKey>) {
        if let Some(session) = derived {
            if self.sessions.len() == self.sessions.capacity() {
                self.sessions.pop();
            }
            self.sessions.push((talker, session));
        }
        if let Some(position @ 1..) = self
            .sessions
            .iter()
            .position(|(cached, _)| *cached == talker)
        {
            self.sessions[..=position].rotate_right(1);
        }
    }

    fn announced_guk_id(&self, key: &Key) -> Option<CsbId> {
        (!self.announced.is_empty()).then(|| key.guk_id(&self.announced))
    }
}

/// One packet, tried under one key.
struct Attempt<'a> {
    verifier: &'a Verifier,
    key: &'a MediaKey,
    packet: &'a [u8],
    sealed: Sealed,
    /// The session key of the last talker tried, if it had to be derived.
    derived: &'a mut Option<SessionKey>,
}

impl Attempt<'_> {
    fn run(
        &mut self,
        arrival: &mut Arrival,
        context: &mut Context,
    ) -> Result<Verified, DropReason> {
        let live = &*self.key.live;
        let superseded = |successor| {
            arrival
                .streams
                .iter()
                .any(|stream| stream.talker.key == successor)
        };
        if live.is_withdrawn() || self.key.successor.is_some_and(superseded) {
            return Err(DropReason::UnknownKey);
        }
        if !live.is_active(context.now.unix_millis()) {
            return Err(DropReason::KeyInactive);
        }
        if live.key.purpose != Purpose::Gmk {
            return self.as_talker(live.key.id.into(), arrival, context);
        }
        let own = arrival.sender.guk_id(live.serial);
        match (self.sealed.mki.talker, own) {
            (Some(named), _) if arrival.sender.guk_id_enforced && Some(named) != own => {
                Err(DropReason::WrongTalker)
            }
            (Some(named), _) => self.as_talker(named, arrival, context),
            (None, Some(own)) if !arrival.sender.is_server => self.as_talker(own, arrival, context),
            (None, _) => self.as_anyone(arrival, context),
        }
    }

    /// A short MKI leaves the talker to be known "by other means" (TS 33.180 7.4.2): the SSRC's
    /// history, the last Floor Taken, or failing those the call's members.
    fn as_anyone(
        &mut self,
        arrival: &mut Arrival,
        context: &mut Context,
    ) -> Result<Verified, DropReason> {
        let (verifier, live, ssrc) = (self.verifier, &*self.key.live, self.sealed.header.ssrc);
        let known = arrival
            .streams
            .iter()
            .find(|stream| stream.ssrc == ssrc && stream.talker.key == live.serial);
        let known = known.map(|stream| stream.talker.csb);
        let mut clues = known
            .into_iter()
            .chain(std::iter::once_with(|| verifier.announced_guk_id(&live.key)).flatten());
        let mut verdict = DropReason::AuthFailed;
        loop {
            let mut from_roster = || {
                let allowed = context.may_try_key(*arrival.failure_budget);
                allowed
                    .then(|| (&mut arrival.roster).find_map(|sender| sender.guk_id(live.serial)))?
            };
            let Some(csb) = clues.next().or_else(&mut from_roster) else {
                return Err(verdict);
            };
            match self.as_talker(csb, arrival, context) {
                Ok(verified) => return Ok(verified),
                Err(reason) => verdict = verdict.or(reason),
            }
        }
    }

    fn as_talker(
        &mut self,
        csb: CsbId,
        arrival: &mut Arrival,
        context: &mut Context,
    ) -> Result<Verified, DropReason> {
        let (verifier, live, sealed) = (self.verifier, &*self.key.live, self.sealed);
        let (ssrc, sequence) = (sealed.header.ssrc, sealed.header.sequence);
        let talker = Talker {
            key: live.serial,
            cs: live
                .key
                .cs_id(verifier.service, arrival.sender.is_initiator),
            csb,
        };
        let stream = arrival
            .streams
            .iter()
            .find(|stream| stream.ssrc == ssrc && stream.talker == talker);
        let check = |index| {
            stream.map_or(Ok(Freshness::Newest), |stream| {
                stream.window.check(index, context.limits.replay_window)
            })
        };
        let expected = match sealed.carried_roc {
            Some(roc) => PacketIndex::new(roc, sequence),
            // A new key does not reset the ROC (RFC 3711 3.3.1), so the SSRC's other streams count.
            None => {
                match stream.or_else(|| arrival.streams.iter().find(|stream| stream.ssrc == ssrc)) {
                    Some(stream) => stream.window.newest().nearest(sequence),
                    None => PacketIndex::new(arrival.sender.start_roc, sequence),
                }
            }
        };
        let may_try_key = context.may_try_key(*arrival.failure_budget);
        let searches = sealed.carried_roc.is_none() && may_try_key;
        if !searches {
            check(expected)?;
        }

        *self.derived = None;
        let session = match verifier.session_of(talker) {
            Some(session) => session,
            None => {
                let is_expected = || {
                    stream.is_some()
                        || live.key.purpose != Purpose::Gmk
                        || arrival.sender.guk_id(live.serial) == Some(csb)
                        || verifier.announced_guk_id(&live.key) == Some(csb)
                };
                if !may_try_key && !is_expected() {
                    return Err(DropReason::OverBudget);
                }
                self.derived
                    .insert(SessionKey::for_rtp(&live.key.master_key(talker.cs, csb)))
            }
        };
        let mut open = |roc| -> Result<Verified, DropReason> {
            let index = PacketIndex::new(roc, sequence);
            let freshness = check(index)?;
            context
                .verified_cache
                .authenticate(self.packet, &sealed, talker, session, roc)?;
            Ok(Verified {
                talker,
                index,
                freshness,
                sealed,
            })
        };
        let outcome = open(expected.roc()).or_else(|reason| {
            let ahead =
                (1..=ROC_SEARCH).filter_map(|step| expected.roc().0.checked_add(step).map(Roc));
            let restarted = Some(arrival.sender.start_roc)
                .filter(|&roc| stream.is_none() && roc != expected.roc());
            ahead
                .chain(restarted)
                .take_while(|_| searches)
                .find_map(|roc| open(roc).ok())
                .ok_or(reason)
        });
        if outcome.is_err() && (searches || self.derived.is_some()) {
            context.charge_failure(arrival.failure_budget);
        }
        outcome
    }
}
