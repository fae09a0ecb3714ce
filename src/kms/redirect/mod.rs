//! KMS Redirect Responses (KRRs), which tell an initiator what KMSs it may use (TS 33.180 5.2.8).

mod create;
mod document;
mod policy;
mod select;

pub use create::{Checkpoint, Position};
pub(super) use document::children;
pub use document::{Attempt, KmsList, MEDIA_TYPE, Received, Redirect};
pub use policy::Policy;
pub use select::{Choice, KnownKmss};
