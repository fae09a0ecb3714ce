//! Voice between legs that do not share its protection: bridged groups and interworking legs.
//!
//! Each way of protecting voice in a call is a realm. A packet is opened once, and protected once
//! for each other realm that has a listener.

mod egress;
mod ingress;
mod numbering;
mod reports;
mod sdes;
mod talkers;

use std::sync::Arc;

use arrayvec::ArrayString;
use egress::Outlet;
use ingress::Inlet;
use reports::Reports;
pub use sdes::{SdesKey, Suite};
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

/// The realm of the call's own keys.
pub(super) const HOME: usize = 0;

/// As long as a floor message can name. Empty if the user is not known.
type User = ArrayString<255>;

type GroupKey = (Arc<LiveKey>, Arc<SendIndex>);

/// How a leg's voice differs from its call's.
#[derive(Debug)]
pub struct BridgePlan {
    pub home: Protection,
    pub own: Protection,
    /// Verifies what a bridged group sends, and names its realm.
    pub group: Option<(Name, MediaPlan)>,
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
    realm: usize,
    /// Under a GMK, the talker's GUK-ID there.
    talker: Option<CsbId>,
    user: User,
    rtp: PacketBuffer,
}

#[derive(Debug)]
struct Realm {
    name: Option<Name>,
    verifier: Option<Verifier>,
    ingress: Inlet,
    reports: Reports,
    egress: Outlet,
}

#[derive(Debug, Default)]
pub(super) struct Bridge {
    realms: Slab<Realm>,
    opened: Opened,
    talkers: talkers::Talkers,
}

impl Bridge {
    /// Returns the leg's realm. `earlier` is the one that it has had.
    pub fn admit(&mut self, plan: BridgePlan, service: Service, earlier: usize) -> usize {
        self.set_realm(Some(HOME), None, None, plan.home);
        let (name, media) = plan.group.unzip();
        let is_same = |&(position, realm): &(usize, &Realm)| {
            position != HOME && realm.name == name && (name.is_some() || position == earlier)
        };
        let position = self
            .realms
            .iter()
            .find(is_same)
            .map(|(position, _)| position);
        let mut verifier = media.map(|media| Verifier::new(media, service, None));
        verifier
            .iter_mut()
            .for_each(|verifier| verifier.reserve(usize::MAX / 2));
        self.set_realm(position, name, verifier, plan.own)
    }

    /// Drops the realms that no leg is in. False if only the call's own is left.
    pub fn prune(&mut self, in_use: impl Iterator<Item = usize>) -> bool {
        let in_use: foldhash::HashSet<_> = in_use.collect();
        self.realms
            .retain(|position, _| position == HOME || in_use.contains(&position));
        self.realms.len() > 1
    }

    pub fn verifier(&mut self, realm: usize) -> Option<&mut Verifier> {
        self.realms.get_mut(realm)?.verifier.as_mut()
    }

    pub fn verifier_ref(&self, realm: usize) -> Option<&Verifier> {
        self.realms.get(realm)?.verifier.as_ref()
    }

    pub fn is_interworking(&self, realm: usize) -> bool {
        realm != HOME
            && self
                .realms
                .get(realm)
                .is_some_and(|realm| realm.name.is_none())
    }

    pub fn is_plain(&self, realm: usize) -> bool {
        let realm = self.realms.get(realm);
        realm.is_some_and(|realm| matches!(realm.egress.protection, Protection::Plain))
    }

    /// Takes note of a verified packet in its clear form.
    pub fn hold(
        &mut self,
        leg: usize,
        realm: usize,
        talker: Option<CsbId>,
        user: Option<&str>,
        rtp: &[u8],
    ) {
        (self.opened.leg, self.opened.realm, self.opened.talker) = (leg, realm, talker);
        self.opened.user = user_or_nobody(user);
        if let (Some(realm), Ok(header)) = (self.realms.get_mut(realm), Header::parse(rtp)) {
            realm.egress.avoid(header.ssrc);
        }
        self.opened.rtp.clear();
        self.opened
            .rtp
            .extend(rtp.iter().copied().take(crate::srtp::MAX_PACKET_LEN));
    }

    /// Opens a packet of an interworking leg. Returns whether it has a payload.
    pub fn open(
        &mut self,
        leg: usize,
        realm: usize,
        user: Option<&str>,
        datagram: &Datagram,
        hop: &mut Hop,
        context: &mut Context,
    ) -> Result<bool, DropReason> {
        let header = Header::parse(datagram.bytes)?;
        let Realm {
            ingress, egress, ..
        } = &mut self.realms[realm];
        let decrypted = match &egress.protection {
            Protection::Sdes { receive, .. } => {
                Some(ingress.open(receive, header, datagram.bytes, hop, context)?)
            }
            _ => None,
        };
        self.hold(
            leg,
            realm,
            None,
            user,
            decrypted.as_deref().unwrap_or(datagram.bytes),
        );
        Ok(self.opened.rtp.len() > header.len)
    }

    /// Takes the RTCP of an interworking leg.
    pub fn receive_report(
        &mut self,
        realm: usize,
        datagram: &Datagram,
        hop: &mut Hop,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let Realm {
            reports, egress, ..
        } = &mut self.realms[realm];
        reports.receive(&egress.protection, datagram, hop, context)
    }

    /// What we have sent upstream for one leg rightly comes back for the others.
    pub fn refuse_reflection(
        &self,
        leg: usize,
        side: Side,
        realm: usize,
        header: Header,
    ) -> Result<(), DropReason> {
        let is_ours = self.realms.get(realm).is_some_and(|realm| match side {
            Side::Peer => realm.egress.sends_with(header.ssrc),
            Side::Upstream => realm.egress.sends_for(leg, header.ssrc),
        });
        if is_ours {
            Err(DropReason::Reflected)
        } else {
            Ok(())
        }
    }

    /// The packet that is held, as `realm` takes it. `original` is how it came.
    pub fn copy_for<'a>(
        &'a mut self,
        realm: usize,
        original: &'a [u8],
        context: &mut Context,
    ) -> Result<&'a [u8], DropReason> {
        if realm == self.opened.realm {
            return Ok(original);
        }
        self.realms
            .get_mut(realm)
            .ok_or(DropReason::Unexpected)?
            .egress
            .protect(&self.opened, context)
    }

    fn set_realm(
        &mut self,
        position: Option<usize>,
        name: Option<Name>,
        verifier: Option<Verifier>,
        protection: Protection,
    ) -> usize {
        let Some((position, realm)) =
            position.and_then(|position| Some((position, self.realms.get_mut(position)?)))
        else {
            return self.realms.insert(Realm {
                name,
                verifier,
                ingress: Inlet::default(),
                reports: Reports::default(),
                egress: Outlet::new(protection),
            });
        };
        let [old, new] = [&realm.egress.protection, &protection].map(Protection::sdes_keys);
        if old != new {
            realm.reports = Reports::default();
        }
        if old.map(|(receive, _)| receive) != new.map(|(receive, _)| receive) {
            realm.ingress = Inlet::default();
        }
        realm.verifier = verifier;
        realm.egress.replan(protection);
        position
    }
}
