//! What goes into the pipeline beside its calls, and where its results go.

use std::{
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use ipnet::IpNet;

use super::{
    CallEvent, Event, HopRef, Name, PacketKind, Port, SendFailure, Stats,
    hop::streams::SpareStreams,
    rate_limit::{Bucket, Rate, moment::Moment},
    verify::cache::VerifiedCache,
};
use crate::{floor::server::SpareDetails, keys::UnixMillis, srtp::WindowSize};

/// Timers run on `instant`; key validity and arrival stamps are on `wall`.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub instant: Instant,
    /// Since 1970.
    pub wall: Duration,
}

impl Now {
    pub fn unix_millis(self) -> UnixMillis {
        UnixMillis(self.wall.as_millis() as u64)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub port: Port,
    pub source: SocketAddr,
    /// When it reached the host, on the clock of [`Now::wall`].
    pub arrived: Duration,
    pub bytes: &'a [u8],
}

/// A datagram that was given to an [`Output`], and that the kernel has refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unsent {
    pub hop: Option<HopRef>,
    pub port: Port,
    pub to: SocketAddr,
    pub stream: PacketKind,
    pub len: usize,
    pub cause: SendFailure,
    pub os_error: i32,
}

pub trait Output {
    /// Sends one datagram, made of `parts` end to end.
    fn send(&mut self, from: Port, to: SocketAddr, stream: PacketKind, parts: &[&[u8]]);

    /// Sends a datagram that a hop has counted as sent. An output that can fail names the hop in
    /// the [`Unsent`].
    fn send_for(
        &mut self,
        _hop: HopRef,
        from: Port,
        to: SocketAddr,
        stream: PacketKind,
        packet: &[u8],
    ) {
        self.send(from, to, stream, &[packet]);
    }

    fn event(&mut self, event: Event);
}

pub(super) struct Silence;

impl Output for Silence {
    fn send(&mut self, _: Port, _: SocketAddr, _: PacketKind, _: &[&[u8]]) {}
    fn event(&mut self, _: Event) {}
}

/// The settings that apply to every call.
#[derive(Clone, Debug)]
pub struct Limits {
    pub replay_window: WindowSize,
    /// Where an address may move to. Empty allows everywhere.
    pub allowed_destinations: Vec<IpNet>,
    /// The addresses that the gateway binds or advertises, and its range of ports.
    pub own_hosts: Vec<IpAddr>,
    pub own_ports: RangeInclusive<u16>,
    pub talker_packets_per_s: u32,
    pub floor_messages_per_s: u32,
    pub relay_packets_per_s: u32,
    pub failed_attempts_per_s: u32,
    /// How long a busy worker lets media gather.
    pub batch_wait: Duration,
    /// For the inner header of MB2-U.
    pub traffic_class: u8,
    pub multicast_ttl: u8,
}

/// Video takes about ten times the packets of voice.
const VIDEO_ALLOWANCE: u32 = 10;

impl Limits {
    /// How many packets a second a member of a controlling call may send on a stream with video.
    pub(crate) fn video_packets_per_s(&self) -> u32 {
        self.talker_packets_per_s.saturating_mul(VIDEO_ALLOWANCE)
    }

    /// Whether `address` could be one of the gateway's own ports.
    pub(crate) fn is_own(&self, address: SocketAddr) -> bool {
        self.own_ports.contains(&address.port()) && self.own_hosts.contains(&address.ip())
    }

    pub fn allows(&self, ip: IpAddr) -> bool {
        self.allowed_destinations.is_empty()
            || self
                .allowed_destinations
                .iter()
                .any(|net| net.contains(&ip))
    }
}

/// A whole worker has the failure budget of this many hops.
const FAILURE_BUDGETS_PER_WORKER: u32 = 20;

/// Lent to a call for the length of one input.
pub(crate) struct Context<'a> {
    pub now: Now,
    /// The same, for keeping.
    pub moment: Moment,
    /// When the packet at hand arrived. `None` for a timer or a floor command.
    pub arrived: Option<Duration>,
    pub call: &'a Name,
    pub limits: &'a Limits,
    pub stats: &'a Stats,
    pub out: &'a mut dyn Output,
    /// The worker's budget for attempts that fail.
    pub failure_budget: &'a mut Bucket,
    pub spare_streams: &'a mut SpareStreams,
    pub spare_details: &'a mut SpareDetails,
    pub verified_cache: &'a mut VerifiedCache,
    /// SRTCP packets that the input at hand has caused to be sent to servers.
    pub sent_to_servers: u32,
}

impl Context<'_> {
    pub(crate) fn event(&mut self, leg: Option<&Name>, event: CallEvent) {
        self.out.event(Event::Call {
            call: self.call.clone(),
            leg: leg.cloned(),
            event,
        });
    }

    /// Whether a hop may try a key derivation or a ROC search that could fail. A hop with no
    /// recent failure always may, so an attack on other hops cannot lock its new talkers out.
    pub(crate) fn may_try_key(&self, hop: Bucket) -> bool {
        let now = self.moment;
        hop.is_full(now) || (hop.has_room(now) && self.failure_budget.has_room(now))
    }

    pub(crate) fn charge_failure(&mut self, hop: &mut Bucket) {
        let per_hop = self.limits.failed_attempts_per_s;
        hop.take(Rate::per_second(per_hop), 1, self.moment);
        self.failure_budget.take(
            Rate::per_second(per_hop.saturating_mul(FAILURE_BUDGETS_PER_WORKER)),
            1,
            self.moment,
        );
    }
}
