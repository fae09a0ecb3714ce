//! Voice between legs that do not share its protection: bridged groups and interworking legs.
//!
//! Each way of protecting voice in a call is a crypto domain. A packet is opened once, and protected once
//! for each other crypto domain that has a listener.

mod egress;
mod ingress;
mod numbering;
mod reports;
mod sdes;
mod talkers;

use std::sync::Arc;

use arrayvec::ArrayString;
use egress::Egress;
use ingress::Ingress;
use reports::Reports;
pub(crate) use sdes::{SdesKey, Suite};
use slab::Slab;

use super::{
    Datagram, DropReason, MediaPlan, Name, Side, context::Context, hop::Hop, verify::Verifier,
};
use crate::{
    keys::{CsbId, LiveKey, Service},
    srtp::{
        PacketBuffer, SendIndex,
        rtp::{Header, Layout},
    },
};

/// The crypto domain of the call's own keys.
pub(super) const NATIVE: usize = 0;

/// As long as a floor message can name. Empty if the user is not known.
type User = ArrayString<255>;

type GroupKey = (Arc<LiveKey>, Arc<SendIndex>);

/// How a leg's voice differs from its call's.
#[derive(Debug)]
pub struct BridgePlan {
    pub native: Protection,
    pub own: Protection,
    pub payload_types: Option<PayloadTypes>,
    /// Verifies what a bridged group sends, and names its crypto domain.
    pub group: Option<(Name, MediaPlan)>,
}

/// The numbers of the call's codec, where an interworking leg has one of its own for it.
#[derive(Clone, Copy, Debug)]
pub struct PayloadTypes {
    pub call: u8,
    pub own: u8,
}

/// The second octet of an RTP header, with the payload type `to` in the place of `from`.
fn renumber(octet: u8, from: u8, to: u8) -> u8 {
    if octet & 0x7f == from {
        return octet & 0x80 | to;
    }
    octet
}

#[derive(Debug)]
pub enum Protection {
    Group(Vec<GroupKey>, Layout, Service),
    Sdes {
        receive: SdesKey,
        send: SdesKey,
        index: Arc<SendIndex>,
    },
    Plain,
}

impl Protection {
    fn is_group(&self) -> bool {
        matches!(self, Self::Group(..))
    }

    /// For receiving, and for sending.
    fn sdes_keys(&self) -> Option<(&SdesKey, &SdesKey)> {
        match self {
            Self::Sdes { receive, send, .. } => Some((receive, send)),
            _ => None,
        }
    }
}

/// The active key with the latest activation.
fn sending_key<'a>(keys: &'a [GroupKey], context: &Context) -> Result<&'a GroupKey, DropReason> {
    keys.iter()
        .filter(|(live, _)| live.is_active(context.now.unix_millis()))
        .min_by_key(|(live, _)| std::cmp::Reverse(live.activates_at()))
        .ok_or(DropReason::KeyInactive)
}

pub(super) fn user_or_nobody(user: Option<&str>) -> User {
    user.and_then(|user| User::from(user).ok())
        .unwrap_or_default()
}

/// The packet at hand, opened.
#[derive(Debug, Default)]
struct Opened {
    leg: usize,
    domain: usize,
    /// Under a GMK, the talker's GUK-ID there.
    talker: Option<CsbId>,
    user: User,
    rtp: PacketBuffer,
}

#[derive(Debug)]
struct CryptoDomain {
    name: Option<Name>,
    verifier: Option<Verifier>,
    ingress: Ingress,
    reports: Reports,
    egress: Egress,
}

#[derive(Debug, Default)]
pub(super) struct Bridge {
    domains: Slab<CryptoDomain>,
    opened: Opened,
    talkers: talkers::Talkers,
}

impl Bridge {
    /// Returns the leg's crypto domain. `earlier` is the one that it has had.
    pub(super) fn admit(&mut self, plan: BridgePlan, service: Service, earlier: usize) -> usize {
        self.set_domain(Some(NATIVE), None, None, plan.native);
        let (name, media) = plan.group.unzip();
        let is_same = |&(position, domain): &(usize, &CryptoDomain)| {
            position != NATIVE && domain.name == name && (name.is_some() || position == earlier)
        };
        let position = self
            .domains
            .iter()
            .find(is_same)
            .map(|(position, _)| position);
        let mut verifier = media.map(|media| Verifier::new(media, service, None));
        verifier
            .iter_mut()
            .for_each(|verifier| verifier.reserve(usize::MAX / 2));
        let position = self.set_domain(position, name, verifier, plan.own);
        self.domains[position].egress.payload_types = plan.payload_types;
        position
    }

    /// Drops the crypto domains that no leg is in. False if only the call's own is left.
    pub(super) fn prune(&mut self, in_use: impl Iterator<Item = usize>) -> bool {
        let in_use: foldhash::HashSet<_> = in_use.collect();
        self.domains
            .retain(|position, _| position == NATIVE || in_use.contains(&position));
        self.domains.len() > 1
    }

    pub(super) fn verifier(&mut self, domain: usize) -> Option<&mut Verifier> {
        self.domains.get_mut(domain)?.verifier.as_mut()
    }

    pub(super) fn verifier_ref(&self, domain: usize) -> Option<&Verifier> {
        self.domains.get(domain)?.verifier.as_ref()
    }

    pub(super) fn is_interworking(&self, domain: usize) -> bool {
        domain != NATIVE
            && self
                .domains
                .get(domain)
                .is_some_and(|domain| domain.name.is_none())
    }

    pub(super) fn is_plain(&self, domain: usize) -> bool {
        let domain = self.domains.get(domain);
        domain.is_some_and(|domain| matches!(domain.egress.protection, Protection::Plain))
    }

    /// Takes note of a verified packet in its clear form.
    pub(super) fn hold(
        &mut self,
        leg: usize,
        domain: usize,
        talker: Option<CsbId>,
        user: Option<&str>,
        rtp: &[u8],
    ) {
        (self.opened.leg, self.opened.domain, self.opened.talker) = (leg, domain, talker);
        self.opened.user = user_or_nobody(user);
        if let (Some(domain), Ok(header)) = (self.domains.get_mut(domain), Header::parse(rtp)) {
            domain.egress.avoid(header.ssrc);
        }
        self.opened.rtp.clear();
        self.opened
            .rtp
            .extend(rtp.iter().copied().take(crate::srtp::MAX_PACKET_LEN));
    }

    /// Opens a packet of an interworking leg. Returns whether it has a payload.
    pub(super) fn open(
        &mut self,
        leg: usize,
        domain: usize,
        user: Option<&str>,
        datagram: &Datagram,
        hop: &mut Hop,
        context: &mut Context,
    ) -> Result<bool, DropReason> {
        let header = Header::parse(datagram.bytes)?;
        let CryptoDomain {
            ingress, egress, ..
        } = &mut self.domains[domain];
        let decrypted = match &egress.protection {
            Protection::Sdes { receive, .. } => {
                Some(ingress.open(receive, header, datagram.bytes, hop, context)?)
            }
            _ => None,
        };
        let payload_types = egress.payload_types;
        self.hold(
            leg,
            domain,
            None,
            user,
            decrypted.as_deref().unwrap_or(datagram.bytes),
        );
        if let Some((types, octet)) = payload_types.zip(self.opened.rtp.get_mut(1)) {
            *octet = renumber(*octet, types.own, types.call);
        }
        Ok(self.opened.rtp.len() > header.len)
    }

    /// Takes the RTCP of an interworking leg.
    pub(super) fn receive_report(
        &mut self,
        domain: usize,
        datagram: &Datagram,
        hop: &mut Hop,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let CryptoDomain {
            reports, egress, ..
        } = &mut self.domains[domain];
        reports.receive(&egress.protection, datagram, hop, context)
    }

    /// What we have sent upstream for one leg rightly comes back for the others.
    pub(super) fn refuse_reflection(
        &self,
        leg: usize,
        side: Side,
        domain: usize,
        header: Header,
    ) -> Result<(), DropReason> {
        let is_ours = self.domains.get(domain).is_some_and(|domain| match side {
            Side::Peer => domain.egress.sends_with(header.ssrc),
            Side::Upstream => domain.egress.sends_for(leg, header.ssrc),
        });
        if is_ours {
            Err(DropReason::Reflected)
        } else {
            Ok(())
        }
    }

    /// The packet that is held, as `domain` takes it. `original` is how it came.
    pub(super) fn copy_for<'a>(
        &'a mut self,
        domain: usize,
        original: &'a [u8],
        context: &mut Context,
    ) -> Result<&'a [u8], DropReason> {
        if domain == self.opened.domain {
            return Ok(original);
        }
        self.domains
            .get_mut(domain)
            .ok_or(DropReason::Unexpected)?
            .egress
            .protect(&self.opened, context)
    }

    fn set_domain(
        &mut self,
        position: Option<usize>,
        name: Option<Name>,
        verifier: Option<Verifier>,
        protection: Protection,
    ) -> usize {
        let Some((position, domain)) =
            position.and_then(|position| Some((position, self.domains.get_mut(position)?)))
        else {
            return self.domains.insert(CryptoDomain {
                name,
                verifier,
                ingress: Ingress::default(),
                reports: Reports::default(),
                egress: Egress::new(protection),
            });
        };
        let [old, new] = [&domain.egress.protection, &protection].map(Protection::sdes_keys);
        if old != new {
            domain.reports = Reports::default();
        }
        if old.map(|(receive, _)| receive) != new.map(|(receive, _)| receive) {
            domain.ingress = Ingress::default();
        }
        domain.verifier = verifier;
        domain.egress.replan(protection);
        position
    }
}
