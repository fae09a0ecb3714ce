//! Where a hop's far end is, and the proof it takes to move it.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use crate::{
    media::{Channel, Latching, Path, RtpPlan, rate_limit::moment::Moment},
    prefetch::prefetch,
};

/// A media address that has been silent this long may have been given up.
const MEDIA_SILENCE: Duration = Duration::from_secs(5);
/// A floor message vouches for unverifiable media from a new port for this long.
const PROOF_LIFETIME: Duration = Duration::from_secs(10);
/// Stands for an address that has not been signalled. No packet comes from it.
pub(crate) const UNKNOWN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// The far end's address for media, for reports or for floor control.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Remote {
    signalled: SocketAddr,
    current: SocketAddr,
    /// No packet of its own kind has come from `current` yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    unconfirmed: bool,
}

impl Remote {
    /// A latched address holds until another one is signalled.
    fn new(path: Path, earlier: Option<Self>) -> Self {
        match earlier {
            Some(earlier) if path.remote.is_none_or(|it| it == earlier.signalled) => earlier,
            _ => Self {
                signalled: path.remote.unwrap_or(UNKNOWN),
                current: path.remote.unwrap_or(UNKNOWN),
                unconfirmed: true,
            },
        }
    }

    fn confirm(&mut self, source: SocketAddr) {
        self.current = source;
        self.unconfirmed = false;
    }

    fn awaits_first_packet_from(&self, source: SocketAddr) -> bool {
        self.unconfirmed && source.ip() == self.signalled.ip()
    }
}

/// The part of [`Roaming`] that outlives a change of plan or a restart.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Latch {
    media: Remote,
    floor: Remote,
    /// `None` while reports go wherever media goes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rtcp: Option<Remote>,
    /// The host that has shown the hop's key most recently.
    proved: Option<IpAddr>,
    /// Floor control has moved and media has not followed yet.
    media_lags: bool,
}

/// Where each kind of packet is sent now.
#[derive(Debug)]
pub(crate) struct Addresses {
    media: SocketAddr,
    floor: SocketAddr,
    rtcp: SocketAddr,
    /// See [`Self::second_media`].
    has_second_media: bool,
    /// Only a hop that latches has it.
    roaming: Option<Box<Roaming>>,
}

#[derive(Debug)]
struct Roaming {
    latch: Latch,
    trusts_first_packet: bool,
    /// Floor control shares the media port, and so the far end has one address for both.
    multiplexed: bool,
    has_rtcp_port: bool,
    has_floor_control: bool,
    /// By channel, whether ICE has chosen the address.
    is_nominated: [bool; Channel::ALL.len()],
    /// When floor control last gave a proof that media has not yet spent.
    proved_at: Moment,
    media_heard: Moment,
}

/// What vouches for a media packet from a new address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Evidence {
    None,
    /// It is authentic under a key that other members hold too, and could be anyone's.
    GroupKey,
    /// It is authentic, and names this hop's user or direction.
    OwnVoice,
}

impl Latch {
    /// What floor control has proved, for a stream that is added to the hop later.
    pub(crate) fn for_new_stream(self) -> Self {
        let unknown = Remote {
            signalled: UNKNOWN,
            current: UNKNOWN,
            unconfirmed: true,
        };
        Self {
            media: unknown,
            rtcp: None,
            media_lags: false,
            ..self
        }
    }
}

impl Addresses {
    pub(crate) fn new(plan: RtpPlan, earlier: Option<Latch>) -> Self {
        let latches = plan.hop.latching != Latching::Off;
        let mut addresses = Self {
            media: plan.media.remote.unwrap_or(UNKNOWN),
            floor: plan.hop.floor.remote.unwrap_or(UNKNOWN),
            rtcp: plan.rtcp.remote.unwrap_or(UNKNOWN),
            has_second_media: false,
            roaming: latches.then(|| Box::new(Roaming::new(plan, earlier))),
        };
        addresses.roam(|_| {});
        addresses
    }

    pub(crate) fn replan(&mut self, plan: RtpPlan) {
        let earlier = std::mem::replace(self, Self::new(plan, self.latch()));
        if let (Some(new), Some(old)) = (&mut self.roaming, earlier.roaming) {
            new.proved_at = old.proved_at;
            new.media_heard = old.media_heard;
        }
    }

    /// Sets an address that ICE has nominated. From then on, no packet moves it.
    pub(crate) fn nominate(&mut self, channel: Channel, address: SocketAddr) {
        match channel {
            Channel::Media => self.media = address,
            Channel::Floor => self.floor = address,
            Channel::Report => self.rtcp = address,
        }
        let remote = Remote {
            signalled: address,
            current: address,
            unconfirmed: false,
        };
        self.roam(|roaming| {
            roaming.is_nominated[channel as usize] = true;
            match channel {
                Channel::Media => roaming.latch.media = remote,
                Channel::Floor => roaming.latch.floor = remote,
                Channel::Report => roaming.latch.rtcp = Some(remote),
            }
        });
    }

    pub(crate) fn may_move(&self) -> bool {
        self.roaming.is_some()
    }

    pub(crate) fn prefetch(&self) {
        self.roaming.as_deref().into_iter().for_each(prefetch);
    }

    #[inline]
    pub(crate) fn latch(&self) -> Option<Latch> {
        self.roaming.as_ref().map(|roaming| roaming.latch)
    }

    #[inline]
    pub(crate) fn current(&self, channel: Channel) -> Option<SocketAddr> {
        let address = match channel {
            Channel::Media => self.media,
            Channel::Floor => self.floor,
            Channel::Report => self.rtcp,
        };
        known(address)
    }

    pub(crate) fn signalled(&self, channel: Channel) -> Option<SocketAddr> {
        match &self.roaming {
            Some(roaming) => known(roaming.remote(channel).signalled),
            None => self.current(channel),
        }
    }

    /// The signalled media address, while only a report from another port of that host speaks
    /// against it. That is a NAT or an RTCP socket, and sending to both is right either way.
    #[inline]
    pub(crate) fn second_media(&self) -> Option<SocketAddr> {
        if self.has_second_media {
            self.signalled(Channel::Media)
        } else {
            None
        }
    }

    /// Whether one of the far end's addresses is `source`, or was signalled so.
    pub(crate) fn is_far_end(&self, source: SocketAddr) -> bool {
        let is_at =
            |channel| [self.current(channel), self.signalled(channel)].contains(&Some(source));
        Channel::ALL.into_iter().any(is_at)
    }

    /// Whether `host` is where the far end was signalled, is now, or has proved to be.
    pub(crate) fn is_far_host(&self, host: IpAddr) -> bool {
        let is_at = |address: Option<SocketAddr>| address.is_some_and(|it| it.ip() == host);
        let proved = self.latch().and_then(|latch| latch.proved);
        proved == Some(host)
            || Channel::ALL
                .into_iter()
                .any(|channel| is_at(self.current(channel)) || is_at(self.signalled(channel)))
    }

    /// Whether a packet of this kind from `source` is the first, on a hop that trusts the first.
    pub(crate) fn trusts_as_first(&self, channel: Channel, source: SocketAddr) -> bool {
        self.roaming.as_ref().is_some_and(|roaming| {
            roaming.trusts_first_packet && roaming.remote(channel).awaits_first_packet_from(source)
        })
    }

    /// Whether media from `source` is taken as the far end's.
    #[inline]
    pub(crate) fn admits_media(&self, source: SocketAddr, evidence: Evidence, now: Moment) -> bool {
        source == self.media
            || self
                .roaming
                .as_ref()
                .is_some_and(|roaming| roaming.lets_media_move(source, evidence, now))
    }

    /// Takes note of the newest control message that came to the floor control port.
    pub(crate) fn hear_floor(&mut self, source: SocketAddr, now: Moment) {
        self.hear(Channel::Floor, |roaming| roaming.hear_floor(source, now));
    }

    /// Takes note of media or a keep-alive from a source that was admitted.
    pub(crate) fn hear_media(&mut self, source: SocketAddr, now: Moment) {
        self.hear(Channel::Media, |roaming| roaming.hear_media(source, now));
    }

    /// Takes note of the newest report that came to the hop's own RTCP port.
    pub(crate) fn hear_report(&mut self, source: SocketAddr) {
        self.hear(Channel::Report, |roaming| roaming.hear_report(source));
    }

    /// Takes note of the newest report that came to the media port.
    pub(crate) fn hear_report_at_media_port(&mut self, source: SocketAddr, now: Moment) {
        self.hear(Channel::Media, |roaming| {
            roaming.hear_report_at_media_port(source, now)
        });
    }

    /// Runs a step that may move addresses, and tells `report` of each that it has moved. Returns
    /// whether there is anything new to store.
    #[inline]
    pub(crate) fn follow(
        &mut self,
        step: impl FnOnce(&mut Self),
        mut report: impl FnMut(Channel, SocketAddr),
    ) -> bool {
        let Some(before) = self.latch() else {
            return false;
        };
        let [media, floor, rtcp] = Channel::ALL.map(|channel| self.current(channel));
        step(self);
        if self.latch() == Some(before) {
            return false;
        }
        let mut announced = None;
        for (channel, earlier) in [
            (Channel::Floor, floor),
            (Channel::Media, media),
            (Channel::Report, rtcp),
        ] {
            // Addresses that are one and the same make one report.
            if let Some(address) = self.current(channel)
                && Some(address) != earlier
                && Some(address) != announced
            {
                announced = Some(address);
                report(channel, address);
            }
        }
        true
    }

    /// Runs the step for a packet that came to the port of `channel`.
    fn hear(&mut self, channel: Channel, step: impl FnOnce(&mut Roaming)) {
        self.roam(|roaming| {
            if !roaming.is_nominated[channel as usize] {
                step(roaming);
            }
        });
    }

    fn roam(&mut self, step: impl FnOnce(&mut Roaming)) {
        if let Some(roaming) = &mut self.roaming {
            step(roaming);
            self.media = roaming.latch.media.current;
            self.floor = roaming.latch.floor.current;
            self.rtcp = roaming.remote(Channel::Report).current;
            let media = roaming.latch.media;
            self.has_second_media = media.unconfirmed
                && media.current != media.signalled
                && media.current.ip() == media.signalled.ip();
        }
    }
}

#[inline]
fn known(address: SocketAddr) -> Option<SocketAddr> {
    (address.port() != UNKNOWN.port()).then_some(address)
}

impl Roaming {
    fn new(plan: RtpPlan, earlier: Option<Latch>) -> Self {
        let floor = Remote::new(plan.hop.floor, earlier.map(|latch| latch.floor));
        let same_floor = earlier.filter(|latch| latch.floor == floor);
        let multiplexed = plan.hop.floor.port == plan.media.port;
        let media = Remote::new(plan.media, earlier.map(|latch| latch.media));
        let has_rtcp_port = plan.rtcp.port != plan.media.port;
        let earlier_rtcp = earlier.and_then(|latch| latch.rtcp);
        let rtcp = if has_rtcp_port {
            Some(Remote::new(plan.rtcp, earlier_rtcp))
        } else {
            earlier_rtcp.filter(|rtcp| rtcp.signalled == media.signalled)
        };
        // Clear floor control can prove nothing, so media keeps to its signalled IP address.
        let given = plan.hop.keys.is_empty().then_some(floor.signalled.ip());
        Self {
            latch: Latch {
                media,
                floor,
                rtcp,
                proved: given.or(same_floor.and_then(|latch| latch.proved)),
                media_lags: same_floor.is_some_and(|latch| latch.media_lags),
            },
            trusts_first_packet: plan.hop.latching == Latching::FirstPacket,
            multiplexed,
            has_rtcp_port,
            has_floor_control: plan.hop.has_floor_control,
            is_nominated: Default::default(),
            proved_at: Moment::default(),
            media_heard: Moment::default(),
        }
    }

    fn remote(&self, channel: Channel) -> Remote {
        match channel {
            Channel::Media => self.latch.media,
            Channel::Floor => self.latch.floor,
            Channel::Report => self.latch.rtcp.unwrap_or(Remote {
                unconfirmed: true,
                ..self.latch.media
            }),
        }
    }

    fn media_is_silent(&self, now: Moment) -> bool {
        now >= self.media_heard + MEDIA_SILENCE
    }

    fn lets_media_move(&self, source: SocketAddr, evidence: Evidence, now: Moment) -> bool {
        let latch = &self.latch;
        if self.is_nominated[Channel::Media as usize] {
            return false;
        }
        if self.trusts_first_packet {
            return latch.media.awaits_first_packet_from(source);
        }
        let host_is_proved = latch.proved == Some(source.ip());
        if evidence == Evidence::None {
            let just_proved = now < self.proved_at + PROOF_LIFETIME;
            let is_vacant = latch.media.unconfirmed
                || latch.media_lags
                || (just_proved && self.media_is_silent(now));
            return host_is_proved && is_vacant && !self.multiplexed;
        }
        // Any member could have made this packet, so it yields to a proof under the hop's key.
        let opens =
            evidence == Evidence::OwnVoice && latch.proved.is_none() && latch.media.unconfirmed;
        host_is_proved || opens || !self.has_floor_control
    }

    fn hear_floor(&mut self, source: SocketAddr, now: Moment) {
        let latch = &mut self.latch;
        // Media that was opened from another host, before any proof, must follow too.
        let moved = latch.floor.current != source
            || (latch.proved.is_none() && latch.media.current.ip() != source.ip());
        latch.proved = Some(source.ip());
        latch.floor.confirm(source);
        self.proved_at = now;
        if self.multiplexed {
            self.move_media(source);
        } else {
            latch.media_lags |= moved;
        }
    }

    fn hear_media(&mut self, source: SocketAddr, now: Moment) {
        self.media_heard = now;
        self.latch.media_lags &= self.latch.proved != Some(source.ip());
        if source != self.latch.media.current {
            self.proved_at = Moment::default();
        }
        self.move_media(source);
        if self.multiplexed {
            self.latch.floor = self.latch.media;
        }
    }

    fn move_media(&mut self, source: SocketAddr) {
        let latch = &mut self.latch;
        // Reports that came from the media socket move with it.
        if let Some(rtcp) = &mut latch.rtcp
            && !self.has_rtcp_port
            && !latch.media.unconfirmed
            && rtcp.current == latch.media.current
        {
            rtcp.current = source;
        }
        latch.media.confirm(source);
    }

    fn hear_report(&mut self, source: SocketAddr) {
        let mut rtcp = self.remote(Channel::Report);
        rtcp.confirm(source);
        self.latch.rtcp = Some(rtcp);
        self.latch.proved.get_or_insert(source.ip());
    }

    fn hear_report_at_media_port(&mut self, source: SocketAddr, now: Moment) {
        if source == self.latch.media.current || self.report_opens_media(source, now) {
            self.media_heard = now;
            if source != self.latch.media.current {
                self.latch.proved = Some(source.ip());
                self.latch.media_lags = false;
                self.latch.media.current = source;
                // It may have come from the RTCP socket, so RTP can still take the address.
                self.latch.media.unconfirmed = true;
            }
            self.latch.proved.get_or_insert(source.ip());
            self.latch.media.unconfirmed &= source != self.latch.media.signalled;
        }
        if !self.has_rtcp_port {
            self.hear_report(source);
        }
    }

    /// Most clients send reports from a socket of their own, where voice would be lost. So a report
    /// takes the media address only if that is not known to be in use.
    fn report_opens_media(&self, source: SocketAddr, now: Moment) -> bool {
        let media = self.latch.media;
        let rtcp = self.remote(Channel::Report);
        // RFC 3550 11: RTCP is on the port after RTP's.
        let is_next_port = source.ip() == media.signalled.ip()
            && Some(source.port()) == media.signalled.port().checked_add(1);
        if self.trusts_first_packet || is_next_port || source == rtcp.current {
            return false;
        }
        if media.unconfirmed && [source, media.current].contains(&media.signalled) {
            return true;
        }
        if self.multiplexed && !media.unconfirmed {
            return false;
        }
        let has_left_host = self.latch.media_lags
            && self.latch.proved == Some(source.ip())
            && media.current.ip() != source.ip();
        let had_reports = media.unconfirmed || (!rtcp.unconfirmed && rtcp.current == media.current);
        has_left_host || (had_reports && self.media_is_silent(now))
    }
}
