//! The ways to try a packet: by the book, and with the mistakes that peers make.

use super::trailer::{Packet, Pieces, Shape};
use crate::inspect::keyring::{Entry, Keyring};
use crate::keys::{CsId, CsbId, Key, Purpose, Service};
use crate::srtp::{Roc, SessionKey};

/// Table E.1.3-1 of TS 33.180 ends at 9. Release 13 peers choose their own.
const LAST_CS_ID: u8 = 15;
/// At 50 packets a second, 23 hours into a stream.
const LAST_ROC: u32 = 63;
/// How many keys of one ID are tried.
const MAX_NAMESAKES: usize = 16;
/// The most attempts in one search.
const MAX_ATTEMPTS: usize = 4096;

/// How the session key comes from the distributed key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Derivation {
    Standard,
    /// RFC 3830 4.1.4 in place of 4.1.3.
    Envelope,
    /// SRTP's session key for SRTCP, or the reverse.
    OtherLabels,
    /// The master key and salt as they are.
    MasterAsSession,
}

/// All the choices that a sender made.
#[derive(Clone, Copy)]
pub(super) struct Recipe<'k> {
    pub entry: &'k Entry,
    pub shape: Shape,
    pub cs: CsId,
    pub csb: CsbId,
    pub derivation: Derivation,
    /// `None` for the one that is carried or estimated.
    pub roc: Option<Roc>,
}

impl Recipe<'_> {
    pub(super) fn session_key(&self, rtcp: bool) -> SessionKey {
        let master = match self.derivation {
            Derivation::Envelope => self.entry.key.envelope_master_key(self.csb),
            _ => self.entry.key.master_key(self.cs, self.csb),
        };
        if self.derivation == Derivation::MasterAsSession {
            SessionKey::new(&master.key, master.salt)
        } else if rtcp != (self.derivation == Derivation::OtherLabels) {
            SessionKey::for_rtcp(&master)
        } else {
            SessionKey::for_rtp(&master)
        }
    }
}

/// A capture does not say who began a private call, so both directions count as right.
pub(super) fn right_cs_ids(key: &Key) -> impl Iterator<Item = CsId> + Clone + use<> {
    let both = [true, false].map(|initiator| key.cs_id(Service::Mcptt, initiator));
    let count = if key.purpose == Purpose::Pck { 2 } else { 1 };
    both.into_iter().take(count)
}

/// The keys that the MKI names, when the packet is divided this way.
pub(super) fn named_keys<'k>(
    ring: &'k Keyring,
    pieces: &Pieces,
) -> impl Iterator<Item = &'k Entry> + use<'k> {
    let named = pieces.mki.into_iter().flat_map(|mki| ring.with_id(mki.key));
    named.take(MAX_NAMESAKES)
}

/// What the default profiles prescribe.
pub(super) fn standard<'k>(ring: &'k Keyring, packet: Packet) -> Vec<Recipe<'k>> {
    let shapes = [Purpose::Gmk, Purpose::Pck].map(|purpose| packet.standard_shape(purpose));
    let mut recipes = Vec::new();
    for pieces in shapes.into_iter().filter_map(|shape| packet.divide(shape)) {
        for entry in named_keys(ring, &pieces) {
            if packet.standard_shape(entry.key.purpose) == pieces.shape {
                let talker = pieces.mki.and_then(|mki| mki.talker);
                let csb = talker.unwrap_or(entry.key.id.into());
                recipes.extend(plain(entry, pieces.shape, csb));
            }
        }
    }
    recipes
}

/// Every variation for the keys that the packet names. Then, in case the MKI is wrong or absent,
/// the right derivation for every key.
pub(super) fn variations<'k>(ring: &'k Keyring, packet: Packet) -> Vec<Recipe<'k>> {
    let plain_for = move |pieces: Pieces, entry: &'k Entry| {
        let csbs = csb_ids(ring, entry, &pieces).into_iter();
        let shape = pieces.shape;
        csbs.flat_map(move |csb| plain(entry, shape, csb))
    };
    let named = || {
        let for_keys = move |pieces| named_keys(ring, &pieces).map(move |entry| (pieces, entry));
        let pairs = packet.divisions().flat_map(for_keys);
        pairs.flat_map(move |(pieces, entry)| plain_for(pieces, entry))
    };
    let varied = named().flat_map(|recipe| vary(recipe, packet));
    let unnamed = ring.entries().iter().flat_map(|entry| {
        let divisions = packet.divisions();
        divisions.flat_map(move |pieces| plain_for(pieces, entry))
    });
    let all = named().chain(varied).chain(unnamed);
    all.take(MAX_ATTEMPTS).collect()
}

fn plain(entry: &Entry, shape: Shape, csb: CsbId) -> impl Iterator<Item = Recipe<'_>> {
    right_cs_ids(&entry.key).map(move |cs| Recipe {
        entry,
        shape,
        cs,
        csb,
        derivation: Derivation::Standard,
        roc: None,
    })
}

/// Each ID that a sender might have put into the derivation.
fn csb_ids(ring: &Keyring, entry: &Entry, pieces: &Pieces) -> Vec<CsbId> {
    let in_mki = pieces.mki.map(|mki| [mki.talker, Some(mki.key.into())]);
    let in_mki = in_mki.into_iter().flatten().flatten();
    let mut ids = ring.guk_ids(entry).to_vec();
    for id in in_mki.chain([entry.key.id.into()]).rev() {
        if !ids.contains(&id) {
            ids.insert(0, id);
        }
    }
    ids
}

fn vary<'k>(right: Recipe<'k>, packet: Packet) -> impl Iterator<Item = Recipe<'k>> + use<'k> {
    use Derivation::{Envelope, MasterAsSession, OtherLabels};
    let cs_ids = (0..=LAST_CS_ID).map(CsId);
    let cs_ids = cs_ids.map(move |cs| Recipe { cs, ..right });
    let derivations = [Envelope, OtherLabels, MasterAsSession].map(|derivation| Recipe {
        derivation,
        ..right
    });
    let rocs = packet.rtp.into_iter().flat_map(|_| 0..=LAST_ROC);
    let rocs = rocs.map(move |roc| Recipe {
        roc: Some(Roc(roc)),
        ..right
    });
    cs_ids.chain(derivations).chain(rocs)
}
