//! The directory and the pipeline together, on a virtual clock.

mod addresses;
mod bridging;
mod controlling;
mod diagnosis;
mod interworking;
mod key_changes;
mod mbms;
mod placement;
mod receipts;
mod regroups;
mod relay;
mod resources;
mod rollover;
mod stream_ssrcs;
