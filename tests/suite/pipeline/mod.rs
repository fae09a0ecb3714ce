//! The directory and the pipeline together, on a virtual clock.

mod addresses;
mod bridging;
mod controlling;
mod diagnosis;
mod floor_ssrcs;
mod hold;
mod ice;
mod interworking;
mod keepalives;
mod key_changes;
mod local_links;
mod mbms;
mod ownership;
mod placement;
mod receipts;
mod regroups;
mod relay;
mod replay;
mod resources;
mod revocation;
mod rollover;
mod rtcp_ports;
mod sdp;
mod sessions;
mod stream_ssrcs;
mod video_streams;
