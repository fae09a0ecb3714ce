//! Which ports a hop needs, and which packets it claims on each.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::{
    control::{
        Error,
        calls::record::{FarEnds, Placement, far_host},
        keys::entry::KeyVersion,
        ports::{
            Claim, PortAllocator, PortBinding, PortClass, PortRequest, Traffic,
            destinations::bind_for,
        },
        settings::{Interface, Network},
        spec::{HopSpec, IceSpec},
    },
    keys::Purpose,
    media::{Channel, Latching, MediaKind, Path, Port, Selector},
    srtp::Ssrc,
};

/// A source that no packet has, and that overlaps no other.
const NOT_NOMINATED: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// The shape of a hop, from what is given now and what it has had.
pub(crate) struct HopLayout<'a> {
    hop: &'a HopSpec,
    kind: MediaKind,
    earlier: Option<&'a Placement>,
    interface: Interface<'a>,
    far_ends: FarEnds,
    has_floor_port: bool,
    has_rtcp_port: bool,
    /// See [`Placement`].
    pub awaits_far_end: bool,
    pub ipv6: bool,
}

/// The keys and SSRCs by which a hop's packets can be recognised.
pub(super) struct Identifiers<'a> {
    /// Empty unless media is verified.
    pub media_keys: Vec<&'a KeyVersion>,
    /// Empty on a clear hop.
    pub floor_keys: Vec<&'a KeyVersion>,
    pub receive_ssrc: Ssrc,
    /// See [`Placement`].
    pub is_linked: bool,
    /// Its packets are recognised only once ICE has nominated their source.
    pub needs_nomination: bool,
}

/// The ports that a hop has been given.
pub(super) struct HopPorts {
    pub media: Port,
    pub floor: Port,
    pub rtcp: Option<Port>,
    pub selectors: Vec<(Port, Selector)>,
}

impl<'a> HopLayout<'a> {
    pub(super) fn new(
        hop: &'a HopSpec,
        earlier: Option<(&'a HopSpec, &'a Placement)>,
        network: &'a Network,
    ) -> Self {
        let interface = network.interface_or_default(hop.interface.as_deref());
        let placement = earlier.map(|(_, placement)| placement);
        let had =
            earlier.map(|(hop, placement)| FarEnds::of(hop, placement.held.as_deref().copied()));
        let far_ends = FarEnds::of(hop, had);
        let FarEnds { media, floor, rtcp } = far_ends;
        let is_given = hop.far_end(Channel::Media).is_some();
        let awaits_far_end = !is_given && placement.is_none_or(|it| it.awaits_far_end);
        let has_floor_port = match floor {
            Some(_) => floor != media,
            None if is_given => hop.floor.is_some(),
            None => placement.is_none_or(|it| it.floor != it.media),
        };
        Self {
            hop,
            kind: MediaKind::Audio,
            earlier: placement,
            interface,
            far_ends,
            has_floor_port,
            // Once offered, the port stays, so that an answer changes nothing of `local`.
            has_rtcp_port: awaits_far_end
                || (rtcp.is_some() && rtcp != media)
                || placement.is_some_and(|it| it.rtcp.is_some()),
            awaits_far_end,
            ipv6: !is_given && wants_ipv6(hop, earlier, interface),
        }
    }

    /// Of a hop's video stream, which has no floor control. The arguments are those of
    /// [`HopSpec::video_stream`] and [`Placement::video_stream`].
    pub(super) fn of_video(
        stream: &'a HopSpec,
        earlier: Option<(&'a HopSpec, &'a Placement)>,
        network: &'a Network,
    ) -> Self {
        Self {
            kind: MediaKind::Video,
            has_floor_port: false,
            ..Self::new(stream, earlier, network)
        }
    }

    pub(super) fn is_on_hold(&self) -> bool {
        self.hop.far_end(Channel::Media).is_none()
    }

    /// Whether no media may be sent. A far end that has given `ice` and never an address is not on
    /// hold: its checks will say where it is.
    pub(super) fn withholds_media(&self, ice: Option<&IceSpec>) -> bool {
        let awaits_checks = self.awaits_far_end && ice.is_some_and(|it| it.ufrag.is_some());
        self.is_on_hold() && !awaits_checks
    }

    /// See [`Placement`].
    pub(super) fn held(&self) -> Option<Box<FarEnds>> {
        (self.is_on_hold() && !self.awaits_far_end).then(|| Box::new(self.far_ends))
    }

    /// The class of the port that serves one kind of packet.
    pub(super) fn class(&self, worker: usize, channel: Channel) -> Result<PortClass, Error> {
        let host = far_host(self.hop, channel, self.ipv6);
        let (traffic, field) = match (self.kind, channel) {
            (_, Channel::Floor) => (Traffic::Floor, "floor"),
            (MediaKind::Audio, Channel::Media) => (Traffic::Media, "media"),
            (MediaKind::Audio, Channel::Report) => (Traffic::Rtcp, "rtcp"),
            (MediaKind::Video, Channel::Media) => (Traffic::Video, "video"),
            (MediaKind::Video, Channel::Report) => (Traffic::VideoRtcp, "video_rtcp"),
        };
        Ok(PortClass {
            worker,
            interface: self.interface.id,
            ip: bind_for(self.interface, field, host)?,
            traffic,
        })
    }

    pub(super) fn latching(&self, known: &Identifiers) -> Latching {
        let has_floor_key = !known.floor_keys.is_empty();
        let can_prove = has_floor_key || !known.media_keys.is_empty();
        if self.trusts_first_packet() {
            Latching::FirstPacket
        } else if (self.follows_proof() && can_prove)
            || (has_floor_key && self.lacks(Channel::Floor))
        {
            Latching::OnProof
        } else {
            Latching::Off
        }
    }

    /// Whether the hop is bound to loopback while a far end of it is on another host.
    pub(super) fn is_confined_to_loopback(&self, ports: &PortAllocator) -> bool {
        self.hop.far_ends().any(|(_, address)| {
            let bind = self.interface.bind_for(address.ip());
            bind.is_some_and(|bind| ports.is_confined_to_loopback(bind, address.ip()))
        })
    }

    pub(super) fn path(&self, channel: Channel, ports: &HopPorts) -> Path {
        let port = match channel {
            Channel::Floor => ports.floor,
            Channel::Report if self.uses_rtcp_port() => ports.rtcp.unwrap_or(ports.media),
            Channel::Media | Channel::Report => ports.media,
        };
        Path {
            port,
            remote: self.remote(channel),
        }
    }

    /// Chooses the hop's ports, and adds them to `bindings`, which holds those of the leg's other hop.
    pub(super) fn choose_ports(
        &self,
        worker: usize,
        known: &Identifiers,
        ports: &mut PortAllocator,
        bindings: &mut Vec<PortBinding>,
    ) -> Result<HopPorts, Error> {
        let first_binding = bindings.len();
        let media = self.request(worker, Channel::Media, known, bindings)?;
        if self.has_rtcp_port {
            let pair = ports.choose_pair(
                media,
                self.request(worker, Channel::Report, known, bindings)?,
            )?;
            bindings.extend(pair);
        } else {
            let binding = ports.choose(media)?;
            bindings.push(binding);
        }
        let media = bindings[first_binding].port;
        let rtcp = bindings.get(first_binding + 1).map(|binding| binding.port);
        let mut floor = media;
        if self.has_floor_port {
            let binding = ports.choose(self.request(worker, Channel::Floor, known, bindings)?)?;
            floor = binding.port;
            bindings.push(binding);
        }

        let mut selectors = Vec::new();
        let claimed = bindings[first_binding..].iter().flat_map(|binding| {
            binding
                .claims
                .iter()
                .map(|claim| (binding.port, claim.selector))
        });
        for selector in claimed.chain(self.unclaimed_selectors(known, media, floor)) {
            if !selectors.contains(&selector) {
                selectors.push(selector);
            }
        }
        Ok(HopPorts {
            media,
            floor,
            rtcp,
            selectors,
        })
    }

    fn request<'b>(
        &self,
        worker: usize,
        channel: Channel,
        known: &Identifiers,
        beside: &'b [PortBinding],
    ) -> Result<PortRequest<'b>, Error> {
        let mut claims = self.claims(channel, known);
        if channel == Channel::Media && self.multiplexes_floor() {
            claims.extend(self.claims(Channel::Floor, known));
        }
        let is_named_by_key = channel == Channel::Floor && !known.floor_keys.is_empty();
        Ok(PortRequest {
            class: self.class(worker, channel)?,
            claims,
            // The far end may turn out to be a neighbour's, and then the hop would have to move.
            alone: self.hop.exclusive
                || ((self.awaits_far_end || known.is_linked) && !is_named_by_key),
            earlier: self.earlier.and_then(|earlier| earlier.port(channel)),
            beside,
        })
    }

    /// Reports may also land on the media port and the floor control port. Placement does not keep
    /// them apart there, so they are taken only where they name one hop.
    fn unclaimed_selectors(
        &self,
        known: &Identifiers,
        media: Port,
        floor: Port,
    ) -> Vec<(Port, Selector)> {
        let reports = |port, channel| {
            let claims =
                self.claims_from(Channel::Report, self.source(channel, known), known, None);
            claims.into_iter().map(move |claim| (port, claim.selector))
        };
        // Beside a port for RTCP, only a key that voice is never under tells a report from RTP.
        let is_hop_key =
            |key: &&KeyVersion| matches!(key.key().purpose, Purpose::Csk | Purpose::Spk);
        let at_media_port = !self.multiplexes_floor()
            && (!self.uses_rtcp_port() || known.floor_keys.first().is_some_and(is_hop_key));
        let mut selectors = Vec::new();
        if at_media_port {
            selectors.extend(reports(media, Channel::Media));
        }
        if !self.floor_ssrcs(known).is_empty() {
            selectors.extend(reports(floor, Channel::Floor));
        }
        selectors
    }

    fn claims(&self, channel: Channel, known: &Identifiers) -> Vec<Claim> {
        let source = self.source(channel, known);
        let ssrcs = self.floor_ssrcs(known);
        if channel != Channel::Floor || ssrcs.is_empty() {
            return self.claims_from(channel, source, known, None);
        }
        let claims = |ssrc| self.claims_from(channel, source, known, Some(ssrc));
        ssrcs.into_iter().flat_map(claims).collect()
    }

    fn claims_from(
        &self,
        channel: Channel,
        source: Source,
        known: &Identifiers,
        ssrc: Option<Ssrc>,
    ) -> Vec<Claim> {
        let source = match source {
            Source::Nowhere => return Vec::new(),
            Source::Anywhere => None,
            Source::Only(address) => Some(address),
        };
        let keys = match channel {
            Channel::Media => &known.media_keys,
            Channel::Floor | Channel::Report => &known.floor_keys,
        };
        let claim = |version: Option<&KeyVersion>| {
            let [a, b, c, d, ..] = version.map_or([0; 16], |it| it.fingerprint.0);
            Claim {
                selector: Selector::new(channel, source, version.map(|it| it.key().id), ssrc),
                material: u32::from_be_bytes([a, b, c, d]),
            }
        };
        if keys.is_empty() {
            return vec![claim(None)];
        }
        keys.iter().map(|key| claim(Some(key))).collect()
    }

    /// Where packets of one kind may come from.
    fn source(&self, channel: Channel, known: &Identifiers) -> Source {
        let has_floor_key = !known.floor_keys.is_empty();
        let can_prove =
            has_floor_key || (channel == Channel::Media && !known.media_keys.is_empty());
        if self.trusts_first_packet() || (self.follows_proof() && can_prove) {
            return Source::Anywhere;
        }
        match self.remote(channel) {
            Some(_) if known.needs_nomination => Source::Only(NOT_NOMINATED),
            Some(address) => Source::Only(address),
            // A grant, and the voice that follows it, can come before the SDP answer does.
            None if has_floor_key && (channel == Channel::Floor || self.awaits_far_end) => {
                Source::Anywhere
            }
            None => Source::Nowhere,
        }
    }

    /// See [`Placement`].
    pub(super) fn is_by_receive_ssrc(&self, known: &Identifiers) -> bool {
        // A handset's key names it well enough, and a server's names all hops to that server.
        let is_server = |key: &&KeyVersion| key.key().purpose == Purpose::Spk;
        self.hop.ssrc.is_none()
            && self.hop.send_ssrc.is_some()
            && known.floor_keys.first().is_some_and(is_server)
    }

    /// The SSRCs by which the hop shares its floor control port. Empty if it takes any.
    fn floor_ssrcs(&self, known: &Identifiers) -> Vec<Ssrc> {
        match self.hop.ssrc.map(Ssrc) {
            Some(ssrc) if ssrc != known.receive_ssrc => vec![ssrc, known.receive_ssrc],
            Some(ssrc) => vec![ssrc],
            None if self.is_by_receive_ssrc(known) => vec![known.receive_ssrc],
            None => Vec::new(),
        }
    }

    fn remote(&self, channel: Channel) -> Option<SocketAddr> {
        match channel {
            Channel::Floor if self.has_floor_port => self.far_ends.floor,
            Channel::Report if self.uses_rtcp_port() => self.far_ends.rtcp,
            _ => self.far_ends.media,
        }
    }

    /// Whether floor control shares the media port.
    fn multiplexes_floor(&self) -> bool {
        self.kind == MediaKind::Audio && !self.has_floor_port
    }

    /// Whether `nat` applies. With ICE, only a check moves an address.
    pub(super) fn follows_proof(&self) -> bool {
        self.hop.nat && self.hop.active_ice().is_none()
    }

    fn trusts_first_packet(&self) -> bool {
        self.hop.trust_first_packet && self.hop.active_ice().is_none()
    }

    fn lacks(&self, channel: Channel) -> bool {
        self.remote(channel).is_none()
    }

    /// False for a hop that was offered an RTCP port and then answered with rtcp-mux.
    fn uses_rtcp_port(&self) -> bool {
        let FarEnds { media, rtcp, .. } = self.far_ends;
        let is_named = rtcp.is_some() || (self.hop.rtcp.is_some() && !self.is_on_hold());
        self.has_rtcp_port && (media.is_none() || (is_named && rtcp != media))
    }
}

#[derive(Clone, Copy)]
enum Source {
    Nowhere,
    Anywhere,
    Only(SocketAddr),
}

/// The IP version of a hop with no media address: as it was, as given, or as the interface has it.
fn wants_ipv6(
    hop: &HopSpec,
    earlier: Option<(&HopSpec, &Placement)>,
    interface: Interface,
) -> bool {
    let had =
        earlier.map(|(hop, placement)| far_host(hop, Channel::Media, placement.ipv6).is_ipv6());
    let floor = hop.far_end(Channel::Floor).map(|address| address.is_ipv6());
    let given = hop.media.map(|address| address.is_ipv6());
    let first = interface.advertise.first().or(interface.bind.first());
    let preferred = first.is_some_and(|ip| ip.to_canonical().is_ipv6());
    let is_served = |&ipv6: &bool| {
        interface.serves(if ipv6 {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        })
    };
    [had, floor, given, Some(preferred), Some(!preferred)]
        .into_iter()
        .flatten()
        .find(is_served)
        .unwrap_or(preferred)
}
