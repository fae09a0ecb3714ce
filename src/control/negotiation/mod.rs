//! Offer and answer (RFC 3264): reads the far ends' SDPs into legs, and writes the gateway's own.
//!
//! Nothing here remembers which side made the offer. The gateway's SDP follows from what the far ends
//! have said last, and is written so that it is right as an answer and as a later offer.

mod call_codec;
mod disclosure;
mod explicit;
mod far_end;
mod local;
mod member;
mod relay;
mod sdes;
mod session;

pub(super) use call_codec::CallCodec;
pub(super) use disclosure::Disclosure;
pub(super) use explicit::Explicit;
pub(super) use far_end::read_legs;
pub(super) use local::{LocalDescription, LocalSession};
use serde::{Deserialize, Serialize};

/// What a leg has once its call uses SDP. It is stored, so no field may be renamed.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Negotiation {
    pub explicit: Explicit,
    /// In the order of the leg's hops.
    pub local: Box<[LocalDescription]>,
}
