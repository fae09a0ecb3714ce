//! All the calls of one worker.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use arrayvec::ArrayVec;
use foldhash::HashMap;
use slab::Slab;

use super::{
    CallChange, CallReport, CallStatus, CommandError, Datagram, DropReason, Event, FloorCommand,
    FloorStatus, LegStatus, Limits, Name, Now, Output, PacketKind, SendFailure, SessionError,
    SessionStatus, Stats, Unsent,
    call::{Call, read_ahead::Step},
    checks,
    context::{Context, Silence},
    demux::{Demux, hop_index::HopRef, port_table::Candidates},
    hop::{keepalive, streams::SpareStreams},
    rate_limit::{Bucket, moment::Moment},
    verify::cache::VerifiedCache,
};
use crate::{
    floor::{frame::Compound, server::SpareDetails},
    prefetch::prefetch,
    session,
    srtp::{self, MAX_PACKET_LEN, rtcp, rtp::Header},
    stun,
};

/// Timers that fall this close together fire in one pass over the calls.
const TIMER_SLACK: Duration = Duration::from_millis(2);
/// At most one refused or unsent packet of each reason is reported in this time.
const SAMPLE_INTERVAL: Duration = Duration::from_secs(10);
/// One report covers about this many legs, so that packets wait only briefly.
const LEGS_PER_REPORT: usize = 256;
/// Header, tag and a short MKI; SRTCP's index word makes up for its shorter header.
const MIN_PROTECTED_LEN: usize = 32;

/// The calls of one worker.
#[derive(Debug)]
pub struct Pipeline {
    calls: Slab<Call>,
    names: HashMap<Name, usize>,
    /// By place in `calls`. Kept apart so that a call can lend its name while it is changed.
    call_names: Vec<Name>,
    demux: Demux,
    /// By call. Kept apart so that finding the timers that are due reads little memory.
    deadlines: Vec<Option<Instant>>,
    /// No later than the earliest of `deadlines`, give or take the slack.
    wake_at: Option<Instant>,
    limits: Limits,
    stats: Arc<Stats>,
    /// The time of the first input.
    started: Option<Instant>,
    failure_budget: Bucket,
    spare_streams: SpareStreams,
    spare_details: SpareDetails,
    verified_cache: Box<VerifiedCache>,
    /// Some key may have been dropped since the key schedules were last wiped.
    replanned: bool,
    sampled: [Option<Instant>; DropReason::ALL.len()],
    sampled_unsent: [Option<Instant>; SendFailure::ALL.len()],
}

impl Pipeline {
    /// The state of this many packets fits the first-level cache.
    pub const READ_AHEAD: usize = 16;

    pub fn new(limits: Limits, stats: Arc<Stats>) -> Self {
        Self {
            calls: Slab::new(),
            names: HashMap::default(),
            call_names: Vec::new(),
            demux: Demux::default(),
            deadlines: Vec::new(),
            wake_at: None,
            limits,
            stats,
            started: None,
            failure_budget: Bucket::default(),
            spare_streams: SpareStreams::default(),
            spare_details: SpareDetails::default(),
            verified_cache: Box::default(),
            replanned: false,
            sampled: [None; DropReason::ALL.len()],
            sampled_unsent: [None; SendFailure::ALL.len()],
        }
    }

    /// Makes it cheaper to [`Self::receive`] these next. It changes nothing. `expect` hears where
    /// those that are relayed will likely go.
    pub fn read_ahead(
        &self,
        datagrams: &ArrayVec<Datagram, { Self::READ_AHEAD }>,
        expect: Option<impl Fn(SocketAddr)>,
    ) {
        let mut probes = ArrayVec::<_, { 2 * Self::READ_AHEAD }>::new();
        for datagram in datagrams {
            self.demux.probe(datagram, |probe| {
                prefetch(probe.entry);
                // A packet that is left out is only slower.
                let _ = probes.try_push(probe);
            });
        }
        let hops: ArrayVec<_, { 2 * Self::READ_AHEAD }> =
            probes.iter().filter_map(|probe| probe.hop()).collect();
        for hop in &hops {
            prefetch(&self.deadlines[hop.call()]);
        }
        for step in Step::ALL {
            for hop in &hops {
                self.calls[hop.call()].read_ahead(step, hop.leg(), hop.side());
            }
        }
        let Some(expect) = expect else {
            return;
        };
        for hop in &hops {
            if let Some(address) = self.calls[hop.call()].relays_to(hop.leg(), hop.side()) {
                expect(address);
            }
        }
    }

    /// Handles one datagram. False if it is refused, and so counted under exactly one reason.
    pub fn receive(&mut self, datagram: &Datagram, now: Now, out: &mut dyn Output) -> bool {
        let (stream, candidates) = self.classify(datagram);
        self.stats.received(stream).add(1);
        let delivered = match candidates {
            Ok(candidates) => self.deliver(&candidates, datagram, now, out),
            Err(_) if is_unprotected_keepalive(stream, datagram.bytes) => {
                self.deliver_keepalive(datagram, now, out)
            }
            Err(reason) => Err((reason, None)),
        };
        let Err((reason, hop)) = delivered else {
            return true;
        };
        let reason = match reason {
            DropReason::UnknownKey
                if stream == PacketKind::Rtcp && Compound::parse(datagram.bytes).is_ok() =>
            {
                DropReason::Unencrypted
            }
            DropReason::UnknownKey if datagram.bytes.len() < MIN_PROTECTED_LEN => {
                DropReason::Malformed
            }
            reason => reason,
        };
        self.stats.dropped(reason).add(1);
        if let Some(hop) =
            hop.or_else(|| self.demux.meant_for(datagram, stream == PacketKind::Rtcp))
        {
            self.calls[hop.call()].count_drop(hop.leg(), hop.side(), reason, datagram);
        }
        if takes_sample(&mut self.sampled[reason as usize], now) {
            out.event(Event::Refused {
                reason,
                port: datagram.port,
                source: datagram.source,
            });
        }
        false
    }

    /// Counts a datagram that could not be sent on its hop, and reports a sample of them.
    pub fn note_unsent(&mut self, datagram: &Unsent, now: Now, out: &mut dyn Output) {
        let owner = datagram.hop.and_then(|at| {
            let leg = self.calls.get_mut(at.call())?.legs.get_mut(at.leg())?;
            let is_counted = leg.hop_mut(at.side())?.count_unsent(datagram);
            is_counted.then_some((&self.call_names[at.call()], &leg.name))
        });
        if takes_sample(&mut self.sampled_unsent[datagram.cause as usize], now) {
            out.event(Event::Unsent {
                datagram: *datagram,
                owner: owner.map(|(call, leg)| (call.clone(), leg.clone())),
            });
        }
    }

    /// Fires the timers that are due.
    pub fn tick(&mut self, now: Now, out: &mut dyn Output) {
        if self.wake_at.is_none_or(|wake_at| now.instant < wake_at) {
            return;
        }
        for place in 0..self.deadlines.len() {
            if self.deadlines[place].is_some_and(|deadline| deadline <= now.instant) {
                self.with_call(place, now, None, out, |call, _, context| call.tick(context));
            }
        }
        self.wake_at = self
            .deadlines
            .iter()
            .flatten()
            .min()
            .map(|&next| next.max(now.instant + TIMER_SLACK));
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.wake_at
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn set_limits(&mut self, limits: Limits) {
        self.limits = limits;
    }

    /// Creates or changes a call.
    pub fn apply(&mut self, change: CallChange, now: Now, out: &mut dyn Output) {
        srtp::prepare_key_schedules();
        self.spare_streams.refill();
        self.spare_details.refill();
        self.replanned = true;
        let place = *self
            .names
            .entry(change.name.clone())
            .or_insert_with(|| self.calls.insert(Call::default()));
        match self.call_names.get_mut(place) {
            Some(name) => *name = change.name.clone(),
            None => self.call_names.push(change.name.clone()),
        }
        self.deadlines
            .resize(self.deadlines.len().max(place + 1), None);
        self.with_call(place, now, None, out, |call, demux, context| {
            call.change(place, change, demux, context)
        });
    }

    /// To be called when the validity of one of the call's keys has been changed.
    pub fn review_keys(&mut self, name: &str, now: Now, out: &mut dyn Output) {
        if let Some(&place) = self.names.get(name) {
            self.with_call(place, now, None, out, |call, _, context| {
                call.review_keys(context)
            });
        }
    }

    pub fn remove(&mut self, name: &str, now: Now, out: &mut dyn Output) {
        let Some(place) = self.names.remove(name) else {
            return;
        };
        self.with_call(place, now, None, out, |call, demux, context| {
            call.end(place, demux, context)
        });
        self.calls.remove(place);
        self.replanned = true;
        self.deadlines[place] = None;
    }

    /// Removes a call that goes on at another node, so its peers must not hear that it has ended.
    pub fn abandon(&mut self, name: &str, now: Now) {
        self.remove(name, now, &mut Silence);
    }

    /// Abandons every call, and returns their last reports.
    pub fn abandon_all(&mut self, now: Now) -> Vec<CallReport> {
        let (reports, names) = (self.take_all_reports(), self.names.keys());
        for name in names.cloned().collect::<Vec<_>>() {
            self.abandon(&name, now);
        }
        reports
    }

    pub fn execute(
        &mut self,
        name: &str,
        command: &FloorCommand,
        now: Now,
        out: &mut dyn Output,
    ) -> Result<(), CommandError> {
        let place = *self.names.get(name).ok_or(CommandError::NoCall)?;
        self.with_call(place, now, None, out, |call, _, context| {
            let outcome = call.command_transmissions(command, context);
            outcome.unwrap_or_else(|| call.execute(command, context))
        })
    }

    /// Gives a command to a leg's pre-established session, and returns its state afterwards.
    pub fn command_session(
        &mut self,
        call: &str,
        leg: &str,
        command: session::Command,
        now: Now,
        out: &mut dyn Output,
    ) -> Result<SessionStatus, SessionError> {
        let place = *self.names.get(call).ok_or(SessionError::NoCall)?;
        self.with_call(place, now, None, out, |call, _, context| {
            call.command_session(leg, command, context)
        })
    }

    /// The report of one call, ahead of its turn.
    pub fn take_report(&mut self, name: &str) -> Option<CallReport> {
        let place = *self.names.get(name)?;
        self.calls[place].take_report(&self.call_names[place])
    }

    pub(crate) fn has_call(&self, name: &str) -> bool {
        self.names.contains_key(name)
    }

    pub fn status(&self, name: &str) -> Option<CallStatus> {
        Some(self.calls[*self.names.get(name)?].status())
    }

    pub fn leg_status(&self, call: &str, leg: &str) -> Option<LegStatus> {
        self.calls[*self.names.get(call)?].leg_status(leg)
    }

    pub fn floor_status(&self, name: &str) -> Result<FloorStatus, CommandError> {
        let call = *self.names.get(name).ok_or(CommandError::NoCall)?;
        self.calls[call]
            .floor_status()
            .ok_or(CommandError::NoFloorControl)
    }

    /// The reports of some calls from `cursor` on, and where to go on from. Start with 0.
    pub fn take_reports(&mut self, cursor: usize) -> (Vec<CallReport>, Option<usize>) {
        if cursor == 0 && !self.calls.is_empty() {
            self.spare_streams.refill();
            self.spare_details.refill();
        }
        if cursor == 0 && std::mem::take(&mut self.replanned) {
            srtp::wipe_key_schedules();
        }
        let mut reports = Vec::new();
        let mut legs = 0;
        for position in cursor..self.deadlines.len() {
            if legs >= LEGS_PER_REPORT {
                return (reports, Some(position));
            }
            if let Some(call) = self.calls.get_mut(position) {
                legs += if call.may_have_changed {
                    call.legs.len().max(1)
                } else {
                    0
                };
                reports.extend(call.take_report(&self.call_names[position]));
            }
        }
        (reports, None)
    }

    /// Earlier reports may not have been stored.
    pub fn report_all_again(&mut self) {
        self.calls
            .iter_mut()
            .for_each(|(_, call)| call.report_all_again());
    }

    /// For a pipeline that no packet is waiting for.
    pub fn take_all_reports(&mut self) -> Vec<CallReport> {
        let calls = self.calls.iter_mut();
        calls
            .filter_map(|(place, call)| call.take_report(&self.call_names[place]))
            .collect()
    }

    /// What kind of packet this is, and the hops that it may be for.
    #[inline]
    fn classify(&self, datagram: &Datagram) -> (PacketKind, Result<Candidates, DropReason>) {
        let stream = match datagram.bytes {
            packet if rtcp::is_rtcp(packet) => PacketKind::Rtcp,
            packet if Header::parse(packet).is_ok() => PacketKind::Media,
            _ => PacketKind::Other,
        };
        if datagram.bytes.len() > MAX_PACKET_LEN {
            return (stream, Err(DropReason::TooLarge));
        }
        if stream == PacketKind::Other {
            return (stream, Err(DropReason::Malformed));
        }
        let candidates = self.demux.find(datagram, stream == PacketKind::Rtcp);
        if stream == PacketKind::Rtcp
            && candidates.is_err()
            && let Some(candidates) = self.hops_without_rtcp_mux(datagram)
        {
            return (PacketKind::Media, Ok(candidates));
        }
        (stream, candidates)
    }

    /// With the marker set, payload types 64 to 95 look like RTCP. They are RTP all the same where
    /// RTCP has a port of its own (RFC 5761 4).
    fn hops_without_rtcp_mux(&self, datagram: &Datagram) -> Option<Candidates> {
        Header::parse(datagram.bytes).ok()?;
        let mut candidates = self.demux.find(datagram, false).ok()?;
        candidates.retain(|(at, _)| {
            let leg = self.calls[at.call()].legs.get(at.leg());
            leg.and_then(|leg| leg.hop(at.side()))
                .is_some_and(|hop| !hop.multiplexes_rtcp(datagram.port))
        });
        (!candidates.is_empty()).then_some(candidates)
    }

    /// `None` unless the datagram is an ICE check that names a hop. Other STUN is a keep-alive.
    #[inline(never)]
    fn deliver_check(
        &mut self,
        datagram: &Datagram,
        now: Now,
        out: &mut dyn Output,
    ) -> Option<Result<(), (DropReason, Option<HopRef>)>> {
        let message = stun::Message::parse(datagram.bytes).ok()?;
        let (recipient, _) = message.ufrags()?;
        let at = self.demux.by_ufrag(recipient)?;
        let arrived = Some(datagram.arrived);
        let outcome = self.with_call(at.call(), now, arrived, out, |call, demux, context| {
            let leg = call.legs.get_mut(at.leg());
            let hop = leg.and_then(|leg| leg.hop_mut(at.side()));
            let hop = hop.ok_or(DropReason::Unexpected)?;
            checks::receive(hop, demux, &message, datagram, context)
        });
        Some(outcome.map_err(|reason| (reason, Some(at))))
    }

    /// A keep-alive that no hop can be found for is still no error: behind NAT, nothing in it says
    /// whose it is.
    fn deliver_keepalive(
        &mut self,
        datagram: &Datagram,
        now: Now,
        out: &mut dyn Output,
    ) -> Result<(), (DropReason, Option<HopRef>)> {
        if let Some(outcome) = self.deliver_check(datagram, now, out) {
            return outcome;
        }
        let Some(hop) = self.demux.by_source(datagram) else {
            self.stats.keepalives.add(1);
            return Ok(());
        };
        let arrived = Some(datagram.arrived);
        self.with_call(hop.call(), now, arrived, out, |call, _, context| {
            call.receive_keepalive(hop.leg(), hop.side(), datagram, context)
        })
        .map_err(|reason| (reason, Some(hop)))
    }

    #[inline]
    fn deliver(
        &mut self,
        candidates: &Candidates,
        datagram: &Datagram,
        now: Now,
        out: &mut dyn Output,
    ) -> Result<(), (DropReason, Option<HopRef>)> {
        let mut refusal: Option<(DropReason, HopRef)> = None;
        for &(hop, channel) in candidates {
            let outcome = self.with_call(
                hop.call(),
                now,
                Some(datagram.arrived),
                out,
                |call, _, context| call.receive(hop.leg(), hop.side(), channel, datagram, context),
            );
            let Err(reason) = outcome else { return Ok(()) };
            refusal = refusal
                .filter(|&(earlier, _)| earlier.or(reason) == earlier)
                .or(Some((reason, hop)));
        }
        refusal.map_or(Ok(()), |(reason, hop)| Err((reason, Some(hop))))
    }

    /// Runs `action` on a call, then brings its timer and the queue gauge up to date.
    fn with_call<T>(
        &mut self,
        place: usize,
        now: Now,
        arrived: Option<Duration>,
        out: &mut dyn Output,
        action: impl FnOnce(&mut Call, &mut Demux, &mut Context) -> T,
    ) -> T {
        let name = &self.call_names[place];
        let call = &mut self.calls[place];
        let queued = call.queue_depth();
        call.may_have_changed = true;
        let mut context = Context {
            sent_to_servers: 0,
            now,
            moment: Moment::of(now.instant, *self.started.get_or_insert(now.instant)),
            arrived,
            call: name,
            limits: &self.limits,
            stats: &self.stats,
            out,
            failure_budget: &mut self.failure_budget,
            spare_streams: &mut self.spare_streams,
            spare_details: &mut self.spare_details,
            verified_cache: &mut self.verified_cache,
        };
        if call.key_review.is_some_and(|review| review.is_due(now)) {
            call.review_keys(&mut context);
        }
        let result = action(call, &mut self.demux, &mut context);
        self.stats
            .queue_depth
            .add(call.queue_depth() as i64 - queued as i64);
        self.deadlines[place] = call.next_deadline();
        self.wake_at = self.wake_at.into_iter().chain(self.deadlines[place]).min();
        result
    }
}

/// Whether a sample is due, given when the `last` was taken. If so, it counts as taken.
fn takes_sample(last: &mut Option<Instant>, now: Now) -> bool {
    let is_due = last.is_none_or(|at| now.instant >= at + SAMPLE_INTERVAL);
    if is_due {
        *last = Some(now.instant);
    }
    is_due
}

fn is_unprotected_keepalive(stream: PacketKind, packet: &[u8]) -> bool {
    match stream {
        PacketKind::Media => {
            Header::parse(packet).is_ok_and(|it| keepalive::is_empty_rtp(it, packet))
        }
        PacketKind::Other => packet.len() <= MAX_PACKET_LEN && keepalive::is_empty_or_stun(packet),
        _ => false,
    }
}
