//! Voice between legs that do not share its protection: bridged groups and interworking legs.
//!
//! Each way of protecting voice in a call is a realm. A packet is opened once, and protected once
//! for each other realm that has a listener.

mod outlet;
mod sdes;

use std::sync::Arc;

use arrayvec::ArrayString;
use outlet::Outlet;
pub use sdes::{SdesKey, Suite};
use slab::Slab;

use super::{
    Datagram, DropReason, MediaPlan, Name, budget::Bucket, context::Context, verify::Verifier,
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
    /// Under the active key with the latest activation.
    Group(Vec<(Arc<LiveKey>, Arc<SendIndex>)>, Layout, Service),
    Sdes {
        receive: SdesKey,
        send: SdesKey,
        index: Arc<SendIndex>,
    },
    Plain,
}

/// The packet at hand, opened.
#[derive(Debug, Default)]
struct Opened {
    realm: usize,
    /// Under a GMK, the talker's GUK-ID there.
    talker: Option<CsbId>,
    /// Empty if the talker is not known.
    user: ArrayString<255>,
    rtp: PacketBuffer,
}

#[derive(Debug)]
struct Realm {
    name: Option<Name>,
    verifier: Option<Verifier>,
    inlet: sdes::Inlet,
    outlet: Outlet,
}

#[derive(Debug, Default)]
pub(super) struct Bridge {
    realms: Slab<Realm>,
    opened: Opened,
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

    pub fn is_interworking(&self, realm: usize) -> bool {
        realm != HOME
            && self
                .realms
                .get(realm)
                .is_some_and(|realm| realm.name.is_none())
    }

    /// Takes note of a verified packet in its clear form.
    pub fn hold(&mut self, realm: usize, talker: Option<CsbId>, user: Option<&str>, rtp: &[u8]) {
        (self.opened.realm, self.opened.talker) = (realm, talker);
        self.opened.user = user
            .and_then(|user| ArrayString::from(user).ok())
            .unwrap_or_default();
        self.opened.rtp.clear();
        self.opened
            .rtp
            .extend(rtp.iter().copied().take(crate::srtp::MAX_PACKET_LEN));
    }

    /// Opens a packet of an interworking leg. Returns whether it has a payload.
    pub fn open(
        &mut self,
        realm: usize,
        user: Option<&str>,
        datagram: &Datagram,
        waste: &mut Bucket,
        context: &mut Context,
    ) -> Result<bool, DropReason> {
        let header = Header::parse(datagram.bytes)?;
        let Realm { inlet, outlet, .. } = &mut self.realms[realm];
        let decrypted = match &outlet.protection {
            Protection::Sdes { receive, .. } => {
                Some(inlet.open(receive, header, datagram.bytes, waste, context)?)
            }
            _ => None,
        };
        self.hold(
            realm,
            None,
            user,
            decrypted.as_deref().unwrap_or(datagram.bytes),
        );
        Ok(self.opened.rtp.len() > header.len)
    }

    pub fn refuse_reflection(&self, realm: usize, header: Header) -> Result<(), DropReason> {
        if self
            .realms
            .get(realm)
            .is_some_and(|realm| realm.outlet.sends_with(header.ssrc))
        {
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
            .outlet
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
                inlet: sdes::Inlet::default(),
                outlet: Outlet::new(protection),
            });
        };
        let receives_with = |protection: &Protection| {
            if let Protection::Sdes { receive, .. } = protection {
                Some(receive.clone())
            } else {
                None
            }
        };
        if receives_with(&realm.outlet.protection) != receives_with(&protection) {
            realm.inlet = sdes::Inlet::default();
        }
        realm.verifier = verifier;
        realm.outlet.replan(protection);
        position
    }
}
